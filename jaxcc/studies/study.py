"""Running a grid of algorithms, problems and seeds, in pieces that survive being killed."""

import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.options import on_device
from jaxcc.cycle.setup import Goal
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Task, Work, python_mode
from jaxcc.engines.hardware import choose_batching, choose_engine, choose_hardware
from jaxcc.engines.memory import check_memory
from jaxcc.engines.supervise import deadline_in
from jaxcc.methods.algorithm import Algorithm, bind, prepare
from jaxcc.methods.recipes import as_algorithm
from jaxcc.parts.stage import Shape
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.checks import whole_number
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, description_of, with_keywords
from jaxcc.results.result import Failures, warn_of_failures
from jaxcc.storage import format1
from jaxcc.storage.checkpoint import former_default, method_that_made
from jaxcc.storage.identity import Identity, algorithm_identity, entry
from jaxcc.studies import folder
from jaxcc.studies.folder import Study, load_study
from jaxcc.studies.scheduler import Piece, Scheduler
from jaxcc.system.files import Json, shown
from jaxcc.system.resources import cores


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
    jit: bool = True,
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
    saved = folder.read_manifest(path)["algorithms"] if (path / folder.MANIFEST).exists() else {}
    labelled = _labelled(algorithms, saved)
    runs, seed = whole_number("runs", runs, 1, folder.MOST_RUNS), whole_number("seed", seed, 0, 2**64 - 1)
    python = python_mode(jit, vectorized, workers, eval_timeout, on_error)
    if jit and devices is None:
        batching = choose_batching(batching, jax.local_devices())
        devices = jax.local_devices() if batching == "vmap" else jax.local_devices()[:1]
    hardware = choose_hardware(devices, runs, batching, jit)
    together = jit and (hardware.batching == "vmap" or len(hardware.devices) > 1)
    # A Python objective may not be safe to call from two threads.
    threads = min(cores(), runs * len(labelled) * len(keyed)) if jit and not together else 1
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    # A study knows an algorithm apart from any problem.
    plans = {label: bind(each, Shape(1, each.members, batch_size)) for label, each in labelled.items()}
    gradient = any(plan.needs_gradients for plan in plans.values())
    tasks = {key: Task.of(problem, gradient, python) for key, problem in keyed.items()}
    goal, cells, identities = Goal(max_evals, count, maximize, target, patience, tol), [], {}
    for (key, task), (label, algorithm) in itertools.product(tasks.items(), labelled.items()):
        problem, at_once = task.problem, runs if together else threads
        plan, setup = prepare(algorithm, description_of(problem), goal.on(problem), batch_size)
        check_memory(plan, setup, task.objective, hardware._replace(runs=at_once))
        budget = int(setup.budget)
        chosen = choose_engine(engine, plan, task.objective, runs * budget, hardware, time_limit or math.inf)
        work = Work.of(task, plan, setup, chosen, as_key(seed), runs)
        cells.append(Piece(work, folder.cell_folder(path, key, label), range(runs)))
        if key not in identities:
            protocol = {"max_evals": budget, "checkpoints": list(problem.protocol.checkpoints)}
            start = {} if setup.x0 is None else {"x0": entry(setup.x0)}
            identities[key] = task.identity() | protocol | start
    settings: Identity = {"seed": seed, "count": count, "dtype": problem.dtype.name}
    ends = {"target": target, "patience": patience, "tol": tol}
    settings |= {"maximize": True} if maximize else {}
    settings |= {name: float(value) for name, value in ends.items() if value is not None}
    grid: Json = {"settings": settings, "problems": identities}
    grid["algorithms"] = {label: algorithm_identity(plan) for label, plan in plans.items()}
    grid["cells"] = {key: dict.fromkeys(labelled, runs) for key in keyed}

    def check_format_1(kind: str, name: str, saved: Identity, what: str) -> None:
        if kind == "problems":
            tasks[name].check_format_1(saved, identities[name], {}, what)
        else:
            format1.check_same(saved, format1.algorithm_identity(plans[name]), grid[kind][name], what)

    folder.register(path, grid, check_format_1)
    for cell in cells:
        folder.set_damaged_aside(cell.folder)
    pieces = [piece for cell in cells for piece in _missing(cell, together)]
    missing, planned = sum(len(piece.runs) for piece in pieces), runs * len(cells)
    if progress and (missing < planned or any(piece.progress_file.exists() for piece in pieces)):
        finished = f"{planned - missing} of {planned} run(s) finished"
        print(f"study: resuming {shown(path)}, with {finished}", file=sys.stderr)
    with on_device(hardware.default_device(jit)):
        Scheduler(path, as_key(seed), hardware, deadline, keep_points).compute(pieces, threads, progress)
    if keep_points and any(folder.lacks_points(cell.folder) for cell in cells):
        message = f"runs that {path} had finished without keep_points have no points; their x is NaN"
        warnings.warn(message, stacklevel=2)
    done = load_study(path)
    if failing := [f"{cell.algorithm} on {cell.problem}" for cell in done.cells if np.any(cell.failure_rate)]:
        message = f"the means of {', '.join(failing)} leave out evaluations that failed"
        warnings.warn(f"{message}; each cell's failure_rate says how many", stacklevel=2)
    failures = Failures(*np.concatenate([cell.failures for cell in done.cells], axis=1))
    warn_of_failures(failures, "Each cell's `failures` counts its own, and its `traceback` shows the first.")
    return done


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


def _missing(cell: Piece, together: bool) -> Iterator[Piece]:
    """The runs not yet saved: one a piece, or unbroken stretches where runs are vmapped together."""
    finished = folder.finished_runs(cell.folder)
    for is_finished, group in itertools.groupby(cell.runs, finished.__contains__):
        runs = list(group)
        spans = [(runs[0], runs[-1])] if together else [(run, run) for run in runs]
        if not is_finished:
            yield from (cell._replace(runs=range(first, last + 1)) for first, last in spans)
