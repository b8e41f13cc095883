"""`jaxcc run`."""

import itertools
import json
import re
import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from click import option

from jaxcc.cli import models, options, output
from jaxcc.cycle.ranking import MOST_FAILURES, best_of
from jaxcc.drivers.minimize import minimize
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, description_of
from jaxcc.reports.grid import counted
from jaxcc.reports.markup import as_text, number
from jaxcc.reports.published import published_means
from jaxcc.reports.tables import competition_table
from jaxcc.results.result import Result
from jaxcc.suites.catalogue import parse_name
from jaxcc.system.files import Json, check_writable, json_numbers

NO_ANSWER_STATUS = 3


def _problem(text: str, settings: Json) -> Problem:
    dim, instance, data_dir = map(settings.pop, ("dim", "instance", "data_dir"))
    if name := parse_name(text):
        dtype = options.dtype_for(settings["dtype"], settings["jit"])
        return options.benchmark(name._replace(instance=name.instance or instance), dim, data_dir, dtype)
    if not models.is_reference(text):
        choices = "one from `jaxcc list`, such as cec2008:f4, or file.py:name"
        raise ValueError(f"unknown problem {text!r}: give {choices}")
    problem = models.load_problem(text)
    if dim not in (None, problem.dim) or instance:
        raise ValueError(f"--dim and --instance are for benchmarks; {text} has {problem.dim} variables")
    return problem


def _summary(result: Result) -> Json:
    figures = ("fun", "nfev", "njev", "nit", "maxcv", "stderr", "failure_rate")
    summary: Json = {"algorithm": result.algorithm}
    summary |= {name: json_numbers(getattr(result, name)) for name in figures}
    summary |= {"feasible": result.feasible.tolist(), **output.failures_of(result)}
    summary |= {"success": result.success.tolist(), "message": result.message}
    for part, series in (("history", result.history._asdict()), ("diagnostics", result.diagnostics)):
        summary[part] = {name: json_numbers(values) for name, values in series.items()}
    return summary


def _describe(summary: Json, problem: Problem, result: Result, settings: Json, is_described: bool) -> str:
    runs, maximize = counted(len(result.fun), "run"), settings["maximize"]
    title = f"{summary['problem']}, D = {problem.dim}, {result.algorithm}, {runs}"
    lines = [as_text(competition_table(title, result.history, problem.protocol.checkpoints, maximize))]
    charged = "all points" if summary["count"] == "all" else "trials only"
    spent = f"nfev was {result.nfev.mean():,.0f} a run. {summary['seconds']:.1f} s in all."
    lines.append(f"The budget of {summary['max_evals']:,} counts {charged}; {spent}")
    lines += sorted(set(itertools.compress(result.message, result.status + result.failure_rate)))
    if (traits := description_of(problem).traits).is_constrained:
        worst = f"The largest violation is {result.maxcv.max():.2g}."
        lines.append(f"{result.feasible.sum()} of {runs} found a feasible point. {worst}")
    if result.traceback:
        lines.append(f"Points that failed: {result.failures}. The first: {result.traceback.splitlines()[-1]}")
    if traits.noisy:
        lines.append(f"Final values are means, with a standard error of up to {result.stderr.max():.2g}.")
    benchmark = summary["problem"], problem.dim, summary["max_evals"]
    if published := published_means(*benchmark, maximize or is_described, settings["target"]):
        means = (f"{name} {number(figure.mean)}" for name, figure in published.items())
        lines.append(f"Published means: {', '.join(means)}")
    return "\n".join(lines)


@click.command("run", cls=options.Command)
@click.argument("name", metavar="PROBLEM")
@option("--dim", type=options.WHOLE, help="The number of variables, for cec2008.  [default: 1000]")
@option("--algorithm", default="auto", help="A name from `jaxcc list`, or file.py:name.")
@option("--runs", type=options.WHOLE, default=1, help="Independent runs.")
@option("--out", type=options.FOLDER, help="Save the best points here.  [default for file.py: file-result]")
@option("--checkpoint", type=options.FILE, help="Save to this file as the runs go; resume from it.")
@option("--devices", type=options.WHOLE, help="How many devices to use.  [default: all]")
@option("--distributed", is_flag=True, help="Join the job's other hosts, through jax.distributed.")
@options.of_a_search
def run_command(name: str, algorithm: str, out: Path | None, as_json: bool, **settings: Any) -> int:
    """Run one algorithm on one problem.

    PROBLEM is a benchmark such as cec2008:f4, or file.py:name for a jaxcc.Problem of your own.

    The exit status is 0 when the runs end, 1 if the objective raised an error, died or timed out, 2 for a
    mistake in the command or a failed save, 3 if no run found a feasible point with a finite value, and 130
    or 143 after Ctrl-C or SIGTERM.
    """
    options.configure_jax()
    options.resolve_jit(settings)
    if settings.pop("distributed"):
        jax.distributed.initialize()
    began, here, given = time.monotonic(), Path.cwd(), options.take_keywords(settings)

    def conclude(result: Result, out: Path | None, show: bool) -> int:
        max_evals = int(settings["max_evals"] or problem.protocol.max_evals)
        summary: Json = {"problem": problem.name or name, "dim": problem.dim, "max_evals": max_evals}
        summary |= {setting: settings[setting] for setting in ("count", "seed", "runs", "dtype")}
        summary |= {"seconds": round(time.monotonic() - began, 3), **_summary(result)}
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
            if show and as_json:
                click.echo(json.dumps(summary))
            elif show:
                click.echo(_describe(summary, problem, result, settings, bool(given)))

    try:
        with output.stdout_to_stderr():
            problem = _problem(name, settings)
            settings["dtype"] = options.dtype_for(settings["dtype"], settings["jit"])
            problem = options.described(problem, given, settings["dtype"]) if given else problem
            method = models.load_algorithm(algorithm, settings.pop("members"))
            if out is None and models.is_reference(name):
                out = here / (Path(name.rpartition(":")[0]).stem + "-result")
            if out is not None:  # For about as many bytes as `output.save` writes.
                runs = whole_number("runs", settings["runs"])
                check_writable(out, runs * (8 * problem.dim + 6000) + 26 * problem.dim)
            result = minimize(problem, algorithm=method, progress=jax.process_index() == 0, **settings)
    except BaseException as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, Result) and so_far.nfev.any():
            conclude(so_far, out or here / (re.sub(r"\W+", "-", name) + "-result"), show=as_json)
        raise
    return conclude(result, out, show=True) if jax.process_index() == 0 else 0
