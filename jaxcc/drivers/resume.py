"""Where the runs of `minimize` start: afresh, or from its checkpoint."""

import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.setup import Setup
from jaxcc.drivers.task import Task
from jaxcc.engines.hardware import Hardware, spans_hosts
from jaxcc.engines.runs import Starts, fresh_starts
from jaxcc.storage import checkpoint, first_portfolio, format1
from jaxcc.storage.files import shown
from jaxcc.storage.identity import Identity, check_same, method_that_made


class Work(NamedTuple):
    algorithm: Algorithm
    starts: Starts
    engine: str
    save: Callable[[checkpoint.Snapshot], None] | None = None


class CheckpointFile:
    """The `checkpoint` of `minimize`, which may be None or may not exist yet."""

    def __init__(self, path: str | os.PathLike[str] | None, hardware: Hardware) -> None:
        # The objective may change the working directory.
        self._path, self._hardware = None if path is None else Path(path).absolute(), hardware
        self._saved = checkpoint.load(self._path) if self._path and self._path.exists() else None

    def method_for(self, algorithm: Algorithm) -> Algorithm:
        return method_that_made(self._saved.header["identity"], algorithm) if self._saved else algorithm

    def work(
        self, task: Task, algorithm: Algorithm, setup: Setup, key: jax.Array, engine: str, announce: bool
    ) -> Work:
        work, path = Work(algorithm, fresh_starts(algorithm, key, setup), engine), self._path
        if path is None:
            return work
        identity = checkpoint.run_identity(algorithm, setup, key, self._hardware.runs) | task.identity()
        if self._saved:
            work = _resumed(self._saved, identity, task, work, setup)
            if announce:
                evaluations = checkpoint.evaluations_in(self._saved)
                print(f"Resuming from {shown(path)}, after {evaluations:,} evaluations.", file=sys.stderr)

        def save(snapshot: checkpoint.Snapshot) -> None:
            if not spans_hosts(self._hardware.devices) or jax.process_index() == 0:
                checkpoint.save(path, identity, work.algorithm, snapshot)

        return work._replace(save=save)


def _resumed(saved: checkpoint.Saved, identity: Identity, task: Task, wanted: Work, setup: Setup) -> Work:
    """Saved runs stay on their engine, since the two may round differently."""
    what, algorithm = f"the checkpoint {saved.path}", wanted.algorithm
    if saved.header["format"] == 1:
        x0 = None if setup.x0 is None else format1.digest(setup.x0)
        task.check_format_1(
            saved.header["identity"], identity, format1.algorithm_identity(algorithm) | {"x0": x0}, what
        )
    else:
        check_same(saved.header["identity"], identity, what)
    engine = saved.header.get("engine", "stepwise" if task.python else "fused")
    if wanted.engine != "auto":
        check_same({"engine": engine}, {"engine": wanted.engine}, what)
    algorithm = first_portfolio.with_leftovers(algorithm, saved.arrays)
    return Work(algorithm, functools.partial(checkpoint.restore, saved, algorithm, setup), engine)
