"""Running a grid of algorithms, problems and seeds, in pieces that survive being killed."""

import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcc.cycle.setup import Goal
from jaxcc.drivers.calling import Calling, read_calling, task_for
from jaxcc.drivers.counting import counted
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Work
from jaxcc.engines.choice import choose_engine
from jaxcc.engines.memory import check_memory
from jaxcc.engines.supervise import deadline_in
from jaxcc.methods.algorithm import Algorithm, is_refined, prepare
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, description_of
from jaxcc.results.result import Failures, warn_of_failures, warn_of_sum
from jaxcc.storage.identity import Identity
from jaxcc.studies import folder
from jaxcc.studies.folder import Study, load_study
from jaxcc.studies.labels import keyed_problems, labelled_algorithms
from jaxcc.studies.pieces import Piece, crew_for
from jaxcc.studies.registration import register_grid
from jaxcc.studies.scheduler import Scheduler
from jaxcc.system.files import Json, shown


def study(
    algorithms: Iterable[str | Algorithm] | Mapping[str, str | Algorithm],
    problems: Iterable[Problem],
    *,
    out: str | os.PathLike[str],
    runs: int = 25,
    max_evals: float | None = None,
    count: str = "all",
    seed: int = 0,
    progress: bool = False,
    batching: str = "auto",
    jit: bool | str = "auto",
    vectorized: bool = False,
    workers: object = 1,
    engine: str = "auto",
    batch_size: int | None = None,
    x0: PyTree = None,
    maximize: bool = False,
    target: float | None = None,
    devices: object = None,
    time_limit: float | None = None,
    keep_points: bool = False,
    patience: float | None = None,
    tol: float | None = None,
    eval_timeout: float | None = None,
    on_error: str = "raise",
) -> Study:
    """Run every algorithm on every problem, saving each finished run in a folder.

    Call it again to carry on, or to add runs, algorithms or problems: only what is missing is computed.
    Several processes or hosts may work on one folder at once. A cell is one algorithm on one problem. It
    holds the same runs that `minimize` makes with this `seed` and `runs`.

    Args:
        algorithms: Names or `Algorithm`s, or a mapping from the labels that you want to either.
        problems: `Problem`s, each with a name. One name may come in several sizes. Constraints, noise and
            the kinds of variable are keywords of `Problem`.
        out: The study's folder.
        runs: The number of runs in each cell.
        max_evals: The budget of a run. The default is each problem's own.
        seed: A whole number.
        progress: Show progress and the time left on standard error.
        x0: A start for every problem, in place of its own.
        target: As in `minimize`. A report counts all values that reach it as equal.
        devices: A count or a list of this host's devices, to spread each cell's runs over.
        time_limit: Stop the whole call after about this many seconds. Runs that are under way are saved, and
            the next call carries on with them.
        keep_points: Save each run's best point, for `Cell.x`.

    Its other keywords are those of `minimize`.

    Examples:
        >>> problems = [jaxcc.suites.cec2008(1, dim=10)]
        >>> done = jaxcc.study({"mine": jaxcc.decc()}, problems, runs=2, max_evals=1000, out="second")
        >>> done.cells[0].nfev.tolist()
        [1000, 1000]
    """
    path = Path(out).absolute()  # An objective may change the working directory.
    deadline = deadline_in(time_limit)
    keyed = keyed_problems(problems, x0)
    saved = folder.read_manifest(path) if (path / folder.MANIFEST).exists() else {}
    request = _Request(
        path=path,
        algorithms=labelled_algorithms(algorithms, saved.get("algorithms", {})),
        problems=keyed,
        runs=whole_number("runs", runs, 1, folder.MOST_RUNS),
        seed=whole_number("seed", seed, 0, 2**64 - 1),
        goal=Goal(
            max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
        ),
        calling=read_calling(jit, vectorized, workers, eval_timeout, on_error),
        batch_size=None if batch_size is None else whole_number("batch_size", batch_size),
        engine=engine,
        devices=devices,
        batching=batching,
        time_limit=time_limit or math.inf,
    )
    rows = {key: _cells_of(key, request, _as_saved(key, saved)) for key in keyed}
    register_grid(path, saved, rows, request.algorithms, request.goal, request.seed, request.batch_size)

    cells = [cell for row in rows.values() for cell in row]
    pieces = _missing_pieces(cells)
    if progress:
        _announce_a_resume(path, cells, pieces)
    for is_python in (False, True):  # Their crews have different numbers of threads.
        if own := [piece for piece in pieces if bool(piece.work.task.python) == is_python]:
            scheduler = Scheduler(
                path=path, key=as_key(request.seed), deadline=deadline, keep_points=keep_points
            )
            scheduler.compute(own, own[0].crew.threads, progress)

    if keep_points and any(folder.lacks_points(cell.folder) for cell in cells):
        message = f"runs that {path} had finished without keep_points have no points; their x is NaN"
        warnings.warn(message, stacklevel=2)
    done = load_study(path)
    _warn_of_partial_means(done)
    for cell in cells:
        cell.work.task.warn_of_jac(cell.work.plan, folder.has_refused_jac(done, cell.folder))
    for finished in done.cells:
        warn_of_sum(finished.diagnostics)
    failures = Failures(*np.concatenate([cell.failures for cell in done.cells], axis=1))
    warn_of_failures(failures, "Each cell's `failures` counts its own, and its `traceback` shows the first.")
    return done


class _Request(NamedTuple):
    """The keywords of `study` that say what each cell is to be."""

    path: Path
    algorithms: dict[str, Algorithm]  # By their labels.
    problems: dict[str, Problem]  # By their keys in the folder.
    runs: int
    seed: int
    goal: Goal
    calling: Calling
    batch_size: int | None
    engine: str
    devices: object
    batching: str
    time_limit: float


def _as_saved(key: str, manifest: Json) -> Identity:
    """What the folder knows of a problem. Empty if it is new."""
    problem = manifest.get("problems", {}).get(key)
    return {"dtype": manifest["settings"]["dtype"]} | problem if problem else {}


def _cells_of(key: str, request: _Request, as_saved: Identity) -> list[Piece]:
    """For each algorithm on one problem, a piece that has all its runs."""
    problem, runs = request.problems[key], request.runs
    needs_gradient = any(map(is_refined, request.algorithms.values()))
    task = task_for(problem, request.calling, as_saved, needs_gradient, request.engine == "fused")
    all_runs = runs * len(request.algorithms) * len(request.problems)
    crew = crew_for(task, request.devices, runs, request.batching, all_runs)
    goal, first = request.goal.on(problem), next(iter(request.algorithms.values()))
    cells = []
    with task.mode():
        task = counted(
            task,
            as_saved.get("residuals"),
            lambda own: prepare(first, own, goal, request.batch_size),
            as_key(request.seed),
        )
        description = description_of(task.problem)
        for label, algorithm in request.algorithms.items():
            plan, setup = prepare(algorithm, description, goal, request.batch_size, task.workers)
            check_memory(plan, setup, task.objective, crew.hardware._replace(runs=crew.runs_at_once))
            evals = runs * int(setup.budget)
            engine = choose_engine(
                request.engine, plan, task.objective, evals, crew.hardware, request.time_limit
            )
            work = Work.of(task, plan, setup, engine, as_key(request.seed), runs)
            cell = folder.cell_folder(request.path, key, label)
            cells.append(Piece(work=work, folder=cell, runs=range(runs), crew=crew))
    return cells


def _missing_pieces(cells: list[Piece]) -> list[Piece]:
    for cell in cells:
        folder.set_damaged_aside(cell.folder)
    return [piece for cell in cells for piece in _missing(cell)]


def _missing(cell: Piece) -> Iterator[Piece]:
    """The runs not yet saved: one a piece, or unbroken stretches where runs are vmapped together."""
    finished = folder.finished_runs(cell.folder)
    for is_finished, group in itertools.groupby(cell.runs, finished.__contains__):
        if is_finished:
            continue
        runs = list(group)
        if cell.crew.is_together:
            yield cell._replace(runs=range(runs[0], runs[-1] + 1))
        else:
            yield from (cell._replace(runs=range(run, run + 1)) for run in runs)


def _announce_a_resume(path: Path, cells: list[Piece], missing: list[Piece]) -> None:
    planned = sum(len(cell.runs) for cell in cells)
    finished = planned - sum(len(piece.runs) for piece in missing)
    if finished or any(piece.progress_file.exists() for piece in missing):
        so_far = f"{finished} of {planned} run(s) finished"
        print(f"study: resuming {shown(path)}, with {so_far}", file=sys.stderr)


def _warn_of_partial_means(done: Study) -> None:
    if failing := [f"{cell.algorithm} on {cell.problem}" for cell in done.cells if np.any(cell.failure_rate)]:
        message = f"the means of {', '.join(failing)} leave out evaluations that failed"
        warnings.warn(f"{message}; each cell's failure_rate says how many", stacklevel=3)
