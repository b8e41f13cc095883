"""An algorithm's steps, each compiled when a run first reaches it, or ahead of that on an idle core."""

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.compiling.buffers import InPlace, Layout
from jaxcc.cycle import steps
from jaxcc.cycle.algorithm import Algorithm, plan_of
from jaxcc.cycle.ranking import value_shape
from jaxcc.cycle.state import batches_of
from jaxcc.cycle.steps import WHOLE, Position
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling

_SMALL_POPULATION = 100_000  # Numbers.


class Exchange(NamedTuple):
    """`steps.tell_and_ask` for one stage and width."""

    function: InPlace
    blank: list[Any]  # Outputs that hold no proposal.
    most_points: int
    points_shape: tuple[int, ...]


class CompiledSteps:
    def __init__(self, algorithm: Algorithm, layout: Layout, x64: bool) -> None:
        self._stages, self._layout, self._x64 = plan_of(algorithm).stages, layout, x64
        self._made: dict[Any, Any] = {}
        self._locks: dict[Any, threading.Lock] = {}
        self._stopped, self._ahead = threading.Event(), threading.Thread(target=self._compile_ahead)
        if cores() > 1:
            self._ahead.start()

    def find_batch(self) -> InPlace:
        # It runs only between stages, so for a small state, optimising it takes longer than it saves.
        optimised = self._layout.like.population.size > _SMALL_POPULATION
        find_batch = functools.partial(steps.find_batch, self._stages)
        return self._once(None, lambda: InPlace(find_batch, self._layout, optimised=optimised))

    def with_repeats(self) -> InPlace:
        found = Layout.of(jax.ShapeDtypeStruct((2,), np.int32), 0)
        return self._once("repeats", lambda: InPlace(steps.with_repeats, self._layout, found))

    def exchange(self, stage: int, width: int) -> Exchange:
        return self._made.get((stage, width)) or self._once(
            (stage, width), lambda: self._exchange(stage, width)
        )

    def stop_compiling_ahead(self) -> None:
        self._stopped.set()
        if self._ahead.is_alive() and sys.exception() is None:  # A signal does not wait for the compiler.
            with compiling():
                self._ahead.join()

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        lock = self._locks.setdefault(key, threading.Lock())
        with compiling(), lock, jax.enable_x64(self._x64), jax.disable_jit(False):
            if key not in self._made:
                self._made[key] = make()
        return self._made[key]

    def _exchange(self, stage: int, width: int) -> Exchange:
        tell_and_ask = functools.partial(steps.tell_and_ask, self._stages, stage, width)
        like = steps.proposal_shapes(self._stages, self._layout.like, stage, width)
        outputs = Layout.of((Position(*[like.batch] * len(Position._fields)), like), math.inf)
        each, count = value_shape(self._layout.like.search.ranking), steps.capacity(like)
        values = jax.ShapeDtypeStruct((count * math.prod(each),), like.points.dtype)
        blank = [np.full(buffer.shape, -1, buffer.dtype) for buffer in outputs.buffer_shapes]
        function = InPlace(tell_and_ask, self._layout, outputs, Layout.of(values, 0))
        return Exchange(function, jax.device_put(blank), count, like.points.shape)

    def _compile_ahead(self) -> None:
        """From the last stage back to the visits, since the run itself compiles from the first."""
        # A part that fails here fails again when the run reaches it, in the user's thread.
        with contextlib.suppress(Exception), jax.enable_x64(self._x64):
            for stage, batches in reversed(list(enumerate(batches_of(self._stages, self._layout.like)))):
                for width in [0] * bool(batches.grouped) + [WHOLE] * bool(batches.whole):
                    if self._stopped.is_set() or not threading.main_thread().is_alive():
                        return
                    self.exchange(stage, width)
                if batches.grouped:
                    return


compiled_steps = functools.lru_cache(maxsize=64)(CompiledSteps)
