"""When an evolution strategy gives up a start, and where it begins the next."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import rounding_of
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.settings import Settings
from jaxcc.parts.state import Search


@dataclasses.dataclass(frozen=True)
class RestartSettings(Settings):
    beaten: float = 1e4  # The spreads by which a start may be behind the context vector.
    # A start near the context vector is up to this many times narrower than the first.
    narrowest: float = 100
    idle_generations: int = 100  # With no gain, that end a start. Damping multiplies them.
    idle_evals: int = 30  # For each variable, beside those.
    # A generation of equal values counts as so many, since it leaves nothing to select by.
    tie_idleness: int = 10


class NextStart(NamedTuple):
    mean: Array
    narrowing: Array  # Its step, as a share of the first one's.
    is_far: Array  # From the context vector.


def is_beaten(best: Array, spread: Array, context_value: Array, spreads: float) -> Array:
    """A start that has settled so far behind the context vector would spend long on digits of no use."""
    return (spread > 0) & (spreads * spread < gain_of(best, context_value))


def idleness(settings: RestartSettings, idle: Array, best_before: Array, best: Array, spread: Array) -> Array:
    """The generations since a start last gained, after one with this best value and spread."""
    gained = best < best_before - rounding_of(best)
    return jnp.where(gained, 0, idle + jnp.where(spread <= rounding_of(best), settings.tie_idleness, 1))


def most_idleness(settings: RestartSettings, dim: int, samples: int, damping: Array) -> Array:
    return settings.idle_generations * damping + settings.idle_evals * dim // samples


def next_start(settings: RestartSettings, search: Search, starts: Array, key: Array) -> NextStart:
    """The first is from the context vector. Then they are by turns from anywhere, and from near it."""
    is_far = starts % 2 == 1
    anywhere = search.lower + draws.uniform(key, 0, search.x.shape).astype(search.x.dtype) * search.widths
    return NextStart(
        mean=jnp.where(is_far, anywhere, search.x),
        narrowing=jnp.where(is_far | (starts == 0), 1, settings.narrowest ** -draws.uniform(key, 1, ())),
        is_far=is_far,
    )
