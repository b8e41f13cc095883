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
from jaxcc.problem.arrays import Vector
from jaxcc.problem.dtypes import is_x64
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling
from jaxcc.tracing.cost import is_costly
from jaxcc.tracing.objective import Objective, compiled_for


def _of_rows(objective: Objective, rows: Array, keys: Array | None = None) -> Array:
    return objective.of_rows(rows, keys)


def _with_slopes(objective: Objective, rows: Array) -> Array | None:
    return objective.sloped.of_rows(rows) if objective.sloped else None


def is_worth_spreading(objective: Objective) -> bool:
    """Whether a batch takes so long that handing out its pieces costs next to nothing."""
    program = objective.program
    # A callback is the user's Python, which may not be safe to call from two threads.
    return program is not None and not program.callbacks and is_costly(program)


def _places_for(objective: Objective, devices: list[jax.Device]) -> list[jax.Device]:
    """Where each piece of a batch goes: to each device, or to each thread of one CPU."""
    if not is_worth_spreading(objective):
        return devices[:1]
    is_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    return devices * cores() if is_one_cpu else devices


@contextlib.contextmanager
def compiled_evaluator(
    objective: Objective, devices: list[jax.Device], noisy: bool, usual_sizes: tuple[int, ...] = ()
) -> Iterator[Evaluator]:
    """A costly objective gets each batch in pieces.

    Each size of batch is compiled, so a rare one is padded to the next of `usual_sizes`, which ascend.
    """
    function = compiled_for(objective, _of_rows, maps=SMALL_MAPS)
    sloped: Any = objective.sloped and compiled_for(objective, _with_slopes, maps=SMALL_MAPS)
    x64 = is_x64()  # Other threads do not inherit it.
    leaves = jax.tree.leaves(objective)
    places = _places_for(objective, devices)
    data = {device: jax.device_put(leaves, device) for device in places}
    compiled: set[tuple[jax.Device | None, int]] = set()  # By device and number of points.

    def inputs(points: np.ndarray, run: Receiver) -> tuple[np.ndarray, ...]:
        if noisy:
            return points, run.keys(len(points))
        size = next((size for size in usual_sizes if size >= len(points)), len(points))
        if size == len(points) or objective.calls_back:  # Python would see the padding.
            return (points,)
        return (points[np.arange(size) % len(points)],)

    def compile_for(device: jax.Device | None, leaves: list[Array], arrays: tuple[Vector, ...]) -> None:
        """The call would do this too, but on the search's clock."""
        if (device, len(arrays[0])) not in compiled:
            compiled.add((device, len(arrays[0])))
            with compiling():
                function.lower(leaves, *arrays).compile()

    def in_one_piece(points: np.ndarray, run: Receiver) -> None:
        if run.wants_slopes:
            return run.tell(np.asarray(sloped(leaves, points)))
        arrays = inputs(points, run)
        compile_for(None, leaves, arrays)
        run.tell(np.asarray(function(leaves, *arrays))[: len(points)])

    def evaluate_on(device: jax.Device, arrays: tuple[Array, ...]) -> np.ndarray:
        with jax.enable_x64(x64):
            return np.asarray(function(data[device], *arrays))

    def in_pieces(points: np.ndarray, run: Receiver) -> None:
        if run.wants_slopes:
            return in_one_piece(points, run)
        used = places[: len(points)]
        pieces = zip(*(np.array_split(array, len(used)) for array in inputs(points, run)), strict=True)
        placed = list(map(jax.device_put, pieces, used))
        for device, arrays in zip(used, placed, strict=True):
            compile_for(device, data[device], arrays)
        run.tell(np.concatenate(list(pool.map(evaluate_on, used, placed)))[: len(points)])

    if places == jax.local_devices()[:1]:
        yield in_one_piece
        return
    with ThreadPoolExecutor(len(places)) as pool:
        yield in_pieces
