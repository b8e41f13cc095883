"""The points that a user's grouping may have evaluated for itself, after a cycle's visits."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.cooperative.sweep_memory import SweepMemory
from jaxcc.parts.batches import Batch
from jaxcc.parts.own_parts import batch_of
from jaxcc.parts.protocol import Context, Grouping, Memory
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Search


def has_own_points(grouping: Grouping) -> bool:
    return getattr(type(grouping), "pending", Grouping.pending) is not Grouping.pending


def pending_points(grouping: Grouping, memory: SweepMemory) -> Array:
    return jnp.asarray(grouping.pending(memory.grouping))


def own_batches(grouping: Grouping, shape: Shape) -> tuple[Batch, ...]:
    """One batch for a sweep to add to its own, or none."""
    if not has_own_points(grouping):
        return ()

    def first_memory(context: Context) -> Memory:
        return grouping.init(jnp.tile(context.x[:, None], shape.members))

    batch = batch_of("grouping", grouping, shape.dim, first_memory).within("grouping")

    def count(search: Search, memory: SweepMemory) -> Array:
        visits_are_over = memory.group < 0
        return jnp.where(visits_are_over, jnp.minimum(pending_points(grouping, memory), batch.size), 0)

    return (dataclasses.replace(batch, due=lambda search, memory: count(search, memory) > 0, count=count),)
