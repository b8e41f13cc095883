"""The options that several commands share, and what they do."""

import contextlib
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from click import Choice, option

from jaxcc.cli import models
from jaxcc.cli.vectors import read_vector
from jaxcc.compiling.store import enable_cache_if_safe
from jaxcc.engines.hardware import BATCHINGS, ENGINES
from jaxcc.engines.memory import check_size
from jaxcc.methods.cooperative.cooperative import DEFAULT_MEMBERS
from jaxcc.problem.constraints import listed
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, description_of, with_keywords
from jaxcc.suites.catalogue import Name, build

_MOST_NUMBERS = 1000
_MASK = "all, or a 0 or 1 for each variable, typed or in a file."
_NOISY = "Values are random. A compiled objective takes (x, key), with one key a batch if shared."


def _in_digits(text: str) -> str:
    """A whole number such as 1e3, written out. Any other text stays as it is."""
    with contextlib.suppress(ValueError):
        if not text.lstrip("-").isdecimal() and float(text).is_integer():
            return str(int(float(text)))
    return text


class Whole(click.ParamType):
    name = "integer"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> int:
        digits: Any = _in_digits(str(value))
        return click.INT.convert(digits, param, ctx)


WHOLE = Whole()


class Numbers(click.ParamType):
    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        numbers: list[int] = []
        for entry in value.split(","):
            first, dash, last = (_in_digits(part.strip().removeprefix("f")) for part in entry.partition("-"))
            if not (first.isdecimal() and (not dash or (last.isdecimal() and int(first) <= int(last)))):
                self.fail(f"{value!r} is not a list of numbers such as 1,4 or 1-7", param, ctx)
            if len(numbers) + int(last or first) - int(first) >= _MOST_NUMBERS:
                self.fail(f"{value!r} lists more than the limit of {_MOST_NUMBERS:,} numbers", param, ctx)
            numbers += range(int(first), int(last or first) + 1)
        return list(dict.fromkeys(numbers))


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


# A model may change the working directory, so paths are made absolute before it is loaded.
FOLDER = click.Path(file_okay=False, path_type=Path, resolve_path=True)
FILE = click.Path(dir_okay=False, resolve_path=True)
max_evals = option("--max-evals", type=float, metavar="N", help="A run's budget.  [default: the problem's]")
seed = option("--seed", type=WHOLE, default=0, help="Sets the random numbers. Each run gets its own from it.")
dtype = option("--dtype", type=Choice(["float64", "float32"]), help="[default: float64; float32 on a TPU]")
batching = option("--batching", type=Choice(BATCHINGS), default="auto", help="auto: vmap, or loop on a CPU.")
functions = option("--functions", type=Numbers(), help="Such as 1,4 or 1-7.  [default: all]")
study_runs = option("--runs", type=WHOLE, default=25, help="Runs of each algorithm on each problem.")
_SEARCHING = (
    option("--members", type=WHOLE, help=f"The size of the population.  [default: {DEFAULT_MEMBERS}]"),
    option("--target", type=float, help="Stop a run at a value this good."),
    option("--maximize", is_flag=True, help="Seek the greatest value."),
    option("--patience", type=WHOLE, help="Stop a run after so many evaluations with no gain beyond --tol."),
    option("--tol", type=float, help="The gain that renews --patience.  [default: rounding]"),
    option("--time-limit", type=float, metavar="SECONDS", help="Stop after about this long."),
    option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table."),
    option("--instance", type=WHOLE, default=0, help="0 is the official instance; others are seeded."),
    option("--data-dir", type=FOLDER, help="The official CEC 2013 files.  [default: $JAXCC_CEC2013_DIR]"),
)
_JIT = "Compile the objective, or call it as plain Python.  [default: compile it if that is faithful]"
_PYTHON = "It implies --no-jit."
_SKIP = f"skip lets a point that raises, dies or times out lose. {_PYTHON}"
_EVALUATING = (
    option("--jit/--no-jit", default=None, help=_JIT),
    option("--vectorized", is_flag=True, help=f"The objective takes one point a row. {_PYTHON}"),
    option("--workers", type=WHOLE, default=1, help=f"The number of processes. {_PYTHON}"),
    option(
        "--engine", type=Choice(ENGINES), default="auto", help="fused is quicker; stepwise starts sooner."
    ),
    option("--batch-size", type=WHOLE, help="How many points can be evaluated together."),
    option("--eval-timeout", type=float, metavar="SECONDS", help=f"The limit for one point. {_PYTHON}"),
    option("--on-error", type=Choice(["raise", "skip"]), default="raise", help=_SKIP),
)


def count(default: str) -> Any:
    meaning = "What the budget counts: all points, or only trials, as the paper does."
    return option("--count", type=Choice(["all", "trials"]), default=default, help=meaning)


def of_a_search(command: Any) -> Any:
    """Add the options that `jaxcc run` and `jaxcc study` share."""
    described = *_SEARCHING, *_DESCRIBING, dtype, batching
    for add in reversed((max_evals, count("all"), seed, *described, *_EVALUATING)):
        command = add(command)
    return command


def resolve_jit(settings: dict[str, object]) -> None:
    defaults = {"workers": 1, "vectorized": False, "eval_timeout": None, "on_error": "raise"}
    given = [name.replace("_", "-") for name, default in defaults.items() if settings[name] != default]
    if given and settings["jit"]:
        raise ValueError(f"--{given[0]} calls the objective as plain Python: leave out --jit")
    if settings["jit"] is None:
        settings["jit"] = False if given else "auto"


def configure_jax() -> None:
    """Settings that a library must leave alone, and a program may choose."""
    jax.config.update("jax_enable_x64", True)  # In float32 too, where large budgets need 64-bit counters.
    enable_cache_if_safe()


def dtype_for(given: str | None, jit: object = True) -> str:
    """A TPU has no float64. This starts JAX's back ends, so a model that configures them must come first."""
    return given or ("float32" if jit and jax.default_backend() == "tpu" else "float64")


def benchmark(name: Name, dim: int | None, data_dir: Path | None, dtype: str) -> Problem:
    # Making an instance takes time in proportion to its size, so refuse a hopeless one first.
    check_size(dim or 1, DEFAULT_MEMBERS, dtype)
    return build(name, dim, data_dir, dtype)


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`--noisy` may stand alone before the problem, which click would take for its value."""
        pairs = zip(args, [*args[1:], None], strict=False)
        words = [word + "=each" * (word == "--noisy" and after != "shared") for word, after in pairs]
        return super().parse_args(ctx, words)


_DESCRIBING = (
    option("--x0", metavar="VECTOR", help="A start: a file such as best.txt, or numbers such as 1,0.5,2."),
    option("--spread", metavar="VECTOR", help="Start around x0 at this scale: a number, or a vector."),
    option("--integrality", metavar="MASK", help=f"The whole-number variables: {_MASK}"),
    option("--log-scale", metavar="MASK", help=f"The variables on a log scale: {_MASK}"),
    option("--constraints", metavar="FILE.py:NAME", help="SciPy's constraints, or a list of them."),
    option("--jac", metavar="HOW", help="The gradient: autodiff, FILE.py:NAME, or true if it is returned."),
    option("--constraint-tol", metavar="NUMBERS", help="The violation allowed: a number, or one a value."),
    option("--noisy", type=click.Choice(["each", "shared"]), metavar="[shared]", help=_NOISY),
)


def take_keywords(settings: dict[str, object]) -> dict[str, Any]:
    """Remove these options from a command's settings, and return those that were given."""
    return {name: value for name in Keywords._fields if (value := settings.pop(name))}


def described(problem: Problem, given: dict[str, Any], dtype: str | None = None) -> Problem:
    def read(name: str, text: Any) -> Any:
        if name == "noisy":
            return text == "each" or text
        if name == "jac":
            return models.load_function(text) if models.is_reference(text) else text == "true" or text
        if name == "constraint_tol":
            return read_vector("--constraint-tol", text, rows, unit="constraint values")
        if text == "all" and name in ("integrality", "log_scale"):
            return np.ones(problem.dim)
        return read_vector("--" + name.replace("_", "-"), text, problem.dim, description_of(problem).packing)

    if "constraints" in given:
        added = Keywords(constraints=listed(models.named(given["constraints"], "constraints")))
        problem = with_keywords(problem, dtype, added)
    rows = sum(len(constraint.lower) for constraint in description_of(problem).constraints)
    others = {name: read(name, text) for name, text in given.items() if name != "constraints"}
    return with_keywords(problem, dtype, Keywords(**others))
