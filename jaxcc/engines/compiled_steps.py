"""An algorithm's steps. Each is read from disk or compiled, on idle cores, before a run reaches it."""

import collections
import contextlib
import functools
import math
import sys
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.compiling.buffers import InPlace, Layout
from jaxcc.compiling.kept import SMALL_MAPS, charge, kept
from jaxcc.compiling.options import Mode
from jaxcc.compiling.store import stored
from jaxcc.cycle import steps
from jaxcc.cycle.exchange import returned_shape
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.cycle.steps import WHOLE, Position
from jaxcc.parts.stage import int32
from jaxcc.problem.numerics import iota
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling

_SMALL_POPULATION = 100_000  # Numbers.
_MOST_THREADS = 4
_TWO_NUMBERS = (Layout.of(jax.ShapeDtypeStruct((2,), np.int32), 0),)


class Exchange(NamedTuple):
    """`steps.tell_and_ask` for one stage and width."""

    function: InPlace
    value_shapes: list[tuple[int, ...]]  # For each batch. The function takes the values flat, and padded.
    points_shape: tuple[int, ...]
    blank: Any = None  # Outputs that hold no proposal.


class _Slot:
    def __init__(self) -> None:
        self.lock, self.made = threading.Lock(), None


# Algorithms that share a stage share its step, for as long as either is kept.
_slots, _slots_lock = weakref.WeakValueDictionary[Hashable, _Slot](), threading.Lock()


class CompiledSteps:
    def __init__(self, plan: Plan, layout: Layout, mode: Mode) -> None:
        self._stages, self._shape, self._layout, self._mode = plan.stages, plan.shape, layout, mode
        self._key, self._slots = (plan, layout, mode), set[_Slot]()
        self._optimised = not plan.is_brief
        self._points: dict[tuple[int, int], InPlace] = {}
        self._exchanges: dict[tuple[int, int], Exchange] = {}
        # In the order in which a run needs them. Groups of other widths wait until it draws their size.
        self._ahead = collections.deque[Callable[[], Any]]([self.find_batch])
        for stage, batches in enumerate(each.batches() for each in self._stages):
            widths = [0] * bool(batches.grouped) + [WHOLE] * bool(batches.whole)
            self._ahead += (functools.partial(self.exchange, stage, width) for width in widths)
        count = min(cores(), _MOST_THREADS) if cores() > 1 else 0
        self._threads = [threading.Thread(target=self._compile_ahead) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def find_batch(self) -> InPlace:
        # It runs only between stages, so for a small state, optimising it takes longer than it saves.
        optimised = self._optimised and self._shape.dim * self._shape.members > _SMALL_POPULATION
        find_batch = functools.partial(steps.find_batch, self._stages)
        return self._in_place(find_batch, (), optimised, self._stages)

    def with_repeats(self) -> InPlace:
        return self._in_place(steps.with_repeats, _TWO_NUMBERS, self._optimised, "repeats")

    def points(self, stage: int, count: int) -> InPlace:
        """For a lean plan: so many points of a stage's open batch, from that batch and the first number."""

        def points(state: State, numbers: jax.Array) -> tuple[State, jax.Array]:
            place = steps.Place(self._stages, stage, WHOLE)
            at = steps.nowhere()._replace(stage=int32(stage), batch=numbers[0])
            return state, steps.drawn_points([place], state, at, numbers[1] + iota(count))

        if (stage, count) not in self._points:
            description = self._stages[stage], stage, "points", count
            self._points[stage, count] = self._in_place(points, _TWO_NUMBERS, self._optimised, *description)
        return self._points[stage, count]

    def exchange(self, stage: int, width: int) -> Exchange:
        if (stage, width) not in self._exchanges:
            make = functools.partial(self._exchange, stage, width)
            made = self._once(make, self._stages[stage], stage, width, self._optimised)
            blank = [np.full(each.shape, -1, each.dtype) for each in made.function.outputs.buffer_shapes]
            with self._mode.entered():
                self._exchanges[stage, width] = made._replace(blank=jax.device_put(blank))
        return self._exchanges[stage, width]

    def stop_compiling_ahead(self) -> None:
        self._ahead.clear()
        for thread in self._threads:
            if thread.is_alive() and sys.exception() is None:  # A signal does not wait for the compiler.
                with compiling():
                    thread.join()

    def _in_place(self, function: Callable, inputs: tuple, optimised: bool, *description: object) -> InPlace:
        make = functools.partial(InPlace, function, self._layout, inputs, optimised)
        return self._once(make, *description, optimised)

    def _once(self, make: Callable[[str], Any], *description: object) -> Any:
        with _slots_lock:
            slot = _slots.setdefault((*description, self._layout, self._mode), _Slot())
        if slot not in self._slots:
            self._slots.add(slot)
            charge(self._key, SMALL_MAPS)
        if slot.made is None:
            with compiling(), slot.lock, self._mode.entered():
                slot.made = slot.made or stored(make, *description, self._layout)
        return slot.made

    def _exchange(self, stage: int, width: int, suffix: str) -> Exchange:
        place = steps.Place(self._stages, stage, width)
        tell_and_ask = functools.partial(steps.tell_and_ask, place)
        like = place.proposal_shapes(self._layout.like)
        outputs = Layout.of((Position(*[like.batch] * len(Position._fields)), like), math.inf)
        search, count = self._layout.like.search, steps.capacity(like)
        sizes = [each.size if each.takes_slopes else count for each in place.batches]
        shapes = [(n, *returned_shape(each, search)) for n, each in zip(sizes, place.batches, strict=True)]
        values = Layout.of(jax.ShapeDtypeStruct((max(map(math.prod, shapes)),), like.points.dtype), 0)
        function = InPlace(tell_and_ask, self._layout, (outputs, values), self._optimised, suffix)
        return Exchange(function, shapes, like.points.shape)

    def _compile_ahead(self) -> None:
        # A part that fails here fails again when the run reaches it, in the user's thread.
        with contextlib.suppress(Exception):
            while self._ahead and threading.main_thread().is_alive():
                self._ahead.popleft()()


def compiled_steps(plan: Plan, layout: Layout, mode: Mode) -> CompiledSteps:
    return kept((plan, layout, mode), lambda: CompiledSteps(plan, layout, mode))
