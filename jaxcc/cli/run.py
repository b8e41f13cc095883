"""`jaxcc run`."""

import contextlib
import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxcc.cli import models, options
from jaxcc.cycle.algorithm import Algorithm
from jaxcc.drivers.minimize import minimize
from jaxcc.problem.problem import Problem
from jaxcc.reports.markup import as_text, number
from jaxcc.reports.published import published_means
from jaxcc.reports.tables import checkpoint_table
from jaxcc.results.result import Result
from jaxcc.storage.files import atomic_file, write_text
from jaxcc.studies.folder import json_numbers
from jaxcc.suites.catalogue import parse_name


def _problem(text: str, dim: int | None, instance: int, data_dir: Path | None, dtype: str) -> Problem:
    if name := parse_name(text):
        return options.benchmark(name._replace(instance=name.instance or instance), dim, data_dir, dtype)
    if not models.is_reference(text):
        raise ValueError(
            f"unknown problem {text!r}: give one from `jaxcc list`, such as cec2008:f4, or file.py:name"
        )
    problem = models.load(text, Problem)
    if dim not in (None, problem.dim) or instance:
        raise ValueError(f"--dim and --instance are for benchmarks; {text} has {problem.dim} variables")
    return problem


def _summary(result: Result) -> dict[str, Any]:
    return {
        "algorithm": result.algorithm,
        **{name: json_numbers(getattr(result, name)) for name in ("fun", "nfev", "nit")},
        "success": result.success.tolist(),
        "message": result.message,
        "history": {name: json_numbers(values) for name, values in result.history._asdict().items()},
        "diagnostics": {name: json_numbers(values) for name, values in result.diagnostics.items()},
    }


def _save(out: Path, summary: dict[str, Any], result: Result, maximize: bool) -> None:
    files = [out / name for name in ("result.json", "x.npy", "best.txt")]
    for earlier in itertools.count(1):
        shelf = [file.with_stem(f"{file.stem}.{earlier}") for file in files]
        if not any(file.exists() for file in shelf):
            break
    for file, shelved in zip(files, shelf, strict=True):
        if file.exists():
            file.rename(shelved)
    write_text(files[0], json.dumps(summary) + "\n")
    with atomic_file(files[1]) as points:
        np.save(points, result.x)
    with atomic_file(files[2]) as best:
        np.savetxt(best, result.x[np.argmax(result.fun) if maximize else np.argmin(result.fun)])


def _describe(summary: dict[str, Any], problem: Problem, result: Result, maximize: bool) -> str:
    title = f"{summary['problem']}, D = {problem.dim}, {result.algorithm}, {len(result.fun)} run(s)"
    lines = [as_text(checkpoint_table(title, result.history, problem.protocol.checkpoints, maximize))]
    charged = "all points" if summary["count"] == "all" else "trials only"
    lines.append(
        f"The budget of {summary['max_evals']:,} counts {charged}; nfev was {result.nfev.mean():,.0f} a run. "
        f"{summary['seconds']:.1f} s in all."
    )
    lines += sorted(
        {message for message, status in zip(result.message, result.status, strict=True) if status}
    )
    if published := published_means(summary["problem"], problem.dim, summary["max_evals"]):
        lines.append(
            "Published means: "
            + ", ".join(f"{name} {number(figure.mean)}" for name, figure in published.items())
        )
    return "\n".join(lines)


@click.command("run")
@click.argument("name", metavar="PROBLEM")
@click.option("--dim", type=int, help="The number of variables, for cec2008.  [default: 1000]")
@click.option("--algorithm", default="auto", help="A name from `jaxcc list`, or file.py:name.")
@click.option("--runs", type=int, default=1, help="Independent runs.")
@options.max_evals
@options.count("all")
@options.seed
@click.option("--target", type=float, help="Stop a run at a value this good.")
@click.option("--maximize", is_flag=True, help="Seek the greatest value.")
@click.option(
    "--out",
    type=options.FOLDER,
    help="Save the result and the best points here.  [default for file.py: file-result]",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the table.")
@click.option(
    "--checkpoint", type=click.Path(dir_okay=False), help="Save to this file as the runs go; resume from it."
)
@options.instance
@options.data_dir
@options.dtype
@options.batching
@click.option("--devices", type=int, help="How many devices to use.  [default: all]")
@click.option("--distributed", is_flag=True, help="Join the job's other hosts, through jax.distributed.")
@click.option("--jit/--no-jit", default=True, help="--no-jit calls the objective as plain Python.")
@click.option("--vectorized", is_flag=True, help="With --no-jit: the objective takes one point a row.")
@click.option("--workers", type=int, default=1, help="With --no-jit: the number of processes.")
def run_command(
    name: str,
    dim: int | None,
    algorithm: str,
    instance: int,
    data_dir: Path | None,
    out: Path | None,
    as_json: bool,
    distributed: bool,
    **settings: Any,
) -> None:
    """Run one algorithm on one problem, and print the competition's table.

    PROBLEM is a benchmark such as cec2008:f4, or file.py:name for a jaxcc.Problem of your own.
    """
    options.configure_jax()
    if distributed:
        jax.distributed.initialize()
    # Whatever the user's code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        problem = _problem(name, dim, instance, data_dir, settings["dtype"])
        method = models.load(algorithm, Algorithm) if models.is_reference(algorithm) else algorithm
        if out is None and models.is_reference(name):
            out = Path(Path(name.rpartition(":")[0]).stem + "-result")
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
        began = time.monotonic()
        result = minimize(problem, algorithm=method, progress=jax.process_index() == 0, **settings)
    if jax.process_index() > 0:
        return
    summary = {
        "problem": problem.name or name,
        "dim": problem.dim,
        "max_evals": int(settings["max_evals"] or problem.protocol.max_evals),
        **{setting: settings[setting] for setting in ("count", "seed", "runs", "dtype")},
        "seconds": round(time.monotonic() - began, 3),
        **_summary(result),
    }
    click.echo(json.dumps(summary) if as_json else _describe(summary, problem, result, settings["maximize"]))
    if out is not None:
        _save(out, summary, result, settings["maximize"])
        click.echo(f"Saved the best point as {out / 'best.txt'}, beside x.npy and result.json.", err=True)
