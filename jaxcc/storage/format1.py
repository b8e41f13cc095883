"""Reading what format 1 wrote, and the arrays that later formats added to it.

Its identities are digests, which cannot be translated. So the present run is described as format 1 would have
described it, and the two are compared. What that format never recorded gets a warning.
"""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.jaxprs import without_key
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.problem.arguments import Opaque, data_of
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.packing import in_form
from jaxcc.problem.problem import Problem, description_of, is_benchmark, parts_of
from jaxcc.problem.structure import Structure, evaluate_structure
from jaxcc.problem.tolerances import MILLIONTH
from jaxcc.storage import identity as current
from jaxcc.storage.identity import Identity
from jaxcc.storage.names import PARTS, leaf_names, own_class, saved_stages, settings_of


def digest(*values: object) -> str:
    """Format 1's digest. It also names the folders and locks of studies, in every format."""
    summary = hashlib.sha256()
    for value in map(without_key, _leaves(values)):
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            summary.update(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
        elif isinstance(value, str | int | float | np.generic):
            summary.update(str(value).encode() + b"\0")
    return summary.hexdigest()[:16]


def _leaves(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Opaque))
    return [leaf.value if isinstance(leaf, Opaque) else leaf for leaf in leaves]


def _settings(value: object, path: str, depth: int = 0) -> Identity:
    if isinstance(value, str | int | float | None):
        return {path: str(value)}
    if isinstance(value, tuple | list | np.ndarray | jax.Array):
        few_numbers = len(leaves := jax.tree.leaves(value)) < 20 and all(isinstance(n, int) for n in leaves)
        return {path: str(value) if few_numbers else digest(value)}
    name = getattr(value, "__name__", type(value).__name__)
    if own_class(value) in PARTS:  # Those that it knew have kept the names of their classes.
        fields = settings_of(value)
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {name: field for name, field in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    settings = {path: name}
    for name, field in fields.items() if depth < 5 else ():
        settings |= _settings(field, f"{path}.{name}", depth + 1)
    return settings


def algorithm_identity(plan: Plan) -> Identity:
    identity: Identity = {"algorithm": plan.name, "members": plan.shape.members}
    for number, stage in enumerate(saved_stages(plan).values()):
        identity |= _settings(stage, f"algorithm stage {number}")
    return identity


def problem_identity(problem: Problem, is_compiled: bool) -> Identity:
    identity = {"problem": problem.name, "bounds": digest(problem.lower, problem.upper)}
    if is_benchmark(problem) or not is_compiled:
        return identity
    fun, given = parts_of(problem)
    structure = fun if isinstance(fun, Structure) else None
    arguments = jax.tree.unflatten(jax.tree.structure(given), data_of(given, problem.dtype))

    def value(lower: PyTree, upper: PyTree, structure: PyTree, arguments: PyTree, x: jax.Array) -> Any:
        if isinstance(fun, Structure):
            return evaluate_structure(structure, x[:, None])[0]
        sorted_keys = jax.tree.map(lambda leaf: leaf, in_form(description_of(problem).packing, x))
        args = jax.tree.map(lambda leaf: leaf, arguments.given())
        return jnp.asarray(fun(sorted_keys, *args), x.dtype).reshape(())

    x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
    traced = jax.make_jaxpr(value)(x, x, structure, arguments, x)
    versions = f"jax {jax.__version__}, jaxcc 1.0.0, {jax.dtypes.canonicalize_dtype(float).name}"
    program = digest(re.sub(r"0x[0-9a-fA-F]+", "", str(traced)), traced.consts)
    data = digest(structure, arguments.tree)
    return identity | {"problem data": data, "problem function": {versions: program}}


def check_same(saved: Identity, as_format_1: Identity, wanted: Identity, what: str) -> None:
    """As `identity.check_same`. `as_format_1` has the entries that format 1 wrote in a way of its own."""

    def with_versions(entry: object) -> object:
        if not isinstance(entry, dict):
            return entry
        ((versions, program),) = entry.items()
        return {"digest": program, "versions": versions, "unread": []}

    shared = {name: wanted[name] for name in saved if name in wanted and not name.startswith("algorithm ")}
    old, new = ({name: with_versions(each[name]) for name in each} for each in (saved, shared | as_format_1))
    current.check_same(old, new, what)
    doubts = [name for name, entry in wanted.items() if name.endswith(")") and isinstance(entry, dict)]
    current.warn_not_compared([f"{doubt}, which format 1 did not record" for doubt in doubts], what)


def migrated_arrays(arrays: dict[str, np.ndarray], plan: Plan) -> dict[str, np.ndarray]:
    """A checkpoint's arrays under their present names. Format 1 knew a stage by its number."""
    stages = list(saved_stages(plan))

    def renamed(name: str) -> str:
        name = re.sub(r"^memories\.(\d+)", lambda number: f"stages.{stages[int(number[1])]}", name)
        return "ledger.seed" if name == "ledger.words" else name

    return {renamed(name): array for name, array in arrays.items()}


def of_format_3(arrays: dict[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
    """A run of format 2 keeps the one tolerance, 1e-6, by which its points were judged."""
    added, scales = dict[str, np.ndarray](), setup.scales
    if (lower := arrays.get("search.referee.lower")) is not None:
        ranking = {"limits.lower": lower, "limits.upper": arrays["search.referee.upper"]}
        ranking |= {f"limits.{side}_tolerance": np.full_like(lower, MILLIONTH) for side in ("least", "most")}
        ranking |= {"limits.is_given": np.ones(lower.shape, bool), "strays": np.zeros(len(lower), bool)}
        ranking |= {"lowest": np.full_like(lower, np.inf), "highest": np.full_like(lower, -np.inf)}
        known = zip(leaf_names(setup.limits, "limits."), jax.tree.leaves(setup.limits), strict=True)
        ranking = {name: np.broadcast_to(leaf, (len(lower), *leaf.shape)) for name, leaf in known} | ranking
        added |= {f"search.referee.{name}": array for name, array in ranking.items()}
    for name, array in arrays.items():
        record, _, field = name.rpartition(".")
        if record.startswith("search.referee.") and field == "violation":
            added[f"{record}.is_feasible"] = array < MILLIONTH
            added[f"{record}.failure_rate"] = np.zeros_like(array)
        if record.startswith("stages.review.") and field == "squares":
            added[f"{record}.failed"] = np.zeros_like(array)
    if scales is not None and scales.logs is not None and scales.x0 is not None:
        x0 = np.broadcast_to(scales.x0, arrays["search.x"].shape)
        with np.errstate(all="ignore"):
            added |= {"search.scales.x0": x0, "search.scales.log_x0": np.where(scales.logs, np.log(x0), x0)}
    return arrays | added


def of_format_4(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """They are for noise."""
    if (like := arrays.get("search.referee.confirmed.value")) is None:
        return arrays
    names = "size", "mean", "squares", "failed"
    means = {f"stages.review.batch_means.{name}": np.zeros_like(like) for name in names}
    return arrays | means | {"search.referee.at_mean": np.full_like(like, np.nan)}


def of_format_5(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The constraints' values at the best point were not kept, and `jac` was checked only once."""
    added = {}
    if (like := arrays.get("search.referee.multipliers")) is not None:
        added["search.referee.found_rows"] = np.full_like(like, np.nan)
    if (is_due := arrays.get("stages.jac-check")) is not None:
        memory = {"lines_left": 3 * is_due, "last_spent": arrays["ledger.spent"], "has_passed": ~is_due}
        added |= {f"stages.jac-check.{name}": array for name, array in memory.items()}
    return arrays | added
