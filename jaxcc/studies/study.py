"""Running a grid of algorithms, problems and seeds, in pieces that survive being killed."""

import contextlib
import itertools
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxcc.cycle.algorithm import Algorithm, Setup, check_setup, start
from jaxcc.cycle.state import State
from jaxcc.drivers.run import as_key
from jaxcc.engines.fleets import compiled_fleet
from jaxcc.engines.resources import check_memory, choose_batching, choose_devices, cores
from jaxcc.engines.supervise import progress_bar, supervise
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, for_search
from jaxcc.recipes import as_algorithm
from jaxcc.storage.identity import algorithm_identity, digest, problem_identity
from jaxcc.studies import folder
from jaxcc.studies.folder import Study, load_study

_LOG_SECONDS = 60


class _Piece(NamedTuple):
    algorithm: Algorithm
    problem: Problem
    setup: Setup
    folder: Path
    runs: range

    @property
    def work(self) -> int:
        return int(self.setup.budget) * len(self.runs)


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
) -> Study:
    """Run every algorithm on every problem, saving each finished piece in a folder.

    Call it again to carry on, or to add runs, algorithms or problems: only what is missing is computed.
    Several processes or hosts may work on one folder at once. Run r is run r of `minimize` with this seed.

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

    Example:
        >>> problems = [jaxcc.suites.cec2008(1, dim=10)]
        >>> done = jaxcc.study({"mine": jaxcc.decc()}, problems, runs=2, max_evals=1000, out="second")
        >>> done.cells[0].nfev.tolist()
        [1000, 1000]
    """
    path, labelled, keyed = Path(out), _labelled(algorithms), _keyed(problems)
    runs, seed = whole_number("runs", runs), whole_number("seed", seed, 0, 2**64 - 1)
    batching = choose_batching(batching, jax.local_devices())
    together = batching == "vmap"
    devices = choose_devices(jax.local_devices(), runs if together else 1)
    at_once = runs if together else min(cores(), runs * len(labelled) * len(keyed))
    cells, identities = [], {}
    for (key, problem), (label, algorithm) in itertools.product(keyed.items(), labelled.items()):
        budget = problem.protocol.max_evals if max_evals is None else max_evals
        setup = check_setup(algorithm, problem.lower, problem.upper, budget, count, None, False, None)
        check_memory(algorithm, setup, at_once, at_once, devices)
        cells.append(_Piece(algorithm, problem, setup, folder.cell_folder(path, key, label), range(runs)))
        if key not in identities:
            protocol = {"max_evals": int(setup.budget), "checkpoints": list(problem.protocol.checkpoints)}
            identities[key] = problem_identity(problem) | protocol
    grid = {
        "settings": {"seed": seed, "count": count, "dtype": cells[0].problem.dtype.name},
        "problems": identities,
        "algorithms": {label: algorithm_identity(algorithm) for label, algorithm in labelled.items()},
        "cells": {key: dict.fromkeys(labelled, runs) for key in keyed},
    }
    folder.register(path, grid)
    pieces = [piece for cell in cells for piece in _missing(cell, together)]
    _Crew(path, as_key(seed), devices, batching).compute(pieces, 1 if together else at_once, progress)
    return load_study(path)


def _labelled(algorithms: Any) -> dict[str, Algorithm]:
    if isinstance(algorithms, Mapping):
        pairs = [(str(label), as_algorithm(algorithm)) for label, algorithm in algorithms.items()]
    else:
        given = [algorithms] if isinstance(algorithms, str | Algorithm) else algorithms
        pairs = [
            ("auto" if entry == "auto" else as_algorithm(entry).name, as_algorithm(entry)) for entry in given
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

    def __init__(self, path: Path, key: jax.Array, devices: list[Any], batching: str) -> None:
        self._path, self._key, self._devices, self._batching = path, key, devices, batching
        self._x64 = jnp.result_type(float) == np.float64
        self._abandoned = threading.Event()

    def compute(self, pieces: list[_Piece], threads: int, progress: bool) -> None:
        total, done = sum(piece.work for piece in pieces), 0
        began = logged = time.monotonic()
        with contextlib.ExitStack() as stack:
            bar = stack.enter_context(
                progress_bar(progress, total, desc="study", unit="eval", unit_scale=True, smoothing=0)
            )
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
                if pieces:
                    time.sleep(1)  # Others hold them. They will finish them, or die and let go.

    def _try(self, piece: _Piece) -> bool:
        """Whether the piece is now saved."""
        if self._abandoned.is_set():
            return False
        name = digest(piece.folder.parent.name, piece.folder.name, piece.runs[0])
        try:
            claim = folder.lock(self._path, name).acquire(blocking=False)
        except filelock.Timeout:
            return False
        with claim, jax.enable_x64(self._x64):
            return set(piece.runs) <= folder.finished_runs(piece.folder) or self._run(piece)

    def _run(self, piece: _Piece) -> bool:
        def state_of(row: int) -> State:
            return start(piece.algorithm, jax.random.fold_in(self._key, piece.runs[row]), piece.setup)

        began, devices = time.monotonic(), self._devices[: len(piece.runs)]
        problem = for_search(piece.problem)
        fleet = compiled_fleet(piece.algorithm, state_of, len(piece.runs), problem, devices, self._batching)
        results = supervise(fleet, abandoned=self._abandoned.is_set)
        if self._abandoned.is_set():
            return False
        where = folder.environment(devices[0], self._batching)
        folder.write_piece(piece.folder, piece.runs, results, time.monotonic() - began, where)
        return True
