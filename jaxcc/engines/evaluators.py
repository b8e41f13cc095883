"""How the stepwise engine gets the values of a batch: from a compiled objective, or from plain Python."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcc.engines.stepper import Stepper
from jaxcc.engines.stepwise import Evaluator
from jaxcc.engines.stopwatch import compiling
from jaxcc.engines.workers import awaited, mapper_for
from jaxcc.problem.arrays import batch_values, one_number
from jaxcc.problem.checks import FEWEST_FLOATS, FLOAT64_ADVICE, is_x64
from jaxcc.problem.constraints import Constraints, host_values
from jaxcc.problem.cost import operations
from jaxcc.problem.objective import Objective, compiled_for
from jaxcc.problem.packing import Packing

_COSTLY = 100_000  # Operations a point.
_LARGEST = float(np.finfo(np.float32).max)


def _of_rows(objective: Objective, rows: Array, keys: Array | None = None) -> Array:
    return objective.of_columns(rows.T, keys)


def is_costly(objective: Objective) -> bool:
    """Whether a batch takes so long that handing out its pieces costs next to nothing."""
    program = objective.program
    # A callback is the user's Python, which may not be safe to call from two threads.
    return program is not None and not program.callbacks and operations(program.jaxpr) >= _COSTLY


@contextlib.contextmanager
def compiled_evaluator(
    objective: Objective, devices: list[Any], threads: int, noisy: bool = False
) -> Iterator[Evaluator]:
    """A costly objective gets each batch in pieces: one for each device, or for each thread of one CPU."""
    function: Any = compiled_for(objective, _of_rows)
    x64 = is_x64()
    places = devices * threads if len(devices) == 1 and devices[0].platform == "cpu" else devices
    places = places if is_costly(objective) else places[:1]
    data = {device: jax.device_put(jax.tree.leaves(objective), device) for device in places}

    compiled: set[tuple[Any, int]] = set()

    def inputs(points: np.ndarray, run: Stepper) -> tuple[np.ndarray, ...]:
        return (points, run.keys(len(points))) if noisy else (points,)

    def compile_for(device: Any, leaves: list[Any], arrays: tuple[Any, ...]) -> None:
        """The call would do this too, but on the search's clock."""
        if (device, len(arrays[0])) not in compiled:
            compiled.add((device, len(arrays[0])))
            with compiling():
                function.lower(leaves, *arrays).compile()

    def evaluate_on(device: Any, arrays: tuple[Array, ...]) -> np.ndarray:
        with jax.enable_x64(x64):
            return np.asarray(function(data[device], *arrays))

    def spread(points: np.ndarray, run: Stepper) -> None:
        pieces = [np.array_split(array, min(len(places), len(points))) for array in inputs(points, run)]
        placed = list(zip(*(map(jax.device_put, each, places) for each in pieces), strict=True))
        for device, arrays in zip(places, placed, strict=False):
            compile_for(device, data[device], arrays)
        run.tell(np.concatenate(list(pool.map(evaluate_on, places, placed))))

    def in_one_piece(points: np.ndarray, run: Stepper) -> None:
        arrays = inputs(points, run)
        compile_for(None, leaves, arrays)
        run.tell(np.asarray(function(leaves, *arrays)))

    if places == jax.local_devices()[:1]:
        leaves = jax.tree.leaves(objective)
        yield in_one_piece
        return
    with ThreadPoolExecutor(len(places)) as pool:
        yield spread


class Float32Watch:
    """Warns, once, if float32 cannot hold the values of a Python objective."""

    def __init__(self, active: bool, sign: float) -> None:
        self._active, self._sign, self._is_first = active, sign, True

    def see(self, values: np.ndarray) -> None:
        if not self._active or (not self._is_first and np.vdot(values, values) < _LARGEST**2):
            return
        limits, best = np.finfo(np.float32), np.fmin.reduce(self._sign * values)
        # A huge penalty may overflow with no harm, in a batch of its own too.
        lost = best < -_LARGEST and np.isfinite(best)
        # Every search ends among equal values, so only the first population shows a loss of resolution.
        if self._is_first and len(finite := values[np.isfinite(values)]) > 1:
            spacing = max(np.abs(finite).max() * float(limits.eps) / 2, float(limits.tiny))
            lost |= best > _LARGEST or 0 < np.ptp(finite) < FEWEST_FLOATS * spacing
            self._is_first = False
        if lost:
            self._active = False
            message = (
                f"float32, the default, cannot tell apart the objective's values near {self._sign * best:.6g}"
            )
            warnings.warn(f"{message}; {FLOAT64_ADVICE}", RuntimeWarning, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class _Call:
    """The objective with its arguments, in a form that can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> float:
        return one_number(self.fun(x, *self.args))


@contextlib.contextmanager
def python_evaluator(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    packing: Packing | None,
    vectorized: bool,
    workers: Any,
    watch: Float32Watch,
    constraints: Constraints = (),
) -> Iterator[Evaluator]:
    unpack = packing.unpack if packing else lambda points: points
    if vectorized and workers != 1:
        raise ValueError("give vectorized or workers, not both: a vectorized objective gets the whole batch")

    def all_at_once(points: np.ndarray, tell: Callable[[np.ndarray], None]) -> None:
        values = batch_values(fun(unpack(points), *args), len(points))
        watch.see(values)
        tell(values)

    def one_by_one(points: np.ndarray, tell: Callable[[np.ndarray], None]) -> None:
        values: list[float] = []
        try:
            for reply in mapper([unpack(point) for point in points]):
                values.append(awaited(reply))
        except BaseException:
            tell(np.array(values, float))
            raise
        checked = batch_values(values, len(points))
        watch.see(checked)
        tell(checked)

    def plain(points: np.ndarray, run: Stepper) -> None:
        evaluate(points, run.tell)

    def constrained(points: np.ndarray, run: Stepper) -> None:
        rows = host_values(constraints, points, packing)  # First, for the objective may change the points.
        evaluate(points, lambda values: run.tell(np.column_stack([values, rows[: len(values)]])))

    evaluate = all_at_once if vectorized else one_by_one
    with mapper_for(workers, _Call(fun, args)) as mapper:
        yield constrained if constraints else plain


def in_users_mode(evaluate: Evaluator, x64: bool) -> Evaluator:
    """A float64 search turns on JAX's 64-bit mode for itself. The objective stays in the user's mode."""

    def evaluate_in_mode(points: np.ndarray, run: Stepper) -> None:
        with jax.enable_x64(x64):
            evaluate(points, run)

    return evaluate if x64 == is_x64() else evaluate_in_mode
