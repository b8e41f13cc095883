"""The operators that the differential evolutions share."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts import draws
from jaxcc.parts.basics import select
from jaxcc.parts.protocol import Group
from jaxcc.problem.hints import computed_once
from jaxcc.problem.numerics import or_one


def rotations(population: Array, offsets: list[Array]) -> list[Array]:
    """Donors: for each offset, member i gets member i + offset. Slices vectorise, and a gather does not."""
    members = population.shape[1]
    twice = jnp.concatenate([population, population], axis=1)
    turned = functools.partial(lax.dynamic_slice_in_dim, twice, axis=1, allow_negative_indices=False)
    return [turned(offset, members) for offset in offsets]


def crossover_mask(key: Array, stream: int, shape: tuple[int, ...], size: Array, rate: Array) -> Array:
    """Binomial crossover. A member that drew none of the first `size` rows gets one at random."""
    # Drawing each member's first crossed row, which is geometric, saves a pass to look for empty members.
    first = jnp.floor(jnp.log(draws.uniform(key, stream, shape[1:])) / jnp.log1p(-rate))
    drew_one = first < size.astype(jnp.float32)
    spare = draws.integers(key, stream + 1, shape[1:], size).astype(jnp.float32)
    first = computed_once(jnp.where(drew_one, first, spare))
    rate = computed_once(jnp.where(drew_one, rate, 0))
    row = jnp.arange(shape[0], dtype=jnp.float32)[:, None]
    return (row == first) | ((row > first) & (draws.uniform(key, stream + 2, shape) < rate))


def reflect(points: Array, lower: Array, upper: Array) -> Array:
    """Bring back a point beyond a bound by its excess, modulo the width of the box."""
    width = upper - lower
    above = points > upper
    excess = jnp.where(above, points - upper, lower - points)
    # The remainder operation calls the C library for each element; this form vectorises.
    inside = excess - jnp.floor(excess * (1 / or_one(width))) * width
    return jnp.where(above, upper - inside, jnp.where(excess > 0, lower + inside, points))


def selected(group: Group, trials: Array, values: Array) -> Group:
    """A trial replaces its parent if it is no worse."""
    return select(values <= group.values, group._replace(population=trials, values=values), group)


def uniform_in(unit: Array, lower: Array, upper: Array) -> Array:
    """Points of a box, one a column, from uniform numbers."""
    return jnp.minimum(lower[:, None] + unit * (upper - lower)[:, None], upper[:, None])


def drawn_member(key: Array, row: Array, lower: Array, upper: Array) -> Array:
    """A point from anywhere in the box, which can be drawn again by itself."""
    unit = draws.uniform(draws.derive_key(jax.random.key_data(key), 0, row), 0, lower.shape)
    return uniform_in(unit.astype(lower.dtype)[:, None], lower, upper)[:, 0]
