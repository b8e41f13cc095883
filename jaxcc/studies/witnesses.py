"""Checking that a study's problem still has the values that it had, at the best point of one run."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax
import numpy as np

from jaxcc.drivers.task import Work
from jaxcc.engines.runs import Runs
from jaxcc.problem.scales import decode
from jaxcc.storage import checkpoint
from jaxcc.storage.identity import warn_not_compared
from jaxcc.storage.witness import Witness, load_witness, save_witness, witness_at, witness_of
from jaxcc.studies.folder import finished_runs, first_record


def _file_of(cell: Path) -> Path:
    """One serves all the cells of a problem."""
    return cell.parent / "witness.json"


def keep_a_witness(work: Work, cell: Path, runs: Runs) -> None:
    if load_witness(_file_of(cell), work.task.problem.dtype) is None:
        first_run = jax.tree.map(lambda leaf: leaf[0], runs.snapshot().states)
        if witness := witness_of(first_run):
            save_witness(_file_of(cell), witness)


def check_values(cells: Mapping[Path, Work], what: str) -> None:
    """`cells` are those of one problem, by their folders."""
    cell, work = next(iter(cells.items()))
    with work.task.mode():
        if kept := load_witness(_file_of(cell), work.task.problem.dtype):
            work.task.check_values(kept, what)
        elif recovered := _recovered_witness(cells):
            work.task.check_values(recovered, what)
            save_witness(_file_of(cell), recovered)
        elif any(map(finished_runs, cell.parent.glob("*/"))):
            warn_not_compared(["its values, since no point of it was kept"], what)


def _recovered_witness(cells: Mapping[Path, Work]) -> Witness | None:
    """From the runs themselves, where the problem has none on file."""
    of_finished_runs = (_of_first_population(cell, work) for cell, work in cells.items())
    return next(filter(None, itertools.chain(_of_unfinished_runs(cells), of_finished_runs)), None)


def _of_unfinished_runs(cells: Mapping[Path, Work]) -> Iterator[Witness | None]:
    for cell, work in cells.items():
        for file in sorted(cell.glob("runs-*.npz")):
            with contextlib.suppress(ValueError, OSError):  # The scheduler sets a damaged one aside.
                yield work.resumed(checkpoint.load(file)).witness()


def _of_first_population(cell: Path, work: Work) -> Witness | None:
    """Up to format 4, a study kept no point. But a seed gives the members again, and a history their best."""
    record = first_record(cell)
    shape = work.plan.shape
    sign = float(work.setup.sign)
    if record is None or shape.is_lean or shape.traits.is_constrained or shape.traits.noisy:
        return None
    history = np.array(record["best"], float)
    first = int(np.isfinite(history).argmax())
    search = work.starts.of_run(record["run"]).state.search
    points = decode(search.scales, search.population.T, np)
    with work.task.evaluating() as values_at:
        values = np.nan_to_num(sign * values_at(points)[:, 0], nan=np.inf, posinf=np.inf)
    witness = witness_at(points[values.argmin()], history[first])
    # If the mark came after later batches too, one of those may have had the better value.
    is_of_members = record["evals"][first] <= shape.members and not work.setup.trials_only
    is_no_worse = witness and values.min() <= max(sign * witness.lowest[0], sign * witness.highest[0])
    return witness if is_of_members or is_no_worse else None
