"""`jaxcc run`."""

import functools
import json
import re
import time
from pathlib import Path

import click
import jax
import numpy as np
from click import option

from jaxcc.cli import models, options, output, problems
from jaxcc.cli.evaluations import read_evaluations, write_evaluations
from jaxcc.cli.kinds import FILE, FOLDER, WHOLE
from jaxcc.cli.outcomes import Job, run_as_json, run_in_words
from jaxcc.cli.streams import stdout_to_stderr
from jaxcc.cycle.ranking import MOST_FAILURES, best_of
from jaxcc.drivers.minimize import minimize
from jaxcc.engines.record import most_points
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, description_of
from jaxcc.results.result import Result
from jaxcc.suites.catalogue import parse_name

NO_ANSWER_STATUS = 3  # No run found a feasible point with a finite value.


@click.command("run", cls=options.SearchCommand)
@click.argument("name", metavar="PROBLEM")
@option("--dim", type=WHOLE, help="The number of variables, for cec2008.  [default: 1000]")
@option("--algorithm", default="auto", help="A name from `jaxcc list`, or file.py:name.")
@option("--runs", type=WHOLE, default=1, help="Independent runs.")
@option("--out", type=FOLDER, help="Save the best points here.  [default for file.py: file-result]")
@option("--checkpoint", type=FILE, help="Save to this file as the runs go; resume from it.")
@option("--keep-evaluations", is_flag=True, help="Save every point with its values, as evaluations.csv.")
@option("--evaluated", type=FILE, help="Go on from the best point of a CSV file, such as evaluations.csv.")
@option("--devices", type=WHOLE, help="How many devices to use.  [default: all]")
@option("--distributed", is_flag=True, help="Join the job's other hosts, through jax.distributed.")
@options.of_a_search
def run_command(
    *,
    name: str,
    dim: int | None,
    instance: int,
    data_dir: Path | None,
    described: options.Described,
    dtype: str | None,
    algorithm: str,
    members: int | None,
    runs: int,
    search: options.Search,
    out: Path | None,
    checkpoint: str | None,
    keep_evaluations: bool,
    evaluated: str | None,
    devices: int | None,
    distributed: bool,
    as_json: bool,
) -> int:
    """Run one algorithm on one problem.

    PROBLEM is a benchmark such as cec2008:f4, or file.py:name for a jaxcc.Problem of your own.

    The exit status is 0 when the runs end, 1 if the objective raised an error, died or timed out, 2 for a
    mistake in the command or a failed save, 3 if no run found a feasible point with a finite value, and 130
    or 143 after Ctrl-C or SIGTERM.
    """
    problems.configure_jax()
    if distributed:
        jax.distributed.initialize()
    began = time.monotonic()
    usual_out = _usual_folder(name)  # Before a model can change the working directory.
    if out is None and (models.is_reference(name) or keep_evaluations):
        out = usual_out
    paid_for = None if evaluated is None else read_evaluations(Path(evaluated))

    with stdout_to_stderr():
        problem = _problem(name, dim, instance, data_dir, dtype, search["jit"])
        dtype = problems.dtype_for(dtype, search["jit"])
        if any(described):
            problem = problems.as_described(problem, described, dtype)
        method = models.load_algorithm(algorithm, members)
    job = Job(
        name=problem.name or name,
        problem=problem,
        is_described=any(described),
        runs=runs,
        dtype=dtype,
        search=search,
    )
    if out is not None:
        budget = whole_number("max_evals", search["max_evals"] or job.max_evals) if keep_evaluations else 0
        kept = most_points(budget, search["count"] == "trials")
        output.check_room(out, whole_number("runs", runs), problem.dim, kept)

    def conclude(result: Result, out: Path | None, in_words: bool) -> int:
        seconds = time.monotonic() - began
        try:
            return _save(job, result, seconds, out)
        finally:  # A result that cannot be saved is still printed.
            if as_json:
                click.echo(json.dumps(run_as_json(job, result, seconds)))
            elif in_words:
                click.echo(run_in_words(job, result, seconds))

    is_first_host = jax.process_index() == 0
    try:
        with stdout_to_stderr():
            result = minimize(
                problem,
                algorithm=method,
                runs=runs,
                dtype=dtype,
                checkpoint=checkpoint,
                devices=devices,
                progress=is_first_host,
                keep_evaluations=keep_evaluations,
                evaluated=paid_for,
                **search,
            )
    except BaseException as error:
        so_far = getattr(error, "result", None)
        if isinstance(so_far, Result) and so_far.nfev.any():
            conclude(so_far, out or usual_out, in_words=False)
        raise
    return conclude(result, out, in_words=True) if is_first_host else 0


def _usual_folder(name: str) -> Path:
    stem = Path(name.rpartition(":")[0]).stem if models.is_reference(name) else re.sub(r"\W+", "-", name)
    return Path.cwd() / f"{stem}-result"


def _problem(
    text: str, dim: int | None, instance: int, data_dir: Path | None, dtype: str | None, jit: bool | str
) -> Problem:
    if name := parse_name(text):
        name = name._replace(instance=name.instance or instance)
        return problems.benchmark(name, dim, data_dir, problems.dtype_for(dtype, jit))
    if not models.is_reference(text):
        choices = "one from `jaxcc list`, such as cec2008:f4, or file.py:name"
        raise ValueError(f"unknown problem {text!r}: give {choices}")
    problem = models.load_problem(text)
    if dim not in (None, problem.dim) or instance:
        raise ValueError(f"--dim and --instance are for benchmarks; {text} has {problem.dim} variables")
    return problem


def _save(job: Job, result: Result, seconds: float, out: Path | None) -> int:
    """Save the points, if there are any and they have a folder. Returns the exit status."""
    description, evaluations = description_of(job.problem), None
    if result.evaluations is not None:
        evaluations = functools.partial(write_evaluations, result.evaluations, result.nfev, description)
    losses = -result.fun if job.search["maximize"] else result.fun
    if (losses == np.inf).all():
        click.echo("jaxcc: no finite value was seen, so there is no point to save", err=True)
        if out is not None and evaluations is not None:
            output.save_evaluations(out, evaluations)
        return NO_ANSWER_STATUS
    is_usable = result.feasible & (result.failure_rate <= MOST_FAILURES)
    if out is not None:
        packing = description.packing
        points = result.x if packing is None else packing.rows_of(result.x)
        best = points[int(best_of(losses, result.maxcv, is_usable))]
        output.save(out, run_as_json(job, result, seconds), points, best, evaluations)
    return 0 if is_usable.any() else NO_ANSWER_STATUS
