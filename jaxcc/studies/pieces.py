"""A piece of a study, which is one run or several that run together, and the hardware that it gets."""

from pathlib import Path
from typing import NamedTuple

import jax

from jaxcc.drivers.task import Task, Work
from jaxcc.engines.hardware import Hardware, choose_batching, choose_hardware
from jaxcc.storage.format1 import digest
from jaxcc.studies.folder import piece_file
from jaxcc.system.resources import cores


class Crew(NamedTuple):
    """What computes the pieces of one kind of objective, compiled or in plain Python."""

    hardware: Hardware
    threads: int
    is_together: bool  # Whether a cell's runs advance together.

    @property
    def runs_at_once(self) -> int:
        return self.hardware.runs if self.is_together else self.threads


def crew_for(task: Task, devices: object, runs: int, batching: str, all_runs: int) -> Crew:
    if task.python:  # It may not be safe to call from two threads.
        return Crew(choose_hardware(devices, runs, batching, jit=False), threads=1, is_together=False)
    if devices is None:
        batching = choose_batching(batching, jax.local_devices())
        devices = jax.local_devices() if batching == "vmap" else jax.local_devices()[:1]
    hardware = choose_hardware(devices, runs, batching)
    is_together = hardware.batching == "vmap" or len(hardware.devices) > 1
    return Crew(hardware, threads=1 if is_together else min(cores(), all_runs), is_together=is_together)


class Piece(NamedTuple):
    work: Work
    folder: Path  # Of its cell.
    runs: range
    crew: Crew

    @property
    def evals(self) -> int:
        return int(self.work.setup.budget) * len(self.runs)

    @property
    def lock_name(self) -> str:
        return digest(self.folder.parent.name, self.folder.name, self.runs[0])

    @property
    def progress_file(self) -> Path:
        """A checkpoint, kept until the piece is finished, under a time limit or for a Python objective."""
        return piece_file(self.folder, self.runs).with_suffix(".npz")
