"""Batches in which each point moves one variable of the context vector."""

import jax.numpy as jnp
from jax import Array


def probe_layout(dim: int, most: int) -> tuple[int, int]:
    """How many batches probe all variables, with at most so many in each, and how many each then has."""
    chunks = -(-dim // most)
    return chunks, -(-dim // chunks)


def probe_mask(variables: int, rows: int) -> Array:
    """Which variable each row moves: all of them in order, again and again."""
    return jnp.arange(variables, dtype=jnp.int32)[:, None] == jnp.arange(rows, dtype=jnp.int32) % variables
