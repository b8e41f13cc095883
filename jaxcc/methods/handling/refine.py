"""Polishing the context vector with an optax optimiser, for objectives that can be differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Descent, Stage, Step, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import clipped

_STEPS = 200  # In one cycle.
_MOST_IDLE_STEPS = 20  # Steps without a gain.
_LINE_SEARCH_ROOM = 64  # Evaluations, at least. optax's own defaults take at most 20.


class RefineMemory(NamedTuple):
    x: Array
    optimizer: Memory
    steps_left: Array
    tries_left: Array


def _line_search_steps(state: Memory) -> Array:
    import optax

    found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return sum((jnp.asarray(steps, int) for _, steps in found), jnp.zeros((), int))


@functools.lru_cache(maxsize=16)
def _longest_line_search(optimizer: Any, dim: int) -> int:
    """optax does not expose a line search's limit, so this counts the steps of one that cannot succeed."""
    import optax

    def fail() -> Array:
        x, ones = jnp.zeros(dim), jnp.ones(dim)
        extras = {"value": x[0], "grad": ones, "value_fn": lambda point: 1 + 0 * point[0]}
        _, state = optax.with_extra_args_support(optimizer).update(ones, optimizer.init(x), x, **extras)
        return _line_search_steps(state)

    # Compiled by hand, so that it gives a number even while the search is being traced.
    return int(jax.jit(fail).lower().compile()())


@dataclasses.dataclass(frozen=True)
class Refine(Stage):
    optimizer: Any

    def _fresh(self, x: Array) -> Memory:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), self.optimizer.init(x))

    def init(self, search: Search) -> RefineMemory:
        return RefineMemory(search.x, self._fresh(search.x), int32(0), int32(0))

    def begin(self, search: Search, memory: RefineMemory, key: Array, budget: Budget) -> Told[RefineMemory]:
        steps = jnp.where(jnp.isfinite(search.value), int32(_STEPS), 0)
        return search, RefineMemory(search.x, self._fresh(search.x), steps, int32(_MOST_IDLE_STEPS))

    def descent(self) -> Descent:
        longest = _longest_line_search(self.optimizer, self.shape.dim)
        return Descent(1 + max(_LINE_SEARCH_ROOM, longest), self._step)

    def _step(self, search: Search, memory: RefineMemory, objective: Callable[[Array], Array]) -> Step:
        import optax

        def value_fn(x: Array) -> Array:
            return objective(clipped(x, search.lower, search.upper))

        x = memory.x
        value, gradient = jax.value_and_grad(value_fn)(x)
        blocked = jnp.where(gradient > 0, x <= search.lower, x >= search.upper)
        gradient = jnp.where(jnp.isfinite(gradient) & ~blocked, gradient, 0)
        updated = optax.with_extra_args_support(self.optimizer).update
        update, state = updated(gradient, memory.optimizer, x, value=value, grad=gradient, value_fn=value_fn)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, memory.optimizer)
        tries_left = select(value < search.value, int32(_MOST_IDLE_STEPS), memory.tries_left - 1)
        goes_on = jnp.isfinite(value) & jnp.isfinite(update).all() & (gradient != 0).any() & (tries_left > 0)
        steps_left = jnp.where(goes_on, memory.steps_left - 1, 0)
        moved = clipped(x + update.astype(x.dtype), search.lower, search.upper)
        memory = RefineMemory(moved, state, steps_left, tries_left)
        searched = _line_search_steps(state)
        # A zoom search takes a gradient at each of its points; a backtracking one takes at most one.
        kind = optax.ScaleByBacktrackingLinesearchState
        nodes = jax.tree.leaves(state, lambda node: isinstance(node, kind))
        backtracks = any(isinstance(node, kind) for node in nodes)
        stored = len(optax.tree_utils.tree_get_all_with_path(state, "grad", lambda _, grad: grad is not None))
        return Step(memory, x, value, 1 + searched, 1 + jnp.where(backtracks, stored, searched))
