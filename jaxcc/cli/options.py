"""The flags that several commands share, and the records in which a command gets them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict, TypeVar

import click
from click import Choice, option

from jaxcc.cli.kinds import FOLDER, NUMBERS, WHOLE
from jaxcc.engines.choice import ENGINES
from jaxcc.engines.hardware import BATCHINGS
from jaxcc.methods.cooperative.cooperative import DEFAULT_MEMBERS

Status = TypeVar("Status")
Command = TypeVar("Command", bound=Callable[..., object])


class Search(TypedDict):
    """The flags that `minimize` and `study` both take as keywords."""

    max_evals: float | None
    count: str
    seed: int
    target: float | None
    maximize: bool
    patience: int | None
    tol: float | None
    time_limit: float | None
    batching: str
    jit: bool | str
    vectorized: bool
    workers: int
    engine: str
    batch_size: int | None
    eval_timeout: float | None
    on_error: str


class Described(NamedTuple):
    """The flags that say more about a problem than its box, as they were typed."""

    x0: str | None
    spread: str | None
    integrality: str | None
    log_scale: str | None
    constraints: str | None
    jac: str | None
    constraint_tol: str | None
    noisy: str | None
    residuals: bool


def count(default: str) -> Callable[[Command], Command]:
    meaning = "What the budget counts: all points, or only trials, as the paper does."
    return option("--count", type=Choice(["all", "trials"]), default=default, help=meaning)


seed = option("--seed", type=WHOLE, default=0, help="Sets the random numbers. Each run gets its own from it.")
batching = option("--batching", type=Choice(BATCHINGS), default="auto", help="auto: vmap, or loop on a CPU.")
functions = option("--functions", type=NUMBERS, help="Such as 1,4 or 1-7.  [default: all]")
study_runs = option("--runs", type=WHOLE, default=25, help="Runs of each algorithm on each problem.")

_MASK = "all, or a 0 or 1 for each variable, typed or in a file."
_PYTHON = "It implies --no-jit."
_SEARCHING = (
    option("--max-evals", type=float, metavar="N", help="A run's budget.  [default: the problem's]"),
    count("all"),
    seed,
    option("--members", type=WHOLE, help=f"The size of the population.  [default: {DEFAULT_MEMBERS}]"),
    option("--target", type=float, help="Stop a run at a value this good."),
    option("--maximize", is_flag=True, help="Seek the greatest value."),
    option("--patience", type=WHOLE, help="Stop a run after so many evaluations with no gain beyond --tol."),
    option("--tol", type=float, help="The gain that renews --patience.  [default: rounding]"),
    option("--time-limit", type=float, metavar="SECONDS", help="Stop after about this long."),
    option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table."),
)
_DESCRIBING = (
    option("--instance", type=WHOLE, default=0, help="0 is the official instance; others are seeded."),
    option("--data-dir", type=FOLDER, help="The official CEC 2013 files.  [default: $JAXCC_CEC2013_DIR]"),
    option("--x0", metavar="VECTOR", help="A start: a file such as best.txt, or numbers such as 1,0.5,2."),
    option("--spread", metavar="VECTOR", help="Start around x0 at this scale: a number, or a vector."),
    option("--integrality", metavar="MASK", help=f"The whole-number variables: {_MASK}"),
    option("--log-scale", metavar="MASK", help=f"The variables on a log scale: {_MASK}"),
    option("--constraints", metavar="FILE.py:NAME", help="SciPy's constraints, or a list of them."),
    option("--jac", metavar="HOW", help="The gradient: autodiff, FILE.py:NAME, or true if it is returned."),
    option(
        "--residuals", is_flag=True, help="The objective returns residuals: minimise their sum of squares."
    ),
    option("--constraint-tol", metavar="NUMBERS", help="The violation allowed: a number, or one a value."),
    option(
        "--noisy",
        type=Choice(["each", "shared"]),
        metavar="[shared]",
        help="Values are random. A compiled objective takes (x, key), with one key a batch if shared.",
    ),
)
_EVALUATING = (
    option("--dtype", type=Choice(["float64", "float32"]), help="[default: float64; float32 on a TPU]"),
    batching,
    option(
        "--jit/--no-jit",
        default=None,
        help="Compile the objective, or call it as plain Python.  [default: compile it if that is faithful]",
    ),
    option("--vectorized", is_flag=True, help=f"The objective takes one point a row. {_PYTHON}"),
    option("--workers", type=WHOLE, default=1, help=f"The number of processes. {_PYTHON}"),
    option(
        "--engine", type=Choice(ENGINES), default="auto", help="fused is quicker; stepwise starts sooner."
    ),
    option("--batch-size", type=WHOLE, help="How many points can be evaluated together."),
    option("--eval-timeout", type=float, metavar="SECONDS", help=f"The limit for one point. {_PYTHON}"),
    option(
        "--on-error",
        type=Choice(["raise", "skip"]),
        default="raise",
        help=f"skip lets a point that raises, dies or times out lose. {_PYTHON}",
    ),
)


def of_a_search(command: Callable[..., Status]) -> Callable[..., Status]:
    """Add the flags that `jaxcc run` and `jaxcc study` share. Most arrive in `search` and `described`."""

    @functools.wraps(command)
    def with_records(**flags: Any) -> Status:
        flags["jit"] = _jit_of(flags)
        search = {name: flags.pop(name) for name in Search.__annotations__}
        described = Described(**{name: flags.pop(name) for name in Described._fields})
        return command(search=search, described=described, **flags)

    for add in reversed((*_SEARCHING, *_DESCRIBING, *_EVALUATING)):
        add(with_records)
    return with_records


def _jit_of(flags: dict[str, object]) -> object:
    """Some flags are only for a plain Python objective, and so imply --no-jit."""
    defaults = {"workers": 1, "vectorized": False, "eval_timeout": None, "on_error": "raise"}
    given = [name.replace("_", "-") for name, default in defaults.items() if flags[name] != default]
    if not given:
        return "auto" if flags["jit"] is None else flags["jit"]
    if flags["jit"]:
        raise ValueError(f"--{given[0]} calls the objective as plain Python: leave out --jit")
    return False


class SearchCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`--noisy` may stand alone before the problem, which click would take for its value."""
        words = [
            "--noisy=each" if word == "--noisy" and following != "shared" else word
            for word, following in zip(args, [*args[1:], None], strict=False)
        ]
        return super().parse_args(ctx, words)
