"""Polishing the context vector with an optax optimiser, for objectives that can be differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import int32, select
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Descent, Stage, Step
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import clipped

if TYPE_CHECKING:  # Only those who refine need optax, so each function imports it for itself.
    from optax import GradientTransformation

_STEPS = 200  # In one cycle.
_MOST_IDLE_STEPS = 20  # In a row, with no gain.
# The least that a step may need, in evaluations. optax's own defaults take at most 20.
_LINE_SEARCH_ROOM = 64


class RefineMemory(NamedTuple):
    x: Array  # The next point.
    optimizer: Memory
    steps_left: Array
    tries_left: Array  # Steps that may yet pass with no gain.


@dataclasses.dataclass(frozen=True)
class Refine(Stage):
    optimizer: "GradientTransformation"

    def init(self, search: Search) -> RefineMemory:
        # Weak types would differ from those after a step.
        state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), self.optimizer.init(search.x)
        )
        return RefineMemory(x=search.x, optimizer=state, steps_left=int32(0), tries_left=int32(0))

    def begin(self, search: Search, memory: RefineMemory, key: Array, budget: Budget) -> Told[RefineMemory]:
        steps = jnp.where(jnp.isfinite(search.value), int32(_STEPS), 0)
        return search, self.init(search)._replace(steps_left=steps, tries_left=int32(_MOST_IDLE_STEPS))

    def descent(self) -> Descent:
        longest = _longest_line_search(self.optimizer, self.shape.dim)
        return Descent(most_evals=1 + max(_LINE_SEARCH_ROOM, longest), step=self._step)

    def _step(self, search: Search, memory: RefineMemory, objective: Callable[[Array], Array]) -> Step:
        import optax

        def value_fn(x: Array) -> Array:
            return objective(clipped(x, search.lower, search.upper))

        x = memory.x
        value, gradient = jax.value_and_grad(value_fn)(x)
        is_blocked = jnp.where(gradient > 0, x <= search.lower, x >= search.upper)
        gradient = jnp.where(jnp.isfinite(gradient) & ~is_blocked, gradient, 0)

        optimizer = optax.with_extra_args_support(self.optimizer)
        update, state = optimizer.update(
            gradient, memory.optimizer, x, value=value, grad=gradient, value_fn=value_fn
        )
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, memory.optimizer)

        tries_left = select(value < search.value, int32(_MOST_IDLE_STEPS), memory.tries_left - 1)
        goes_on = jnp.isfinite(value) & jnp.isfinite(update).all() & (gradient != 0).any() & (tries_left > 0)
        memory = RefineMemory(
            x=clipped(x + update.astype(x.dtype), search.lower, search.upper),
            optimizer=state,
            steps_left=jnp.where(goes_on, memory.steps_left - 1, 0),
            tries_left=tries_left,
        )
        return Step(
            memory=memory,
            x=x,
            value=value,
            evaluated=1 + _line_search_steps(state),
            gradients=1 + _line_search_gradients(state),
        )


def _line_search_steps(state: Memory) -> Array:
    import optax

    found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return sum((jnp.asarray(steps, int) for _, steps in found), jnp.zeros((), int))


def _line_search_gradients(state: Memory) -> Array:
    """A zoom search takes a gradient at each of its points; a backtracking one takes at most one."""
    import optax

    def is_backtracking(node: object) -> bool:
        return isinstance(node, optax.ScaleByBacktrackingLinesearchState)

    backtracks = any(map(is_backtracking, jax.tree.leaves(state, is_backtracking)))
    stored = optax.tree_utils.tree_get_all_with_path(state, "grad", lambda _, grad: grad is not None)
    return jnp.where(backtracks, len(stored), _line_search_steps(state))


@functools.lru_cache(maxsize=16)
def _longest_line_search(optimizer: "GradientTransformation", dim: int) -> int:
    """optax does not expose a line search's limit, so this counts the steps of one that cannot succeed."""
    import optax

    def fail() -> Array:
        x, ones = jnp.zeros(dim), jnp.ones(dim)
        extras = {"value": x[0], "grad": ones, "value_fn": lambda point: 1 + 0 * point[0]}
        _, state = optax.with_extra_args_support(optimizer).update(ones, optimizer.init(x), x, **extras)
        return _line_search_steps(state)

    # Compiled by hand, so that it gives a number even while the search is being traced.
    return int(jax.jit(fail).lower().compile()())
