"""What the hops remember. Counts are floats too, unless they say otherwise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts.basics import int32
from jaxcc.problem.arrays import PyTree

# The kinds of hop.
JUMP = 0  # The best of many far moves of one small group.
SHAKE = 1  # A move of all variables, which widens while it falls back into the same minimum.
SWITCH = 2  # New values for a few whole variables.
KINDS = 3
POLISH = 3  # In place of a hop: a descent from the run's best point.


class Hop(NamedTuple):
    """The one under way."""

    kind: Array  # An integer.
    left: Array  # Evaluations before the descent, which is under way once this is 0.
    start: Array  # The best candidate so far.
    start_row: Array  # Its row of the table.
    best_before: Array  # The run's best value when the hop began.
    luck: Array  # A uniform number, for Metropolis's rule.

    @property
    def is_of_kind(self) -> Array:
        """With an entry for each kind."""
        return self.kind == np.arange(KINDS, dtype=np.int32)


class Course(NamedTuple):
    """Of the descent under way."""

    value: Array
    pace: Array  # Its recent gain in an iteration.
    iterations: Array
    lowest: Array
    lowest_at: Array  # The iteration.


class Base(NamedTuple):
    """The minimum that hops start from."""

    x: Array
    value: Array
    floor: Array  # The lowest value since it last began anew.
    barren: Array  # Hops since that fell.


class Experience(NamedTuple):
    """What earlier hops have shown."""

    finds: Array  # For each kind.
    spent: Array  # Likewise.
    idle: Array  # Hops since the last find.
    gap: Array  # The usual one between the values of two minima, or 0 until that is known.
    shake: Array  # In widths of the box.


class Hopping(NamedTuple):
    hop: Hop
    course: Course
    base: Base
    experience: Experience
    is_on: Array  # A boolean: whether the budget has room for hops.
    room: Array  # In the budget, before the last polish.
    known: Array  # The run's best value at the end of the last turn.
    polished: Array  # And after the last polish.

    @property
    def has_finds(self) -> Array:
        return self.experience.finds.any()


def fresh_course(value: Array) -> Course:
    zero = jnp.zeros_like(value)
    return Course(value=value, pace=zero + jnp.inf, iterations=zero, lowest=zero + jnp.inf, lowest_at=zero)


class Packed(NamedTuple):
    """A `Hopping` with its numbers in one vector. Apart, each would cost an accelerator a launch."""

    numbers: Array
    arrays: PyTree  # With None in place of each number.


def packed(hops: Hopping) -> Packed:
    numbers = [leaf.astype(hops.base.x.dtype) for leaf in jax.tree.leaves(hops) if leaf.ndim == 0]
    return Packed(jnp.stack(numbers), jax.tree.map(lambda leaf: leaf if leaf.ndim else None, hops))


def unpacked(given: Packed) -> Hopping:
    numbers = iter(given.numbers)
    hops = jax.tree.map(lambda leaf: next(numbers) if leaf is None else leaf, given.arrays, is_leaf=_is_none)
    return hops._replace(hop=hops.hop._replace(kind=int32(hops.hop.kind)), is_on=hops.is_on > 0)


def _is_none(node: object) -> bool:
    return node is None
