"""Running a grid of algorithms, problems and seeds, in pieces that survive being killed."""

import itertools
import math
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcc.cycle.setup import Goal, Setup
from jaxcc.drivers.calling import read_calling, task_for
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Task, Work
from jaxcc.engines.hardware import choose_engine
from jaxcc.engines.memory import check_memory
from jaxcc.engines.supervise import deadline_in
from jaxcc.methods.algorithm import Algorithm, bind, is_refined, prepare
from jaxcc.methods.recipes import as_algorithm
from jaxcc.parts.stage import Shape
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.checks import whole_number
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, description_of, with_keywords
from jaxcc.results.result import Failures, warn_of_failures
from jaxcc.storage import format1
from jaxcc.storage.checkpoint import former_default, method_that_made
from jaxcc.storage.identity import (
    Identity,
    algorithm_identity,
    check_same,
    entry,
    proves_same_objective,
)
from jaxcc.studies import folder
from jaxcc.studies.folder import Study, load_study
from jaxcc.studies.scheduler import Piece, Scheduler, crew_for
from jaxcc.studies.witnesses import check_values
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
    deadline, keyed = deadline_in(time_limit), _keyed(problems, x0)
    saved = folder.read_manifest(path) if (path / folder.MANIFEST).exists() else {}
    labelled = _labelled(algorithms, saved.get("algorithms", {}))
    runs, seed = whole_number("runs", runs, 1, folder.MOST_RUNS), whole_number("seed", seed, 0, 2**64 - 1)
    calling = read_calling(jit, vectorized, workers, eval_timeout, on_error)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    goal, gradient = (
        Goal(max_evals, count, maximize, target, patience, tol),
        any(map(is_refined, labelled.values())),
    )

    tasks, cells, identities = {}, dict[str, list[Piece]](), {}
    for key, problem in keyed.items():
        as_saved = saved.get("problems", {}).get(key, {})
        as_saved = as_saved and {"dtype": saved["settings"]["dtype"]} | as_saved
        tasks[key] = task = task_for(problem, calling, as_saved, gradient, engine == "fused")
        crew = crew_for(task, devices, runs, batching, runs * len(labelled) * len(keyed))
        with task.mode():
            for label, algorithm in labelled.items():
                plan, setup = prepare(algorithm, description_of(task.problem), goal.on(problem), batch_size)
                check_memory(plan, setup, task.objective, crew.hardware._replace(runs=crew.runs_at_once))
                evals, limit = runs * int(setup.budget), time_limit or math.inf
                chosen = choose_engine(engine, plan, task.objective, evals, crew.hardware, limit)
                work = Work.of(task, plan, setup, chosen, as_key(seed), runs)
                piece = Piece(work, folder.cell_folder(path, key, label), range(runs), crew)
                cells.setdefault(key, []).append(piece)
            identities[key] = _problem_identity(task, setup)

    # A study knows an algorithm apart from any problem.
    plans = {label: bind(each, Shape(1, each.members, batch_size)) for label, each in labelled.items()}
    settings = _settings(goal, seed, _dtype_of(tasks.values(), saved))
    grid: Json = {"settings": settings, "problems": identities}
    grid["algorithms"] = {label: algorithm_identity(plan) for label, plan in plans.items()}
    grid["cells"] = {key: dict.fromkeys(labelled, runs) for key in keyed}

    def check_entry(kind: str, name: str, old: Identity, what: str, is_format_1: bool) -> None:
        if not is_format_1:
            check_same(old, grid[kind][name], what)
        elif kind == "problems":
            tasks[name].check_format_1(old, identities[name], {}, what)
        else:
            format1.check_same(old, format1.algorithm_identity(plans[name]), grid[kind][name], what)
        if kind == "problems" and not proves_same_objective(old, identities[name]):
            check_values({cell.folder: cell.work for cell in cells[name]}, what)

    folder.register(path, grid, check_entry)
    every_cell = list(itertools.chain(*cells.values()))
    for cell in every_cell:
        folder.set_damaged_aside(cell.folder)
    pieces = [piece for cell in every_cell for piece in _missing(cell)]
    missing, planned = sum(len(piece.runs) for piece in pieces), runs * len(every_cell)
    if progress and (missing < planned or any(piece.progress_file.exists() for piece in pieces)):
        finished = f"{planned - missing} of {planned} run(s) finished"
        print(f"study: resuming {shown(path)}, with {finished}", file=sys.stderr)
    for is_python in (False, True):
        if own := [piece for piece in pieces if bool(piece.work.task.python) == is_python]:
            Scheduler(path, as_key(seed), deadline, keep_points).compute(own, own[0].crew.threads, progress)
    if keep_points and any(folder.lacks_points(cell.folder) for cell in every_cell):
        message = f"runs that {path} had finished without keep_points have no points; their x is NaN"
        warnings.warn(message, stacklevel=2)
    done = load_study(path)
    if failing := [f"{cell.algorithm} on {cell.problem}" for cell in done.cells if np.any(cell.failure_rate)]:
        message = f"the means of {', '.join(failing)} leave out evaluations that failed"
        warnings.warn(f"{message}; each cell's failure_rate says how many", stacklevel=2)
    for cell in every_cell:
        cell.work.task.warn_of_jac(cell.work.plan, folder.has_refused_jac(done, cell.folder))
    failures = Failures(*np.concatenate([cell.failures for cell in done.cells], axis=1))
    warn_of_failures(failures, "Each cell's `failures` counts its own, and its `traceback` shows the first.")
    return done


def _problem_identity(task: Task, setup: Setup) -> Identity:
    protocol = {"max_evals": int(setup.budget), "checkpoints": list(task.problem.protocol.checkpoints)}
    return task.identity() | protocol | ({} if setup.x0 is None else {"x0": entry(setup.x0)})


def _dtype_of(tasks: Collection[Task], saved: Json) -> str:
    """That of the compiled problems. Each in plain Python has its own, so they settle it only at first."""
    if compiled := [task for task in tasks if task.python is None]:
        return compiled[0].problem.dtype.name
    return saved["settings"]["dtype"] if saved else next(iter(tasks)).problem.dtype.name


def _settings(goal: Goal, seed: int, dtype: str) -> Identity:
    settings: Identity = {"seed": seed, "count": goal.count, "dtype": dtype}
    ends = {"target": goal.target, "patience": goal.patience, "tol": goal.tol}
    settings |= {"maximize": True} if goal.maximize else {}
    return settings | {name: float(value) for name, value in ends.items() if value is not None}


def _labelled(algorithms: Any, saved: Mapping[str, Identity]) -> dict[str, Algorithm]:
    def label_of(algorithm: Algorithm) -> str:
        formerly = former_default(algorithm)
        carries_on = formerly and formerly.name in saved and algorithm.name not in saved
        return formerly.name if formerly and carries_on else algorithm.name

    if isinstance(algorithms, Mapping):
        pairs = [(str(label), as_algorithm(algorithm)) for label, algorithm in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str | Algorithm) else algorithms
        pairs = [("auto" if x == "auto" else label_of(as_algorithm(x)), as_algorithm(x)) for x in given]
    _check_distinct([label for label, _ in pairs], "algorithm", "give a mapping from labels to algorithms")
    return {label: method_that_made(saved.get(label, {}), algorithm) for label, algorithm in pairs}


def _keyed(problems: Any, x0: PyTree) -> dict[str, Problem]:
    given = [problems] if isinstance(problems, Problem) else list(problems)
    for problem in given:
        if not isinstance(problem, Problem) or not problem.name:
            raise ValueError(f"a study needs Problems with names, as from Problem(name=...); got {problem!r}")
        if problem.dtype != given[0].dtype:
            raise ValueError(f"the problems of a study must share a dtype, and {problem.name} differs")
    keys = [folder.problem_key(str(problem.name), problem.dim) for problem in given]
    _check_distinct(keys, "problem", "give each its own name")
    given = given if x0 is None else [with_keywords(each, None, Keywords(x0)) for each in given]
    return dict(zip(keys, given, strict=True))


def _check_distinct(names: list[str], kind: str, remedy: str) -> None:
    if not names:
        raise ValueError(f"a study needs at least one {kind}")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the {kind} {name} is listed twice; if they differ, {remedy}")


def _missing(cell: Piece) -> Iterator[Piece]:
    """The runs not yet saved: one a piece, or unbroken stretches where runs are vmapped together."""
    finished = folder.finished_runs(cell.folder)
    for is_finished, group in itertools.groupby(cell.runs, finished.__contains__):
        runs = list(group)
        spans = [(runs[0], runs[-1])] if cell.crew.is_together else [(run, run) for run in runs]
        if not is_finished:
            yield from (cell._replace(runs=range(first, last + 1)) for first, last in spans)
