"""Running a grid of algorithms, problems and seeds, in pieces that survive being killed."""

import contextlib
import itertools
import os
import sys
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxcc.cycle.algorithm import Algorithm, Setup, check_setup, needs_gradients
from jaxcc.cycle.cooperative import with_batch_size
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Task, python_mode, task_of
from jaxcc.engines.choice import choose_engine
from jaxcc.engines.resources import Hardware, check_memory, choose_batching, choose_hardware, cores
from jaxcc.engines.runs import fresh_starts
from jaxcc.engines.signals import handling_signals
from jaxcc.engines.supervise import progress_bar, supervise
from jaxcc.problem.checks import is_x64, whole_number
from jaxcc.problem.problem import Problem
from jaxcc.recipes import as_algorithm
from jaxcc.storage import format1
from jaxcc.storage.identity import Identity, algorithm_identity, method_that_made
from jaxcc.studies import folder, locks
from jaxcc.studies.folder import Study, load_study

_LOG_SECONDS = 60


class _Piece(NamedTuple):
    algorithm: Algorithm
    task: Task
    engine: str
    setup: Setup
    folder: Path
    runs: range

    @property
    def work(self) -> int:
        return int(self.setup.budget) * len(self.runs)

    @property
    def lock_name(self) -> str:
        return format1.digest(self.folder.parent.name, self.folder.name, self.runs[0])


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
    workers: Any = 1,
    engine: str = "auto",
    batch_size: int | None = None,
) -> Study:
    """Run every algorithm on every problem, saving each finished piece in a folder.

    Call it again to carry on, or to add runs, algorithms or problems: only what is missing is computed.
    Several processes or hosts may work on one folder at once. Each cell holds the same runs that
    `minimize` makes with this `seed` and `runs`.

    Args:
        algorithms: Names or `Algorithm`s, or a mapping from the labels that you want to either.
        problems: `Problem`s, each with a name. One name may come in several sizes.
        out: The study's folder.
        runs: The number of runs in each cell.
        max_evals: The budget of a run. The default is each problem's own.
        count: As in `minimize`.
        seed: A whole number.
        progress: Show progress and the time left on standard error.
        batching: As in `minimize`.
        jit: As in `minimize`.
        vectorized: As in `minimize`.
        workers: As in `minimize`.
        engine: As in `minimize`.
        batch_size: As in `minimize`.

    Example:
        >>> problems = [jaxcc.suites.cec2008(1, dim=10)]
        >>> done = jaxcc.study({"mine": jaxcc.decc()}, problems, runs=2, max_evals=1000, out="second")
        >>> done.cells[0].nfev.tolist()
        [1000, 1000]
    """
    path, keyed = Path(out), _keyed(problems)
    saved = folder.read_manifest(path)["algorithms"] if (path / folder.MANIFEST).exists() else {}
    labelled = {
        label: method_that_made(saved.get(label, {}), with_batch_size(each, batch_size))
        for label, each in _labelled(algorithms, saved).items()
    }
    runs, seed = whole_number("runs", runs, 1, folder.MOST_RUNS), whole_number("seed", seed, 0, 2**64 - 1)
    python, batching = python_mode(jit, vectorized, workers), choose_batching(batching, jax.local_devices())
    together = batching == "vmap" and jit
    hardware = choose_hardware(jax.local_devices() if together else jax.local_devices()[:1], runs, batching)
    # A Python objective may not be safe to call from two threads.
    threads = min(cores(), runs * len(labelled) * len(keyed)) if jit and not together else 1
    gradient = any(map(needs_gradients, labelled.values()))
    tasks = {key: task_of(problem, gradient, python) for key, problem in keyed.items()}
    cells, identities = [], {}
    for (key, task), (label, algorithm) in itertools.product(tasks.items(), labelled.items()):
        problem, at_once = task.problem, runs if together else threads
        budget = problem.protocol.max_evals if max_evals is None else max_evals
        setup = check_setup(algorithm, problem.lower, problem.upper, budget, count, None, False, None)
        check_memory(algorithm, setup, at_once, at_once, hardware.devices)
        chosen = choose_engine(engine, algorithm, task.objective, runs * int(setup.budget), hardware)
        cells.append(
            _Piece(algorithm, task, chosen, setup, folder.cell_folder(path, key, label), range(runs))
        )
        if key not in identities:
            protocol = {"max_evals": int(setup.budget), "checkpoints": list(problem.protocol.checkpoints)}
            identities[key] = task.identity() | protocol
    grid: dict[str, Any] = {
        "settings": {"seed": seed, "count": count, "dtype": cells[0].task.problem.dtype.name},
        "problems": identities,
        "algorithms": {label: algorithm_identity(algorithm) for label, algorithm in labelled.items()},
        "cells": {key: dict.fromkeys(labelled, runs) for key in keyed},
    }

    def check_format_1(kind: str, name: str, saved: Identity, what: str) -> None:
        if kind == "problems":
            tasks[name].check_format_1(saved, identities[name], {}, what)
        else:
            format1.check_same(saved, format1.algorithm_identity(labelled[name]), grid[kind][name], what)

    folder.register(path, grid, check_format_1)
    for cell in cells:
        folder.set_damaged_aside(cell.folder)
    pieces = [piece for cell in cells for piece in _missing(cell, together)]
    _Crew(path, as_key(seed), hardware).compute(pieces, threads, progress)
    return load_study(path)


def _labelled(algorithms: Any, saved: Collection[str]) -> dict[str, Algorithm]:
    def label_of(algorithm: Algorithm) -> str:
        formerly = algorithm._formerly
        carries_on = formerly and formerly.name in saved and algorithm.name not in saved
        return formerly.name if formerly and carries_on else algorithm.name

    if isinstance(algorithms, Mapping):
        pairs = [(str(label), as_algorithm(algorithm)) for label, algorithm in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str | Algorithm) else algorithms
        pairs = [
            ("auto" if entry == "auto" else label_of(as_algorithm(entry)), as_algorithm(entry))
            for entry in given
        ]
    _check_distinct([label for label, _ in pairs], "algorithm", "give a mapping from labels to algorithms")
    return dict(pairs)


def _keyed(problems: Any) -> dict[str, Problem]:
    given = [problems] if isinstance(problems, Problem) else list(problems)
    for problem in given:
        if not isinstance(problem, Problem) or not problem.name:
            raise ValueError(
                f"a study needs Problems with names, as in Problem(..., name='mine'); got {problem!r}"
            )
        if problem.dtype != given[0].dtype:
            raise ValueError(f"the problems of a study must share a dtype, and {problem.name} differs")
    keys = [folder.problem_key(str(problem.name), problem.dim) for problem in given]
    _check_distinct(keys, "problem", "give each its own name")
    return dict(zip(keys, given, strict=True))


def _check_distinct(names: list[str], kind: str, remedy: str) -> None:
    if not names:
        raise ValueError(f"a study needs at least one {kind}")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"the {kind} {name} is listed twice; if they differ, {remedy}")


def _missing(cell: _Piece, together: bool) -> Iterator[_Piece]:
    """The runs not yet saved: one a piece, or unbroken stretches where runs are vmapped together."""
    finished = folder.finished_runs(cell.folder)
    for is_finished, group in itertools.groupby(cell.runs, finished.__contains__):
        runs = list(group)
        spans = [(runs[0], runs[-1])] if together else [(run, run) for run in runs]
        if not is_finished:
            yield from (cell._replace(runs=range(first, last + 1)) for first, last in spans)


class _Crew:
    """Threads that take pieces which no other process holds."""

    def __init__(self, path: Path, key: jax.Array, hardware: Hardware) -> None:
        self._path, self._key, self._hardware = path, key, hardware
        self._x64 = is_x64()
        self._abandoned = threading.Event()

    def compute(self, pieces: list[_Piece], threads: int, progress: bool) -> None:
        from tqdm import tqdm

        total, done, announced = sum(piece.work for piece in pieces), 0, set()
        began = logged = time.monotonic()
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(
                progress_bar(progress, total, desc="study", unit="eval", unit_scale=True, smoothing=0)
            )
            stack.enter_context(handling_signals())
            pool = stack.enter_context(ThreadPoolExecutor(threads))
            stack.callback(self._abandoned.set)
            while pieces:
                futures, pieces = {pool.submit(self._try, piece): piece for piece in pieces}, []
                for future in as_completed(futures):
                    if not future.result():
                        pieces.append(futures[future])
                        continue
                    done += futures[future].work
                    bar.update(futures[future].work)
                    now = time.monotonic()
                    if progress and bar.disable and (now - logged > _LOG_SECONDS or done == total):
                        logged, left = now, tqdm.format_interval((now - began) * (total - done) / done)
                        print(f"study: {done / total:.0%} done, {left} left", file=sys.stderr, flush=True)
                if pieces:  # Others hold them. They will finish them, or die and let go.
                    if pieces[0].lock_name not in announced:
                        announced.add(pieces[0].lock_name)
                        locks.announce_wait(self._path, pieces[0].lock_name)
                    time.sleep(1)

    def _try(self, piece: _Piece) -> bool:
        """Whether the piece is now saved."""
        if self._abandoned.is_set():
            return False
        with locks.claim(self._path, piece.lock_name) as is_ours, jax.enable_x64(self._x64):
            return is_ours and (set(piece.runs) <= folder.finished_runs(piece.folder) or self._run(piece))

    def _run(self, piece: _Piece) -> bool:
        began, hardware = (
            time.monotonic(),
            self._hardware._replace(devices=self._hardware.devices[: len(piece.runs)]),
        )
        starts = fresh_starts(piece.algorithm, self._key, piece.setup, piece.runs[0])
        with contextlib.ExitStack() as stack:
            runs = piece.task.runs(stack, piece.engine, piece.algorithm, starts, len(piece.runs), hardware)
            results = supervise(runs, abandoned=self._abandoned.is_set)
        if self._abandoned.is_set():
            return False
        where = folder.environment(hardware.devices[0], hardware.batching, piece.engine)
        folder.write_piece(piece.folder, piece.runs, results, time.monotonic() - began, where)
        return True
