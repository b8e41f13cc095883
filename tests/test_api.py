"""The public surface is a promise, and the layers are a rule."""

import ast
import dataclasses
import graphlib
import inspect
import re

import pytest
from support import DATA, ROOT

import jaxcc
from jaxcc.cli.main import commands
from jaxcc.cycle.rounds import SolverState
from jaxcc.drivers.find_groups import FoundGroups
from jaxcc.drivers.solver import Solver
from jaxcc.methods.algorithm import Info
from jaxcc.problem.problem import Protocol
from jaxcc.results.evaluations import Evaluations
from jaxcc.results.result import Failures, History
from jaxcc.studies.folder import Cell, Study

PUBLIC = {name: getattr(jaxcc, name) for name in jaxcc.__all__ if name not in ("suites", "__version__")}
PUBLIC |= {f"suites.{name}": getattr(jaxcc.suites, name) for name in jaxcc.suites.__all__}
LAYERS = [
    "system",
    "compiling",
    "problem",
    "tracing",
    "parts",
    "cycle",
    "methods",
    "results",
    "storage",
    "evaluation",
    "engines",
    "drivers",
    "studies",
    "reports",
    "cli",
]
# Within `methods/`. The files at its top assemble all of these.
METHODS = ["handling", "cooperative", "searches", "portfolio"]
PURE = "problem", "parts", "cycle", "methods"
SOURCES = sorted((ROOT / "jaxcc").rglob("*.py"))


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def surface():
    for name, thing in (
        PUBLIC
        | {
            kind.__name__: kind
            for kind in (
                Info,
                History,
                Failures,
                Evaluations,
                FoundGroups,
                Study,
                Cell,
                Protocol,
                Solver,
                SolverState,
            )
        }
    ).items():
        if not isinstance(thing, type):
            yield name + signature(thing)
            continue
        if name in ("Problem", "Terms", "Structure", "AskTell"):
            yield name + signature(thing)
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in sorted({*fields, *vars(thing)}):
            value = getattr(thing, member, None)
            if not member.startswith("_") and (thing is not SolverState or member in ("wanted", "done")):
                yield f"{name}.{member}{signature(value) if callable(value) else ''}"
    for name, command in commands.commands.items():
        for option in command.params:
            default = (
                option.default
                if isinstance(option.default, str | int) and not getattr(option, "is_flag", False)
                else ""
            )
            yield f"jaxcc {name} {'/'.join(option.opts + option.secondary_opts)} {default}".strip()


def test_the_public_surface_is_pinned():
    assert sorted(surface()) == (DATA / "api.txt").read_text().splitlines()


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    assert f"::: jaxcc.{name}\n" in (ROOT / "docs" / "api.md").read_text()
    assert isinstance(PUBLIC[name], type) or ">>>" in PUBLIC[name].__doc__


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", [*LAYERS, "suites"])
def test_imports_point_one_way(layer):
    allowed = {"problem", "suites"} if layer == "suites" else {*LAYERS[: LAYERS.index(layer) + 1], "_version"}
    allowed -= {"methods"} if layer == "storage" else set()
    allowed |= {"suites"} if layer in ("studies", "reports", "cli") else set()
    paths = list((ROOT / "jaxcc").glob(f"{layer}/**/*.py"))
    assert paths
    for path in paths:
        for name in imports_of(path):
            top, *rest = name.split(".")
            assert top != "jaxcc" or rest[0] in allowed, (path, name)
            assert "_src" not in rest, (path, name)
            assert layer not in PURE or top not in ("os", "sys", "pathlib", "time"), (path, name)


def folders_of_methods_imported_by(folder):
    paths = list((ROOT / "jaxcc" / "methods" / folder).rglob("*.py"))
    assert paths
    return {
        name.split(".")[2] for path in paths for name in imports_of(path) if name.startswith("jaxcc.methods.")
    }


@pytest.mark.parametrize("folder", METHODS)
def test_imports_point_one_way_within_the_methods(folder):
    allowed = set(METHODS[: METHODS.index(folder) + 1])
    if folder == "cooperative":  # Its `cooperative` joins parts into an `Algorithm`.
        allowed.add("algorithm")
    assert folders_of_methods_imported_by(folder) <= allowed


def test_the_rule_names_no_search():
    assert folders_of_methods_imported_by("portfolio") == {"portfolio"}


def test_the_descent_knows_nothing_of_blocks_or_hops():
    for path in (ROOT / "jaxcc" / "methods" / "searches" / "descent").glob("*.py"):
        assert not [name for name in imports_of(path) if re.search(r"searches\.(blocks|hops)", name)], path


def test_there_is_no_circle_of_imports():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {
        module: {each for name in imports_of(path) for each in (name, name.rpartition(".")[0])} & paths.keys()
        for module, path in paths.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxcc.parts.stage") < order.index("jaxcc.cycle.loop")


@pytest.mark.parametrize("layer", [*LAYERS, "suites"])
def test_no_folder_reads_anothers_private_names(layer):
    defined, read = {"_replace", "_make", "_fields", "_asdict", "_exit"}, set()
    for path in (ROOT / "jaxcc").glob(f"{layer}/**/*.py"):
        assert not [name for name in imports_of(path) if re.fullmatch(r"jaxcc\..*\._[^_]\w*", name)], path
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                is_own = isinstance(node.ctx, ast.Store) or getattr(node.value, "id", "") == "self"
                (defined if is_own else read).add(node.attr)
            elif isinstance(node, ast.FunctionDef | ast.AnnAssign):
                defined.add(getattr(node, "name", None) or getattr(node.target, "id", None))
    assert read <= defined
