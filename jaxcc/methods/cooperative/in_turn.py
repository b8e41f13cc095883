"""A sweep's visits, described so that an accelerator can plan them ahead. `cycle/hoisted.py` runs them.

That needs groups that take turns, and visits of just two batches: the parents, and one of trials.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.cooperative.sweep_memory import NO_GROUP, PARENTS, SweepMemory, trials_due
from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, InTurn
from jaxcc.parts.own_parts import check_shapes_kept
from jaxcc.parts.protocol import Asked, Group, Optimizer
from jaxcc.parts.state import Search
from jaxcc.problem.arrays import PyTree


def visits_in_turn(
    optimizer: Optimizer, group_at: Callable[[Search, SweepMemory], Group], parents: Batch, trials: Batch
) -> InTurn:
    # From its class, since an optimiser that wraps another may pass on that one's attributes.
    halves = type(optimizer) if hasattr(type(optimizer), "draw_ahead") else Optimizer

    def draw(search: Search, memory: SweepMemory, key: Array) -> PyTree:
        return halves.draw_ahead(optimizer, memory.optimizer, key, group_at(search, memory))

    def ask_drawn(search: Search, memory: SweepMemory, drawn: PyTree) -> Asked[SweepMemory]:
        group = group_at(search, memory)
        asked = halves.ask_drawn(optimizer, memory.optimizer, drawn, group)
        check_shapes_kept("optimizer's ask", (memory.optimizer, group.population), asked)
        remembered, points = asked
        return memory._replace(optimizer=remembered), points

    def place(search: Search, memory: SweepMemory) -> tuple[Array, Array]:
        done = int32(trials_due(search, memory))
        left = jnp.where(memory.group < 0, 0, 2 * (search.groups.total - memory.visits) - done)
        return done, left

    def later(search: Search, memory: SweepMemory, batches: Array) -> SweepMemory:
        done_now = int32(trials_due(search, memory))
        visits, done = jnp.divmod(2 * memory.visits + done_now + batches, 2)
        goes_on = (memory.group >= 0) & (visits < search.groups.total)
        return memory._replace(
            group=jnp.where(goes_on, visits, NO_GROUP),
            visits=visits,
            generation=PARENTS + done,
            size_evals=memory.size_evals_after(batches.astype(int) * trials.size),
        )

    return InTurn(
        batches=(parents, dataclasses.replace(trials, ask=ask_drawn)),
        draw=draw,
        place=place,
        later=later,
        learned=("optimizer", "values"),
    )
