"""An algorithm's steps. Each is read from disk or compiled, on idle cores, before a run reaches it."""

import collections
import contextlib
import functools
import math
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from jaxcc.compiling.buffers import InPlace, Layout
from jaxcc.compiling.kept import SMALL_MAPS, charge, kept
from jaxcc.compiling.mode import Mode
from jaxcc.compiling.store import stored
from jaxcc.cycle import steps
from jaxcc.cycle.exchange import returned_shape
from jaxcc.cycle.places import WHOLE, Place, Position, capacity, nowhere
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.parts.basics import int32
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import iota
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling

_SMALL_POPULATION = 100_000  # Numbers. Up to here, the step between stages is not worth optimising.
_MOST_THREADS = 4  # That compile ahead.
_TWO_NUMBERS = (Layout.of(jax.ShapeDtypeStruct((2,), np.int32), 0),)  # The input of some small steps.

Made = TypeVar("Made")


class Exchange(NamedTuple):
    """`steps.tell_and_ask` for one stage and width."""

    function: InPlace
    value_shapes: list[tuple[int, ...]]  # For each batch. The function takes the values flat, and padded.
    points_shape: tuple[int, ...]
    blank: list[jax.Array] | None = None  # Outputs that hold no proposal.


class _Slot:
    """A place for one step, which the first thread to need it makes."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.made: object = None


# Algorithms that share a stage share its step, for as long as either is kept.
_slots = weakref.WeakValueDictionary[Hashable, _Slot]()
_slots_lock = threading.Lock()


class CompiledSteps:
    def __init__(self, plan: Plan, layout: Layout, mode: Mode) -> None:
        self._stages = plan.stages
        self._shape = plan.shape
        self._layout = layout
        self._mode = mode
        self._key = plan, layout, mode  # Under which it is kept.
        self._optimised = not plan.is_brief
        self._slots: set[_Slot] = set()  # Holding them keeps them alive.
        self._points: dict[tuple[int, int], InPlace] = {}
        self._exchanges: dict[tuple[int, int], Exchange] = {}
        self._ahead = collections.deque(self._in_order_of_need())
        count = min(cores(), _MOST_THREADS) if cores() > 1 else 0
        self._threads = [threading.Thread(target=self._compile_ahead) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def _in_order_of_need(self) -> Iterator[Callable[[], object]]:
        """Groups of other widths than the first wait until a run draws their size."""
        yield self.find_batch
        for number, stage in enumerate(self._stages):
            batches = stage.batches()
            if batches.grouped:
                yield functools.partial(self.exchange, number, 0)
            if batches.whole:
                yield functools.partial(self.exchange, number, WHOLE)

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
            place = Place(self._stages, stage, WHOLE)
            at = nowhere()._replace(stage=int32(stage), batch=numbers[0])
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

    def _in_place(
        self,
        function: Callable[..., tuple[State, PyTree]],
        inputs: tuple[Layout, ...],
        optimised: bool,
        *description: object,
    ) -> InPlace:
        make = functools.partial(InPlace, function, self._layout, inputs, optimised)
        return self._once(make, *description, optimised)

    def _once(self, make: Callable[[str], Made], *description: object) -> Made:
        """What `make` gives, from memory or from disk if it is there. `description` is all that shapes it."""
        with _slots_lock:
            slot = _slots.setdefault((*description, self._layout, self._mode), _Slot())
        if slot not in self._slots:
            self._slots.add(slot)
            charge(self._key, SMALL_MAPS)
        if slot.made is None:
            with compiling(), slot.lock, self._mode.entered():
                slot.made = slot.made or stored(make, *description, self._layout)
        return cast(Made, slot.made)

    def _exchange(self, stage: int, width: int, suffix: str) -> Exchange:
        place = Place(self._stages, stage, width)
        state = self._layout.like
        proposal = place.proposal_shapes(state)
        position = Position._make(proposal.batch for _ in Position._fields)  # Each is one such integer.
        outputs = Layout.of((position, proposal), math.inf)

        value_shapes = [
            (batch.size if batch.takes_slopes else capacity(proposal), *returned_shape(batch, state.search))
            for batch in place.batches
        ]
        most_values = max(map(math.prod, value_shapes))
        values = Layout.of(jax.ShapeDtypeStruct((most_values,), proposal.points.dtype), 0)

        tell_and_ask = functools.partial(steps.tell_and_ask, place)
        function = InPlace(tell_and_ask, self._layout, (outputs, values), self._optimised, suffix)
        return Exchange(function=function, value_shapes=value_shapes, points_shape=proposal.points.shape)

    def _compile_ahead(self) -> None:
        # A part that fails here fails again when the run reaches it, in the user's thread.
        with contextlib.suppress(Exception):
            while self._ahead and threading.main_thread().is_alive():
                self._ahead.popleft()()


def compiled_steps(plan: Plan, layout: Layout, mode: Mode) -> CompiledSteps:
    return kept((plan, layout, mode), lambda: CompiledSteps(plan, layout, mode))
