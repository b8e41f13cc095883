"""The checkpoint of a call of `minimize`: carrying on from what it holds, and saving to it."""

import functools
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
from jax import Array

from jaxcc.cycle.ranking import best_value
from jaxcc.drivers.task import Work
from jaxcc.engines.hardware import Hardware, spans_hosts
from jaxcc.engines.record import holds_record
from jaxcc.engines.supervise import Save
from jaxcc.storage import checkpoint as checkpoints
from jaxcc.storage import format1
from jaxcc.storage.checkpoint import Saved
from jaxcc.storage.identity import Identity, check_same, proves_same_objective
from jaxcc.system.files import shown


class CheckpointFile(NamedTuple):
    path: Path | None  # None if the user wants no checkpoint.
    saved: Saved | None  # What it held at the call.

    @classmethod
    def at(cls, given: str | os.PathLike[str] | None) -> "CheckpointFile":
        path = None if given is None else Path(given).absolute()  # The objective may change directory.
        return cls(path, checkpoints.load(path) if path and path.exists() else None)

    @property
    def identity(self) -> Identity:
        """Of the saved work. It is empty if there is none."""
        return self.saved.header["identity"] if self.saved else {}

    def keeps_evaluations(self, is_asked: bool) -> bool:
        """A saved record is carried on in any case, since the next save would lose it."""
        if self.saved is None:
            return is_asked
        has_record = holds_record(self.saved.arrays, "calls.0.")
        if is_asked and not has_record:
            fault = f"the checkpoint {self.path} was made without keep_evaluations, so it lacks the points"
            raise ValueError(f"{fault}. Resume without it, or use another path")
        return has_record

    def joined(
        self, work: Work, key: Array, hardware: Hardware, engine: str, announce: bool
    ) -> tuple[Work, Save | None]:
        """The work, from where it was saved, and a function that saves it. `engine` is as the user asked."""
        if self.path is None:
            return work, None
        work = work.resumed(self.saved) if self.saved else work
        identity = checkpoints.run_identity(work.plan, work.setup, key, hardware.runs) | work.task.identity()
        if self.saved:
            _check_resumes(self.saved, identity, work, engine)
        if self.saved and announce:
            evaluations = checkpoints.evaluations_in(self.saved)
            print(
                f"Resuming from {shown(self.saved.path)}, after {evaluations:,} evaluations.", file=sys.stderr
            )
        if spans_hosts(hardware.devices) and jax.process_index() != 0:
            return work, lambda _: None  # Every host gathers the runs, and the first writes them.
        return work, functools.partial(checkpoints.save, self.path, identity, work.plan)


def _check_resumes(saved: Saved, identity: Identity, work: Work, engine: str) -> None:
    what = f"the checkpoint {saved.path}"
    as_saved = saved.header["identity"]
    if saved.header["format"] == 1:
        x0 = work.setup.x0
        others = format1.algorithm_identity(work.plan) | {"x0": None if x0 is None else format1.digest(x0)}
        work.task.check_format_1(as_saved, identity, others, what)
    else:
        check_same(as_saved, identity, what)
    if engine != "auto":
        check_same({"engine": work.engine}, {"engine": engine}, what)
    known = work.setup.known
    if known is not None and not _is_as_good(work, identity["runs"], float(known.value)):
        fault = f"evaluated has a better point than {what}, which cannot take it in"
        raise ValueError(f"{fault}. It is left as it is: use another path, or leave out evaluated")
    if not proves_same_objective(as_saved, identity):
        work.task.check_values(work.witness(), what)


def _is_as_good(work: Work, runs: int, value: float) -> bool:
    """Whether any saved run is. Its own points may have joined those that it was given."""

    def best_of(run: int) -> Array:
        state = work.so_far(run)
        return state.progress.best if state.search.ranking is None else best_value(state.search.ranking)

    return any(best_of(run) <= value for run in range(runs))
