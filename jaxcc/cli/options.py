"""Options that several commands share, and what they do."""

import contextlib
from pathlib import Path
from typing import Any

import click
import jax

from jaxcc.compiling.cache import enable_cache_if_safe
from jaxcc.engines.choice import ENGINES
from jaxcc.engines.hardware import check_size
from jaxcc.methods.cooperative.cooperative import DEFAULT_MEMBERS
from jaxcc.problem.problem import Problem
from jaxcc.suites.catalogue import Name, build

_MOST_NUMBERS = 1000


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
max_evals = click.option(
    "--max-evals", type=float, metavar="N", help="The budget of a run, such as 5e5.  [default: the problem's]"
)
seed = click.option(
    "--seed", type=WHOLE, default=0, help="Sets the random numbers. Each run gets its own from it."
)
dtype = click.option(
    "--dtype", type=click.Choice(["float64", "float32"]), default="float64", help="TPUs want float32."
)
batching = click.option(
    "--batching",
    type=click.Choice(["auto", "vmap", "loop"]),
    default="auto",
    help="auto: loop on CPU, vmap elsewhere.",
)
instance = click.option(
    "--instance", type=WHOLE, default=0, help="0 is the official instance; others are seeded."
)
data_dir = click.option(
    "--data-dir", type=FOLDER, help="The official CEC 2013 files.  [default: $JAXCC_CEC2013_DIR]"
)
functions = click.option("--functions", type=Numbers(), help="Such as 1,4 or 1-7.  [default: all]")
members = click.option(
    "--members", type=WHOLE, help=f"The size of the population.  [default: {DEFAULT_MEMBERS}]"
)
target = click.option("--target", type=float, help="Stop a run at a value this good.")
maximize = click.option("--maximize", is_flag=True, help="Seek the greatest value.")
patience = click.option(
    "--patience", type=WHOLE, help="Stop a run after this many evaluations with no gain beyond --tol."
)
tol = click.option("--tol", type=float, help="The gain that renews --patience.  [default: rounding]")
time_limit = click.option("--time-limit", type=float, metavar="SECONDS", help="Stop after about this long.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
study_runs = click.option("--runs", type=WHOLE, default=25, help="Runs of each algorithm on each problem.")


def evaluation(command: Any) -> Any:
    """The options that say how the objective is evaluated."""
    for option in (
        click.option(
            "--on-error",
            type=click.Choice(["raise", "skip"]),
            default="raise",
            help="skip lets a point that raises, dies or times out lose. It implies --no-jit.",
        ),
        click.option(
            "--eval-timeout",
            type=float,
            metavar="SECONDS",
            help="The limit for one point. It implies --no-jit.",
        ),
        click.option("--batch-size", type=WHOLE, help="How many points can be evaluated together."),
        click.option(
            "--engine",
            type=click.Choice(ENGINES),
            default="auto",
            help="fused is quicker; stepwise starts sooner.",
        ),
        click.option(
            "--workers", type=WHOLE, default=1, help="The number of processes. It implies --no-jit."
        ),
        click.option(
            "--vectorized", is_flag=True, help="The objective takes one point a row. It implies --no-jit."
        ),
        click.option("--jit/--no-jit", default=True, help="--no-jit calls the objective as plain Python."),
    ):
        command = option(command)
    return command


def resolve_jit(settings: dict[str, object]) -> None:
    defaults = {"workers": 1, "vectorized": False, "eval_timeout": None, "on_error": "raise"}
    if given := [name for name, default in defaults.items() if settings[name] != default]:
        source = click.get_current_context().get_parameter_source("jit")
        if settings["jit"] and source is not click.core.ParameterSource.DEFAULT:
            raise ValueError(
                f"--{given[0].replace('_', '-')} calls the objective as plain Python: leave out --jit"
            )
        settings["jit"] = False


def count(default: str) -> Any:
    meaning = "What the budget counts: all points, or only trials, as the paper does."
    return click.option("--count", type=click.Choice(["all", "trials"]), default=default, help=meaning)


def configure_jax() -> None:
    """Settings that a library must leave alone, and a program may choose."""
    # On in float32 too, where large budgets need 64-bit counters.
    jax.config.update("jax_enable_x64", True)
    enable_cache_if_safe()


def benchmark(name: Name, dim: int | None, data_dir: Path | None, dtype: str) -> Problem:
    # Making an instance takes time in proportion to its size, so refuse a hopeless one first.
    check_size(dim or 1, DEFAULT_MEMBERS, dtype)
    return build(name, dim, data_dir, dtype)
