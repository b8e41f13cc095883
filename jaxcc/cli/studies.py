"""`jaxcc study` and `jaxcc report`."""

import json
from pathlib import Path

import click
from click import option

from jaxcc.cli import kinds, models, options
from jaxcc.cli.kinds import FOLDER, NUMBERS, WHOLE
from jaxcc.cli.outcomes import study_as_json
from jaxcc.cli.problems import as_described, benchmark, configure_jax, dtype_for
from jaxcc.cli.streams import stdout_to_stderr
from jaxcc.methods.algorithm import Algorithm
from jaxcc.reports.grid import grids
from jaxcc.reports.markup import as_text
from jaxcc.reports.report import report
from jaxcc.reports.tables import means_table
from jaxcc.studies.study import study
from jaxcc.suites.catalogue import TITLES, Name
from jaxcc.system.files import shown


@click.command("study", cls=options.SearchCommand)
@option("--suite", type=click.Choice(list(TITLES)), help="The benchmark suite.")
@options.functions
@option("--dims", type=NUMBERS, help="Numbers of variables, for cec2008.  [default: 1000]")
@option("--problems", help="Your own, as file.py:name, with commas between.")
@option("--algorithms", default="auto", help="Names or file.py:name, with commas between.")
@options.study_runs
@option("--out", type=FOLDER, required=True, help="The study's folder.")
@option("--keep-points", is_flag=True, help="Save each run's best point too.")
@option("--devices", type=WHOLE, help="Spread each cell's runs over this many devices.")
@options.of_a_search
def study_command(
    *,
    suite: str | None,
    functions: list[int] | None,
    dims: list[int] | None,
    instance: int,
    data_dir: Path | None,
    problems: str | None,
    described: options.Described,
    dtype: str | None,
    algorithms: str,
    members: int | None,
    runs: int,
    search: options.Search,
    out: Path,
    keep_points: bool,
    devices: int | None,
    as_json: bool,
) -> None:
    """Run a grid of algorithms, problems and seeds, saving each finished run.

    Run it again to carry on or to add to the grid. Several hosts may run it on one shared folder.
    """
    if suite is None and (problems is None or functions or dims):
        raise ValueError("say what to run: give --suite, or --problems file.py:name")
    configure_jax()
    with stdout_to_stderr():
        own = [models.load_problem(entry) for entry in kinds.names(problems)] if problems else []
        dtype = dtype_for(dtype, search["jit"])
        chosen = [as_described(problem, described, dtype) for problem in own]
        if suite:
            names = [Name(suite, function, instance) for function in functions or TITLES[suite]]
            made = [benchmark(name, dim, data_dir, dtype) for dim in dims or [1000] for name in names]
            chosen += [as_described(problem, described) for problem in made] if any(described) else made
        done = study(
            _algorithms(algorithms, members),
            chosen,
            out=out,
            runs=runs,
            keep_points=keep_points,
            devices=devices,
            progress=True,
            **search,
        )
    if as_json:
        click.echo(json.dumps(study_as_json(done)))
        return
    for section, grid in grids(done).items():
        click.echo(as_text(means_table(section, grid)) + "\n")
    click.echo(f"For tests, figures and tables: jaxcc report {done.path}")


def _algorithms(text: str, members: int | None) -> dict[str, str | Algorithm]:
    """By their labels."""
    chosen: dict[str, str | Algorithm] = {}
    for entry in kinds.names(text):
        label = entry.rpartition(":")[2] if models.is_reference(entry) else entry.lower().replace("_", "-")
        if label in chosen:
            raise ValueError(f"two algorithms are called {label}")
        chosen[label] = models.load_algorithm(entry, members)
    return chosen


@click.command("report")
@click.argument("path", metavar="DIR", type=FOLDER)
@option("--out", type=FOLDER, help="Where to write.  [default: DIR/report]")
@option("--baseline", help="The algorithm to test against the others.  [default: the first]")
@option("--published", help="Published methods for the results table, such as shade-ils,best-known.")
def report_command(path: Path, out: Path | None, baseline: str | None, published: str | None) -> None:
    """Write a study's report, finished or not: HTML, Markdown, CSV, LaTeX, PNG and PDF."""
    names = kinds.names(published) if published else ()
    click.echo(shown(report(path, out=out, baseline=baseline, published=names)))
