"""Objectives that JAX cannot trace: evaluated in Python, one batch at a time."""

import contextlib
import dataclasses
import functools
import multiprocessing
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.state import State
from jaxcc.engines import stepwise
from jaxcc.engines.bundle import Bundle, bundled, unbundled, with_changes
from jaxcc.engines.fleets import SeparateRuns
from jaxcc.engines.resources import cores
from jaxcc.problem.checks import whole_number
from jaxcc.problem.packing import Packing
from jaxcc.problem.problem import check_one_number

Evaluator = Callable[[np.ndarray], Any]
_bundled, _unbundled = jax.jit(bundled), jax.jit(unbundled)


class Turn:
    """A run that stands before its next batch. It never changes: `tell` gives the next turn."""

    def __init__(self, algorithm: Algorithm, bundle: Bundle, position: jax.Array) -> None:
        self._algorithm, self._bundle = algorithm, bundle
        stage, move, width, self.cycles = position.tolist()
        self._place, self.done = (stage, move, width), stage < 0

    @classmethod
    def of(cls, algorithm: Algorithm, state: State) -> "Turn":
        return cls(algorithm, *stepwise.settle(algorithm, _bundled(state)))

    @property
    def state(self) -> State:
        return _unbundled(self._bundle)

    @functools.cached_property
    def _asked(self) -> tuple[Bundle, jax.Array]:
        return stepwise.ask(self._algorithm, self._place, self._bundle)

    def ask(self) -> np.ndarray:
        """A copy of the points, which the caller is free to change."""
        return np.array(self._asked[1])

    def tell(self, values: Any) -> "Turn":
        proposal, points = self._asked
        checked = _batch_values(values, len(points), points.dtype)
        changed, position = stepwise.tell(self._algorithm, self._place, self._bundle, proposal, checked)
        told = Turn(self._algorithm, with_changes(self._bundle, changed), position)
        # So far, done only means that the stage has no more to ask.
        return Turn(self._algorithm, *stepwise.settle(self._algorithm, told._bundle)) if told.done else told


def _batch_values(values: Any, count: int, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(list(values) if isinstance(values, Iterator) else values)
    if array.shape not in ((count,), (count, 1)):
        got = "None" if values is None else f"shape {array.shape}"
        raise ValueError(f"expected {count} values, one for each row of points; got {got}")
    if array.dtype.kind not in "fiub":
        for value in array.ravel().tolist():
            check_one_number(value)
    with np.errstate(over="ignore"):
        return array.reshape(count).astype(dtype)


class HostRuns(SeparateRuns):
    def __init__(self, algorithm: Algorithm, states: list[State], evaluate: Evaluator) -> None:
        self._turns, self._evaluate = [Turn.of(algorithm, state) for state in states], evaluate
        super().__init__(algorithm, [turn.state for turn in self._turns])

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        for number, turn in enumerate(self._turns):
            evaluated, first_cycle = 0, turn.cycles
            try:
                while not turn.done and evaluated < evals and turn.cycles - first_cycle < cycles:
                    points = turn.ask()
                    evaluated += len(points)
                    turn = turn.tell(self._evaluate(points))
            finally:
                self._turns[number], self._states[number] = turn, turn.state


@dataclasses.dataclass(frozen=True)
class _Call:
    """The objective with its arguments, in a form that can be sent to another process."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return self.fun(x, *self.args)


def _one_number(value: Any) -> float:
    if hasattr(value, "result") and hasattr(value, "done"):  # Dask's map returns futures.
        value = value.result()
    if not isinstance(value, float | np.floating):
        check_one_number(value)
        value = np.ravel(value)[0]
    return float(value)


@contextlib.contextmanager
def _mapper(workers: Any, call: _Call) -> Iterator[Callable[..., Any]]:
    if callable(workers) or hasattr(workers, "map"):
        yield workers if callable(workers) else workers.map
        return
    count = cores() if workers == -1 else whole_number("workers", workers)
    if count == 1:
        yield lambda call, points: [call(point) for point in points]  # map would swallow a StopIteration.
        return
    try:
        pickle.dumps(call)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"worker processes need an objective defined at the top level of a module ({error}); "
            "or pass workers=ThreadPoolExecutor().map"
        ) from None
    # Forking a process in which JAX has started its threads can hang, so workers start afresh.
    pool = ProcessPoolExecutor(
        count,
        multiprocessing.get_context("spawn"),
        initializer=_match_precision,
        initargs=(jax.numpy.result_type(float) == np.float64,),
    )
    try:
        yield pool.map
    except BrokenProcessPool as error:
        error.add_note(
            "Workers import the objective afresh: define it in a file, "
            'and call minimize under `if __name__ == "__main__":`.'
        )
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _match_precision(x64: bool) -> None:
    jax.config.update("jax_enable_x64", x64)


@contextlib.contextmanager
def host_evaluator(
    fun: Callable[..., Any], args: tuple[Any, ...], packing: Packing | None, vectorized: bool, workers: Any
) -> Iterator[Evaluator]:
    call = _Call(fun, args)
    unpack = packing.unpack if packing else lambda points: points
    if vectorized:
        if workers != 1:
            raise ValueError(
                "give vectorized=True or workers, not both: a vectorized objective gets the whole batch"
            )
        yield lambda points: call(unpack(points))
        return
    with _mapper(workers, call) as mapper:
        yield lambda points: [
            _one_number(value) for value in mapper(call, [unpack(point) for point in points])
        ]
