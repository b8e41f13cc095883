"""The values of a batch from a compiled objective, which is spread over idle hardware if it is costly."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcc.compiling.kept import SMALL_MAPS
from jaxcc.evaluation.protocol import Evaluator, Receiver
from jaxcc.problem.checks import is_x64
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.program import is_costly


def _of_rows(objective: Objective, rows: Array, keys: Array | None = None) -> Array:
    return objective.of_rows(rows, keys)


def _with_slopes(objective: Objective, rows: Array) -> Array | None:
    return objective.sloped.of_rows(rows) if objective.sloped else None


def is_worth_spreading(objective: Objective) -> bool:
    """Whether a batch takes so long that handing out its pieces costs next to nothing."""
    program = objective.program
    # A callback is the user's Python, which may not be safe to call from two threads.
    return program is not None and not program.callbacks and is_costly(program)


@contextlib.contextmanager
def compiled_evaluator(objective: Objective, devices: list[jax.Device], noisy: bool) -> Iterator[Evaluator]:
    """A costly objective gets each batch in pieces: one for each device, or for each thread of one CPU."""
    function: Any = compiled_for(objective, _of_rows, maps=SMALL_MAPS)
    sloped: Any = objective.sloped and compiled_for(objective, _with_slopes, maps=SMALL_MAPS)
    x64, leaves = is_x64(), jax.tree.leaves(objective)
    places = devices * cores() if len(devices) == 1 and devices[0].platform == "cpu" else devices
    places = places if is_worth_spreading(objective) else places[:1]
    data = {device: jax.device_put(leaves, device) for device in places}
    compiled: set[tuple[jax.Device | None, int]] = set()

    def inputs(points: np.ndarray, run: Receiver) -> tuple[np.ndarray, ...]:
        return (points, run.keys(len(points))) if noisy else (points,)

    def compile_for(device: jax.Device, leaves: list[object], arrays: tuple[Any, ...]) -> None:
        """The call would do this too, but on the search's clock."""
        if (device, len(arrays[0])) not in compiled:
            compiled.add((device, len(arrays[0])))
            with compiling():
                function.lower(leaves, *arrays).compile()

    def evaluate_on(device: jax.Device, arrays: tuple[Array, ...]) -> np.ndarray:
        with jax.enable_x64(x64):
            return np.asarray(function(data[device], *arrays))

    def spread(points: np.ndarray, run: Receiver) -> None:
        if run.wants_slopes:
            return in_one_piece(points, run)
        pieces = [np.array_split(array, min(len(places), len(points))) for array in inputs(points, run)]
        placed = list(zip(*(map(jax.device_put, each, places) for each in pieces), strict=True))
        for device, arrays in zip(places, placed, strict=False):
            compile_for(device, data[device], arrays)
        run.tell(np.concatenate(list(pool.map(evaluate_on, places, placed))))

    def in_one_piece(points: np.ndarray, run: Receiver) -> None:
        if run.wants_slopes:
            return run.tell(np.asarray(sloped(leaves, points)))
        arrays = inputs(points, run)
        compile_for(None, leaves, arrays)
        run.tell(np.asarray(function(leaves, *arrays)))

    if places == jax.local_devices()[:1]:
        yield in_one_piece
        return
    with ThreadPoolExecutor(len(places)) as pool:
        yield spread
