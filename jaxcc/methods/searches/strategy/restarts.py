"""When an evolution strategy gives up a start, and where it begins the next."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import rounding_of
from jaxcc.parts.state import Search

_BEATEN = 1e4  # Spreads.
_NARROWEST_START = 100  # A start near the context vector is up to this many times narrower than the first.
_TIE_IDLENESS = 10  # A generation of equal values counts as this many, since it leaves nothing to select by.
_IDLE_GENERATIONS, _IDLE_EVALS = 100, 30  # With no gain, end a start. The second is for each variable.


def is_beaten(best: Array, spread: Array, context_value: Array) -> Array:
    """A start that has settled far behind the context vector would spend long on digits of no use."""
    return (spread > 0) & (_BEATEN * spread < gain_of(best, context_value))


def idleness(idle: Array, best_before: Array, best: Array, spread: Array) -> Array:
    """The generations since a start last gained, after one with this best value and spread."""
    gained = best < best_before - rounding_of(best)
    return jnp.where(gained, 0, idle + jnp.where(spread <= rounding_of(best), _TIE_IDLENESS, 1))


def most_idleness(dim: int, samples: Array | int, damping: Array | int = 1) -> Array | int:
    return _IDLE_GENERATIONS * damping + _IDLE_EVALS * dim // samples


def next_start(search: Search, starts: Array, key: Array) -> tuple[Array, Array, Array]:
    """Its mean, its step as a share of the first one, and whether it is far from the context vector."""
    # The first is from the context vector. Then they are by turns from anywhere, and from near it.
    dtype, is_far = search.x.dtype, starts % 2 == 1
    anywhere = search.lower + draws.uniform(key, 0, search.x.shape).astype(dtype) * search.widths
    narrowing = jnp.where(is_far | (starts == 0), 1, _NARROWEST_START ** -draws.uniform(key, 1, ()))
    return jnp.where(is_far, anywhere, search.x), narrowing, is_far
