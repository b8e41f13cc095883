"""The outcome of a command, in words and as JSON."""

from typing import NamedTuple

from jaxcc.cli.options import Search
from jaxcc.problem.problem import Problem, description_of
from jaxcc.reports.markup import as_text
from jaxcc.reports.published import published_means
from jaxcc.reports.table import number
from jaxcc.reports.tables import competition_table
from jaxcc.reports.words import counted
from jaxcc.results.result import Result
from jaxcc.studies.folder import Cell, Study
from jaxcc.system.files import Json, json_numbers


class Job(NamedTuple):
    """What `jaxcc run` was asked to do."""

    name: str
    problem: Problem
    is_described: bool  # Whether flags changed the problem.
    runs: int
    dtype: str
    search: Search

    @property
    def max_evals(self) -> int:
        return int(self.search["max_evals"] or self.problem.protocol.max_evals)


def run_as_json(job: Job, result: Result, seconds: float) -> Json:
    figures = ("fun", "nfev", "njev", "nit", "maxcv", "stderr", "failure_rate")
    return {
        "problem": job.name,
        "dim": job.problem.dim,
        "max_evals": job.max_evals,
        "count": job.search["count"],
        "seed": job.search["seed"],
        "runs": job.runs,
        "dtype": job.dtype,
        "seconds": round(seconds, 3),
        "algorithm": result.algorithm,
        **{name: json_numbers(getattr(result, name)) for name in figures},
        "feasible": result.feasible.tolist(),
        **({} if result.residuals is None else {"residuals": json_numbers(result.residuals)}),
        **_failures_as_json(result),
        "success": result.success.tolist(),
        "message": result.message,
        "history": {name: json_numbers(values) for name, values in result.history._asdict().items()},
        "diagnostics": {name: json_numbers(values) for name, values in result.diagnostics.items()},
    }


def study_as_json(study: Study) -> Json:
    facts = ("problem", "dim", "algorithm", "max_evals", "planned")
    figures = ("runs", "fun", "nfev", "seconds", "maxcv", "stderr", "failure_rate")
    cells = [
        {
            **{name: getattr(cell, name) for name in facts},
            **{name: json_numbers(getattr(cell, name)) for name in figures},
            **_failures_as_json(cell),
        }
        for cell in study.cells
    ]
    return {"path": str(study.path), "cells": cells}


def _failures_as_json(runs: Result | Cell) -> Json:
    counts = {name: counts.tolist() for name, counts in runs.failures._asdict().items()}
    return {"failures": counts, "traceback": runs.traceback}


def run_in_words(job: Job, result: Result, seconds: float) -> str:
    problem, search = job.problem, job.search
    traits = description_of(problem).traits
    runs = counted(len(result.fun), "run")
    title = f"{job.name}, D = {problem.dim}, {result.algorithm}, {runs}"
    table = competition_table(title, result.history, problem.protocol.checkpoints, search["maximize"])
    charged = "all points" if search["count"] == "all" else "trials only"
    spent = f"nfev was {result.nfev.mean():,.0f} a run. {seconds:.1f} s in all."
    lines = [as_text(table), f"The budget of {job.max_evals:,} counts {charged}; {spent}"]

    is_notable = (result.status != 0) | (result.failure_rate != 0)
    lines += sorted({message for message, notable in zip(result.message, is_notable, strict=True) if notable})
    if traits.is_constrained:
        worst = f"The largest violation is {result.maxcv.max():.2g}."
        lines.append(f"{result.feasible.sum()} of {runs} found a feasible point. {worst}")
    if result.traceback:
        lines.append(f"Points that failed: {result.failures}. The first: {result.traceback.splitlines()[-1]}")
    if traits.noisy:
        lines.append(f"Final values are means, with a standard error of up to {result.stderr.max():.2g}.")

    is_changed = search["maximize"] or job.is_described
    if published := published_means(job.name, problem.dim, job.max_evals, is_changed, search["target"]):
        means = (f"{name} {number(figure.mean)}" for name, figure in published.items())
        lines.append(f"Published means: {', '.join(means)}")
    return "\n".join(lines)
