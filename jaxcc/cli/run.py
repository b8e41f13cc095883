"""`jaxcc run`."""

import json
import re
import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxcc.cli import description, models, options, output
from jaxcc.cycle.ranking import MOST_FAILURES, best_of
from jaxcc.drivers.minimize import minimize
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, description_of
from jaxcc.reports.grid import counted
from jaxcc.reports.markup import as_text, number
from jaxcc.reports.published import published_means
from jaxcc.reports.tables import competition_table
from jaxcc.results.result import Result
from jaxcc.storage.files import Json, check_writable
from jaxcc.studies.folder import json_numbers
from jaxcc.suites.catalogue import parse_name

NO_ANSWER_STATUS = 3


def _problem(text: str, dim: int | None, instance: int, data_dir: Path | None, dtype: str) -> Problem:
    if name := parse_name(text):
        return options.benchmark(name._replace(instance=name.instance or instance), dim, data_dir, dtype)
    if not models.is_reference(text):
        raise ValueError(
            f"unknown problem {text!r}: give one from `jaxcc list`, such as cec2008:f4, or file.py:name"
        )
    problem = models.load_problem(text)
    if dim not in (None, problem.dim) or instance:
        raise ValueError(f"--dim and --instance are for benchmarks; {text} has {problem.dim} variables")
    return problem


def _summary(result: Result) -> Json:
    return {
        "algorithm": result.algorithm,
        **{
            name: json_numbers(getattr(result, name))
            for name in ("fun", "nfev", "njev", "nit", "maxcv", "stderr", "failure_rate")
        },
        "feasible": result.feasible.tolist(),
        **output.failures_of(result),
        "success": result.success.tolist(),
        "message": result.message,
        "history": {name: json_numbers(values) for name, values in result.history._asdict().items()},
        "diagnostics": {name: json_numbers(values) for name, values in result.diagnostics.items()},
    }


def _describe(summary: Json, problem: Problem, result: Result, settings: Json, is_described: bool) -> str:
    runs, maximize = counted(len(result.fun), "run"), settings["maximize"]
    title = f"{summary['problem']}, D = {problem.dim}, {result.algorithm}, {runs}"
    lines = [as_text(competition_table(title, result.history, problem.protocol.checkpoints, maximize))]
    charged = "all points" if summary["count"] == "all" else "trials only"
    lines.append(
        f"The budget of {summary['max_evals']:,} counts {charged}; nfev was {result.nfev.mean():,.0f} a run. "
        f"{summary['seconds']:.1f} s in all."
    )
    lines += sorted(
        {
            message
            for message, is_news in zip(result.message, result.status + result.failure_rate, strict=True)
            if is_news
        }
    )
    if (traits := description_of(problem).traits).is_constrained:
        lines.append(
            f"{result.feasible.sum()} of {runs} found a feasible point. "
            f"The largest violation is {result.maxcv.max():.2g}."
        )
    if result.traceback:
        lines.append(f"Points that failed: {result.failures}. The first: {result.traceback.splitlines()[-1]}")
    if traits.noisy:
        lines.append(f"Final values are means, with a standard error of up to {result.stderr.max():.2g}.")
    benchmark = summary["problem"], problem.dim, summary["max_evals"]
    if published := published_means(*benchmark, maximize or is_described, settings["target"]):
        lines.append(
            "Published means: "
            + ", ".join(f"{name} {number(figure.mean)}" for name, figure in published.items())
        )
    return "\n".join(lines)


@click.command("run", cls=description.Command)
@click.argument("name", metavar="PROBLEM")
@click.option("--dim", type=options.WHOLE, help="The number of variables, for cec2008.  [default: 1000]")
@click.option("--algorithm", default="auto", help="A name from `jaxcc list`, or file.py:name.")
@click.option("--runs", type=options.WHOLE, default=1, help="Independent runs.")
@options.max_evals
@options.count("all")
@options.seed
@options.members
@options.target
@options.maximize
@options.patience
@options.tol
@options.time_limit
@description.options
@click.option(
    "--out",
    type=options.FOLDER,
    help="Save the result and the best points here.  [default for file.py: file-result]",
)
@options.as_json
@click.option(
    "--checkpoint",
    type=click.Path(dir_okay=False, resolve_path=True),
    help="Save to this file as the runs go; resume from it.",
)
@options.instance
@options.data_dir
@options.dtype
@options.batching
@click.option("--devices", type=options.WHOLE, help="How many devices to use.  [default: all]")
@click.option("--distributed", is_flag=True, help="Join the job's other hosts, through jax.distributed.")
@options.evaluation
def run_command(
    name: str,
    dim: int | None,
    algorithm: str,
    members: int | None,
    instance: int,
    data_dir: Path | None,
    out: Path | None,
    as_json: bool,
    distributed: bool,
    **settings: Any,
) -> int:
    """Run one algorithm on one problem.

    PROBLEM is a benchmark such as cec2008:f4, or file.py:name for a jaxcc.Problem of your own.

    The exit status is 0 when the runs end, 1 if the objective raised an error, died or timed out, 2 for a
    mistake in the command or a failed save, 3 if no run found a feasible point with a finite value, and 130
    or 143 after Ctrl-C or SIGTERM.
    """
    options.configure_jax()
    options.resolve_jit(settings)
    if distributed:
        jax.distributed.initialize()
    began, here, given = time.monotonic(), Path.cwd(), description.take(settings)

    def conclude(result: Result, out: Path | None, show: bool) -> int:
        summary = {
            "problem": problem.name or name,
            "dim": problem.dim,
            "max_evals": int(settings["max_evals"] or problem.protocol.max_evals),
            **{setting: settings[setting] for setting in ("count", "seed", "runs", "dtype")},
            "seconds": round(time.monotonic() - began, 3),
            **_summary(result),
        }
        ranks = -result.fun if settings["maximize"] else result.fun
        usable = result.feasible & (result.failure_rate <= MOST_FAILURES)
        try:
            if (ranks == np.inf).all():
                click.echo("jaxcc: no finite value was seen, so there is no point to save", err=True)
                return NO_ANSWER_STATUS
            if out is not None:
                packing = description_of(problem).packing
                points = result.x if packing is None else packing.rows_of(result.x)
                output.save(out, summary, points, points[int(best_of(ranks, result.maxcv, usable))])
            return 0 if usable.any() else NO_ANSWER_STATUS
        finally:
            if show:
                click.echo(
                    json.dumps(summary)
                    if as_json
                    else _describe(summary, problem, result, settings, bool(given))
                )

    try:
        with output.stdout_to_stderr():
            problem = _problem(name, dim, instance, data_dir, settings["dtype"])
            problem = description.described(problem, given, settings["dtype"]) if given else problem
            method = models.load_algorithm(algorithm, members)
            if out is None and models.is_reference(name):
                out = here / (Path(name.rpartition(":")[0]).stem + "-result")
            if out is not None:
                check_writable(out, output.size_of(whole_number("runs", settings["runs"]), problem.dim))
            result = minimize(problem, algorithm=method, progress=jax.process_index() == 0, **settings)
    except BaseException as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, Result) and so_far.nfev.any():
            conclude(so_far, out or here / (re.sub(r"\W+", "-", name) + "-result"), show=as_json)
        raise
    return conclude(result, out, show=True) if jax.process_index() == 0 else 0
