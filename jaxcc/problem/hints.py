"""Functions that change no value, but steer how XLA compiles for a CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

WIDE_BATCH = 100_000  # Numbers. From here on, turning columns into rows is a large part of a round.


@jax.custom_batching.custom_vmap
def computed_once(array: Array) -> Array:
    """`array`, kept out of the loops that read it."""
    # XLA's CPU back end fuses a cheap chain into every loop that uses it: numbers for each member would be
    # worked out again for each variable. JAX 0.10 drops barriers before it fuses, but repeats no division.

    def divided_by_one(array: Array) -> Array:
        return lax.optimization_barrier(lax.div(array, lax.optimization_barrier(jnp.ones_like(array))))

    return lax.platform_dependent(array, cpu=divided_by_one, default=lambda same: same)


@computed_once.def_vmap
def _computed_once_for_all(axis_size: int, in_batched: list[bool], arrays: Array) -> tuple[Array, bool]:
    # Under the usual rule the divisor would be a broadcast, and XLA would simplify the division away.
    return computed_once(arrays), in_batched[0]


def as_rows(columns: Array) -> Array:
    """The transpose. XLA's CPU back end is four times quicker at it if it is a branch's only work."""

    def in_a_branch(columns: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, jnp.transpose, lambda each: jnp.zeros_like(each.T), columns)

    if columns.size < WIDE_BATCH:
        return columns.T
    return lax.platform_dependent(columns, cpu=in_a_branch, default=jnp.transpose)


def before_reducing(values: Array) -> Array:
    """`values`, unchanged."""
    # XLA's CPU back end hands a large reduction to a library, with the arithmetic that feeds it, which runs
    # three times slower there. The library takes no selection, so the handover stops at this one.
    return jnp.where(jnp.isnan(values), jnp.nan, values)
