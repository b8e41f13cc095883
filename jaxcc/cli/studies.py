"""`jaxcc study`, `jaxcc reproduce` and `jaxcc report`."""

import json
from pathlib import Path
from typing import Any

import click

from jaxcc.cli import models, options, output
from jaxcc.methods.algorithm import Algorithm
from jaxcc.problem.checks import one_of, whole_number
from jaxcc.problem.problem import Problem
from jaxcc.reports import tables
from jaxcc.reports.figures import probability_figure, save_figure
from jaxcc.reports.grid import grids
from jaxcc.reports.markup import as_text
from jaxcc.reports.report import report
from jaxcc.studies import folder
from jaxcc.studies.study import study
from jaxcc.suites.catalogue import TITLES, Name
from jaxcc.system.files import Json, json_numbers, shown
from jaxcc.system.resources import cores

# Rough seconds for a million trials on one CPU core; docs/reproduction.md has the method.
_PAPER_SECONDS = {"decc-ml": 0.15, "decc": 0.95, "decc-nw": 0.35, "decc-g": 0.4, "mlcc": 0.15}
_FRACTAL_FACTOR, _COMPILE_SECONDS = 3, 5


def _algorithms(text: str, members: int | None) -> dict[str, str | Algorithm]:
    chosen: dict[str, str | Algorithm] = {}
    for entry in options.names(text):
        label = entry.rpartition(":")[2] if models.is_reference(entry) else entry.lower().replace("_", "-")
        if label in chosen:
            raise ValueError(f"two algorithms are called {label}")
        chosen[label] = models.load_algorithm(entry, members)
    return chosen


def _summary(done: folder.Study) -> Json:
    figures = ("runs", "fun", "nfev", "seconds", "maxcv", "stderr", "failure_rate")
    cells = [
        {name: getattr(cell, name) for name in ("problem", "dim", "algorithm", "max_evals", "planned")}
        | {name: json_numbers(getattr(cell, name)) for name in figures}
        | output.failures_of(cell)
        for cell in done.cells
    ]
    return {"path": str(done.path), "cells": cells}


@click.command("study", cls=options.Command)
@click.option("--suite", type=click.Choice(list(TITLES)), help="The benchmark suite.")
@options.functions
@click.option("--dims", type=options.Numbers(), help="Numbers of variables, for cec2008.  [default: 1000]")
@click.option("--problems", help="Your own, as file.py:name, with commas between.")
@click.option("--algorithms", default="auto", help="Names or file.py:name, with commas between.")
@options.study_runs
@click.option("--out", type=options.FOLDER, required=True, help="The study's folder.")
@click.option("--keep-points", is_flag=True, help="Save each run's best point too.")
@click.option("--devices", type=options.WHOLE, help="Spread each cell's runs over this many devices.")
@options.of_a_search
def study_command(suite: str | None, problems: str | None, dtype: str | None, **settings: Any) -> None:
    """Run a grid of algorithms, problems and seeds, saving each finished run.

    Run it again to carry on or to add to the grid. Several hosts may run it on one shared folder.
    """
    functions, dims, instance, data_dir = map(settings.pop, ("functions", "dims", "instance", "data_dir"))
    as_json = settings.pop("as_json")
    if suite is None and (problems is None or functions or dims):
        raise ValueError("say what to run: give --suite, or --problems file.py:name")
    options.configure_jax()
    options.resolve_jit(settings)
    given = options.take_keywords(settings)
    with output.stdout_to_stderr():
        own = [models.load_problem(entry) for entry in options.names(problems)] if problems else []
        dtype = options.dtype_for(dtype, settings["jit"])
        grid = [options.described(problem, given, dtype) for problem in own]
        if suite:
            names = [Name(suite, function, instance) for function in functions or TITLES[suite]]
            made = [options.benchmark(name, dim, data_dir, dtype) for dim in dims or [1000] for name in names]
            grid += [options.described(problem, given) if given else problem for problem in made]
        algorithms = _algorithms(settings.pop("algorithms"), settings.pop("members"))
        done = study(algorithms, grid, progress=True, **settings)
    if as_json:
        click.echo(json.dumps(_summary(done)))
        return
    for section, cells in grids(done).items():
        click.echo(as_text(tables.means_table(section, cells)) + "\n")
    click.echo(f"For tests, figures and tables: jaxcc report {done.path}")


def _expected_seconds(out: Path, algorithms: list[str], problems: list[Problem], runs: int) -> float:
    seconds = 0.0
    for problem in problems:
        key = folder.problem_key(str(problem.name), problem.dim)
        for algorithm in algorithms:
            missing = len(set(range(runs)) - folder.finished_runs(folder.cell_folder(out, key, algorithm)))
            rate = _PAPER_SECONDS[algorithm] * (_FRACTAL_FACTOR if problem.name == "cec2008:f7" else 1)
            if missing:
                seconds += _COMPILE_SECONDS + missing * rate * problem.protocol.max_evals / 1e6 / cores()
    return seconds


@click.command("reproduce")
@click.option("--dims", type=options.Numbers(), default="100,500,1000", help="Numbers of variables.")
@options.functions
@click.option("--algorithms", default=",".join(_PAPER_SECONDS), help="Some of the paper's five.")
@options.study_runs
@click.option("--out", type=options.FOLDER, default="reproduction", help="The study's folder.")
@options.count("trials")
@options.seed
@options.batching
def reproduce_command(dims: list[int], algorithms: str, out: Path, runs: int, **settings: Any) -> None:
    """Run the paper's experiments, and set each mean beside the published one.

    It is a study, so it carries on where it was stopped.
    """
    options.configure_jax()
    chosen = options.names(algorithms.lower())
    for algorithm in chosen:
        one_of("an algorithm of the paper", algorithm, _PAPER_SECONDS)
    names = [Name("cec2008", function) for function in settings.pop("functions") or TITLES["cec2008"]]
    problems = [options.benchmark(name, dim, None, options.dtype_for(None)) for dim in dims for name in names]
    minutes = _expected_seconds(out, chosen, problems, whole_number("runs", runs, 1, folder.MOST_RUNS)) / 60
    left = f"What is left should take about {max(minutes, 1):.0f} minute(s) on {cores()} CPU core(s)."
    advice = "Stop at any time: the same command carries on."
    click.echo(f"{len(chosen) * len(problems)} cells of {runs} runs. {left} {advice}", err=True)
    done = study(chosen, problems, out=out, runs=runs, progress=True, **settings)
    for section, cells in grids(done).items():
        agreement = tables.agreement_table(section, cells, settings["count"])
        click.echo(as_text(agreement if agreement.rows else tables.means_table(section, cells)) + "\n")
    save_figure(probability_figure(10), out / "report" / "probability")
    click.echo(f"Report: {shown(report(out))}")


@click.command("report")
@click.argument("path", metavar="DIR", type=options.FOLDER)
@click.option("--out", type=options.FOLDER, help="Where to write.  [default: DIR/report]")
@click.option("--baseline", help="The algorithm to test against the others.  [default: the first]")
@click.option("--published", help="Published methods for the results table, such as shade-ils,best-known.")
def report_command(path: Path, out: Path | None, baseline: str | None, published: str | None) -> None:
    """Write a study's report, finished or not: HTML, Markdown, CSV, LaTeX, PNG and PDF."""
    names = options.names(published) if published else ()
    click.echo(shown(report(path, out=out, baseline=baseline, published=names)))
