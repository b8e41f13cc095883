"""Options that several commands share, and what they do."""

import os
from pathlib import Path
from typing import Any

import click
import jax

from jaxcc.cycle.cooperative import DEFAULT_MEMBERS
from jaxcc.engines.resources import check_size
from jaxcc.problem.problem import Problem
from jaxcc.suites.catalogue import Name, build


class Numbers(click.ParamType):
    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        numbers: list[int] = []
        for entry in value.split(","):
            first, dash, last = (part.strip().removeprefix("f") for part in entry.partition("-"))
            if not (first.isdecimal() and (not dash or (last.isdecimal() and int(first) <= int(last)))):
                self.fail(f"{value!r} is not a list of numbers such as 1,4 or 1-7", param, ctx)
            numbers += range(int(first), int(last or first) + 1)
        return list(dict.fromkeys(numbers))


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


FOLDER = click.Path(file_okay=False, path_type=Path)
max_evals = click.option(
    "--max-evals", type=float, metavar="N", help="The budget of a run, such as 5e5.  [default: the problem's]"
)
seed = click.option("--seed", type=int, default=0, help="Run r's key comes from this and r.")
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
    "--instance", type=int, default=0, help="0 is the official instance; others are seeded."
)
data_dir = click.option(
    "--data-dir", type=FOLDER, help="The official CEC 2013 files.  [default: $JAXCC_CEC2013_DIR]"
)
functions = click.option("--functions", type=Numbers(), help="Such as 1,4 or 1-7.  [default: all]")
study_runs = click.option("--runs", type=int, default=25, help="Runs of each algorithm on each problem.")


def count(default: str) -> Any:
    meaning = "What the budget counts: all points, or only trials, as the paper does."
    return click.option("--count", type=click.Choice(["all", "trials"]), default=default, help=meaning)


def configure_jax() -> None:
    """Settings that a library must leave alone, and a program may choose."""
    # On in float32 too, where large budgets need 64-bit counters.
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxcc"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A home that cannot be written only costs time.
        jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def benchmark(name: Name, dim: int | None, data_dir: Path | None, dtype: str) -> Problem:
    # Making an instance takes time in proportion to its size, so refuse a hopeless one first.
    check_size(dim or 1, DEFAULT_MEMBERS, dtype)
    return build(name, dim, data_dir, dtype)
