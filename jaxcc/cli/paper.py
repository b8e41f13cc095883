"""`jaxcc reproduce` and `jaxcc probability`: the paper's experiments, and its theorem."""

from pathlib import Path

import click
from click import option

from jaxcc.cli import kinds, options
from jaxcc.cli.kinds import FOLDER, NUMBERS, WHOLE
from jaxcc.cli.problems import benchmark, configure_jax, dtype_for
from jaxcc.problem.checks import one_of, whole_number
from jaxcc.problem.problem import Problem
from jaxcc.reports.figures import probability_figure, save_figure
from jaxcc.reports.grid import grids
from jaxcc.reports.markup import as_text
from jaxcc.reports.probability import cycles_needed, grouping_probability
from jaxcc.reports.report import report
from jaxcc.reports.tables import agreement_table, means_table
from jaxcc.studies.folder import MOST_RUNS, cell_folder, finished_runs, problem_key
from jaxcc.studies.study import study
from jaxcc.suites.catalogue import TITLES, Name
from jaxcc.system.files import shown
from jaxcc.system.resources import cores

# Rough seconds for a million trials on one CPU core; docs/reproduction.md has the method.
_PAPER_SECONDS = {"decc-ml": 0.15, "decc": 0.95, "decc-nw": 0.35, "decc-g": 0.4, "mlcc": 0.15}
_FRACTAL_FACTOR = 3  # How many times as long f7 takes.
_COMPILE_SECONDS = 5  # For each cell.
_PAPER_GROUPS = 10  # In its Figures 2 and 3.


@click.command("reproduce")
@option("--dims", type=NUMBERS, default="100,500,1000", help="Numbers of variables.")
@options.functions
@option("--algorithms", default=",".join(_PAPER_SECONDS), help="Some of the paper's five.")
@options.study_runs
@option("--out", type=FOLDER, default="reproduction", help="The study's folder.")
@options.count("trials")
@options.seed
@options.batching
def reproduce_command(
    *,
    dims: list[int],
    functions: list[int] | None,
    algorithms: str,
    runs: int,
    out: Path,
    count: str,
    seed: int,
    batching: str,
) -> None:
    """Run the paper's experiments, and set each mean beside the published one.

    It is a study, so it carries on where it was stopped.
    """
    configure_jax()
    chosen = kinds.names(algorithms.lower())
    for algorithm in chosen:
        one_of("an algorithm of the paper", algorithm, _PAPER_SECONDS)
    names = [Name("cec2008", function) for function in functions or TITLES["cec2008"]]
    problems = [benchmark(name, dim, None, dtype_for(None)) for dim in dims for name in names]
    _announce(out, chosen, problems, whole_number("runs", runs, 1, MOST_RUNS))

    done = study(
        chosen, problems, out=out, runs=runs, count=count, seed=seed, batching=batching, progress=True
    )
    for section, grid in grids(done).items():
        agreement = agreement_table(section, grid, count)
        click.echo(as_text(agreement if agreement.rows else means_table(section, grid)) + "\n")
    save_figure(probability_figure(_PAPER_GROUPS), out / "report" / "probability")
    click.echo(f"Report: {shown(report(out))}")


def _announce(out: Path, algorithms: list[str], problems: list[Problem], runs: int) -> None:
    seconds = [_seconds_left(out, name, problem, runs) for problem in problems for name in algorithms]
    minutes = max(sum(seconds) / 60, 1)
    click.echo(
        f"{len(seconds)} cells of {runs} runs. "
        f"What is left should take about {minutes:.0f} minute(s) on {cores()} CPU core(s). "
        "Stop at any time: the same command carries on.",
        err=True,
    )


def _seconds_left(out: Path, algorithm: str, problem: Problem, runs: int) -> float:
    cell = cell_folder(out, problem_key(str(problem.name), problem.dim), algorithm)
    missing = len(set(range(runs)) - finished_runs(cell))
    if not missing:
        return 0
    rate = _PAPER_SECONDS[algorithm] * (_FRACTAL_FACTOR if problem.name == "cec2008:f7" else 1)
    return _COMPILE_SECONDS + missing * rate * problem.protocol.max_evals / 1e6 / cores()


@click.command("probability")
@option("--variables", type=WHOLE, required=True, help="How many variables interact.")
@option("--groups", type=WHOLE, required=True, help="The number of groups.")
@option("--cycles", type=float, metavar="N", help="Print the probability for this many cycles.")
@option("--confidence", type=float, help="Print the cycles needed for this probability.")
@option("--at-least", type=WHOLE, default=1, help="In how many cycles they must meet.")
@option("--dim", type=WHOLE, help="The number of all variables, for the exact form.")
@option("--out", type=FOLDER, help="Draw the paper's Figures 2 and 3 in this folder.")
def probability_command(
    *,
    variables: int,
    groups: int,
    cycles: float | None,
    confidence: float | None,
    at_least: int,
    dim: int | None,
    out: Path | None,
) -> None:
    """How likely random grouping is to put variables together (the paper's Theorem 1)."""
    if cycles is None and confidence is None and out is None:
        raise ValueError("give --cycles for a probability, or --confidence for the cycles needed")
    event = f"{variables} variables share a group in at least {at_least} of"
    if cycles is not None:
        chance = grouping_probability(variables, groups, cycles, at_least=at_least, dim=dim)
        digits = f"{chance:.4f}" if chance >= 0.01 else f"{chance:.4g}"
        click.echo(f"P({event} {cycles:.0f} cycles) = {digits}")
    if confidence is not None:
        needed = cycles_needed(variables, groups, confidence, at_least=at_least, dim=dim)
        click.echo(f"P({event} N cycles) reaches {confidence} at N = {needed}")
    if out is not None:
        for file in save_figure(probability_figure(groups), out / "probability"):
            click.echo(file)
