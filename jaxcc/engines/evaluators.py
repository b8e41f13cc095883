"""How the stepwise engine gets the values of a batch: from a compiled objective, or from plain Python."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcc.engines.calls import Answer, Call, Remote, can_pickle, shares_state
from jaxcc.engines.stepper import Stepper
from jaxcc.engines.stepwise import Evaluator
from jaxcc.engines.stopwatch import compiling
from jaxcc.engines.workers import awaited, mapper_for, needs_pickle
from jaxcc.problem.arrays import batch_values
from jaxcc.problem.checks import FEWEST_FLOATS, FLOAT64_ADVICE, is_x64
from jaxcc.problem.constraints import function_values, functions_of, host_values
from jaxcc.problem.cost import operations
from jaxcc.problem.objective import Objective, compiled_for
from jaxcc.problem.problem import Problem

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
class Python:
    """How an objective that JAX does not trace is called."""

    vectorized: bool
    workers: Any
    x64: bool = dataclasses.field(default_factory=is_x64)  # The user's mode.


def _for_workers(call: Call, python: Python) -> Call:
    """Constraints that cannot be sent, such as lambdas, are called in this process instead."""
    alone = dataclasses.replace(call, constraints=())
    if not call.constraints or not needs_pickle(python.workers) or can_pickle(call) or not can_pickle(alone):
        return call
    if shares_state(call):
        warnings.warn(
            "a constraint cannot be sent to the workers, so it does not see what the objective stores there. "
            "If it should, define it with def at the top level of a module, or as a method",
            RuntimeWarning,
            stacklevel=2,
        )
    return alone


@contextlib.contextmanager
def python_evaluator(
    problem: Problem, fun: Callable[..., Any], args: tuple[Any, ...], python: Python, watch: Float32Watch
) -> Iterator[Evaluator]:
    constraints, packing = problem._constraints, problem._packing
    if python.vectorized and python.workers != 1:
        raise ValueError("give vectorized or workers, not both: a vectorized objective gets the whole batch")

    def all_at_once(points: np.ndarray) -> Iterable[Any]:
        own = points.copy() if constraints else points  # The objective may change them.
        return batch_values(fun(packing.unpack(own) if packing else own, *args), len(points))

    def one_by_one(points: np.ndarray) -> Iterable[Any]:
        return mapper(list(points.copy() if constraints else points))

    def evaluate(points: np.ndarray, run: Stepper) -> None:
        replies = all_at_once(points) if python.vectorized else one_by_one(points)
        if isinstance(replies, np.ndarray) and python.vectorized and not constraints:
            watch.see(replies)
            return run.tell(replies)
        values: list[float] = []
        rows: list[np.ndarray] = []
        try:
            for reply in replies:
                answer = awaited(reply)
                if constraints and not isinstance(answer, Answer):
                    answer = Answer(answer, function_values(constraints, points[len(values)], packing))
                values.append(answer.value if constraints else answer)
                rows += answer[1:] if constraints else ()
            watch.see(batch_values(values, len(points)))
        finally:  # Whatever stops the batch, the values so far are kept.
            if 0 < len(values) <= len(points):
                others = [host_values(constraints, points[: len(rows)], rows)] if constraints else []
                run.tell(np.column_stack([values, *others]) if others else np.array(values, float))

    call: Any = Call(fun, args, packing, constraints if functions_of(constraints) else ())
    if python.workers != 1:
        call = Remote.of(_for_workers(call, python), python.x64, problem._traits.noisy)
    with mapper_for(python.workers, call, python.x64) as mapper:
        yield in_users_mode(evaluate, python.x64)


def in_users_mode(evaluate: Evaluator, x64: bool) -> Evaluator:
    """A float64 search turns on JAX's 64-bit mode for itself. The objective stays in the user's mode."""

    def evaluate_in_mode(points: np.ndarray, run: Stepper) -> None:
        with jax.enable_x64(x64):
            evaluate(points, run)

    return evaluate if x64 == is_x64() else evaluate_in_mode
