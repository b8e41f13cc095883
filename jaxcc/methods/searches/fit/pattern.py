"""Which variables each residual reads: found by grouping, and used by colouring.

Move a group of variables. A residual that stays the same reads none of them, so after a few groupings little
is left but the true readers. Variables that share no residual then get one colour, and one probe measures all
their slopes (Curtis, Powell and Reid, 1974).

A pattern has a row of words for each variable, with one bit for each residual that may read it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.parts.basics import ceil_div, int32
from jaxcc.parts.settings import Settings
from jaxcc.problem.indexing import iota, take

_BITS = np.arange(32, dtype=np.uint32)  # Of a word.
_LEAST_SPAN = 3  # Of a stretch of neighbours that is worth dividing.


@dataclasses.dataclass(frozen=True)
class PatternSettings(Settings):
    fewest_variables: int = 17  # With fewer, every residual is taken to read them all.
    first_groups: int = 6
    least_group: int = 5  # Variables in a group of the first grouping. With fewer, each is probed alone.
    crowded: float = 0.7  # If a residual changes with a greater share of the groups, they are halved,
    least_halved: int = 10  # to no fewer variables than this,
    most_groups: int = 128  # and no more groups than this.
    colours_a_reader: float = 1.5  # What one more possible reader of each residual is expected to cost.
    most_colours: int = 256  # A variable that fits none of them gets a colour of its own.
    most_wide: int = 32  # Residuals that may be left out of the colouring,
    residuals_to_wide: int = 10  # and at most one in so many.
    wide_share: float = 0.25  # Of the variables, that such a residual may read at least,
    wide_factor: int = 2  # and so many times more than the others.


def packed(flags: Array) -> Array:
    """As words, along the last axis."""
    *lead, length = flags.shape
    padded = jnp.pad(flags, [(0, 0)] * len(lead) + [(0, -length % len(_BITS))])
    return (padded.reshape(*lead, -1, len(_BITS)).astype(jnp.uint32) << _BITS).sum(axis=-1, dtype=jnp.uint32)


def _bits_of(words: Array) -> Array:
    return ((words[..., None] >> _BITS) & 1).astype(jnp.int32)


def full(residuals: int, dim: int) -> Array:
    return jnp.broadcast_to(packed(jnp.ones(residuals, bool)), (dim, ceil_div(residuals, len(_BITS))))


def eliminated(reads: Array, point_of: Array, has_changed: Array) -> Array:
    """After some points that each moved a group. `point_of` is past the last for a variable in none."""
    return jnp.where(
        (point_of < len(has_changed))[:, None], reads & take(packed(has_changed), point_of), reads
    )


def readers(reads: Array, residuals: int) -> Array:
    """How many variables each residual may read."""
    # A loop, since XLA would unpack all the bits at once to sum them.
    zeros = jnp.zeros((reads.shape[1], len(_BITS)), jnp.int32)
    counts, _ = lax.scan(lambda counts, words: (counts + _bits_of(words), None), zeros, reads)
    return counts.ravel()[:residuals]


# The entries of a pattern, in the order of their variables.


def running_counts(reads: Array) -> Array:
    """The entries up to the end of each word."""
    return jnp.cumsum(lax.population_count(reads).ravel().astype(jnp.int32), dtype=jnp.int32)


def entries_at(reads: Array, ends: Array, places: Array) -> tuple[Array, Array]:
    """The residual and the variable of each of these entries. `ends` are the running counts."""
    word = jnp.searchsorted(ends, places, side="right").astype(jnp.int32)
    words = take(reads.ravel(), word)
    from_here_on = lax.population_count(words[:, None] >> _BITS).astype(jnp.int32)
    bit = (from_here_on >= (take(ends, word) - places)[:, None]).sum(axis=1, dtype=jnp.int32) - 1
    variables, word = jnp.divmod(word, reads.shape[1])
    return word * len(_BITS) + bit, variables


def has_entries(reads: Array, rows: Array, columns: Array) -> Array:
    word, bit = jnp.divmod(rows, len(_BITS))
    return (reads.at[columns, word].get(mode="clip") >> bit.astype(jnp.uint32)) & 1 > 0


# The groupings.


class Stretches(NamedTuple):
    """What the groupings so far have not told apart: stretches of neighbouring variables.

    A model's residuals often read neighbours, so the first groupings cut each stretch into parts, and keep
    those together. In any other order of the variables, they are as good as the random groupings that follow.
    """

    places: Array  # Of each variable, in its stretch.
    span: Array  # The length of a stretch.

    def _part(self, wanted: Array) -> Array:
        return -(-self.span // wanted)

    def groups(self, wanted: Array) -> Array:
        """How many the next grouping has."""
        return jnp.where(self.span < _LEAST_SPAN, wanted, -(-self.span // self._part(wanted)))

    def group_of(self, wanted: Array, draws: Array) -> Array:
        """For each variable, given a uniform draw for each."""
        at_random = jnp.argsort(draws).astype(jnp.int32) % wanted
        return jnp.where(self.span < _LEAST_SPAN, at_random, self.places // self._part(wanted))

    def divided(self, wanted: Array) -> "Stretches":
        """Every other part is reversed, so that neighbours across its end stay together too."""
        part = self._part(wanted)
        groups, places = jnp.divmod(self.places, part)
        return Stretches(jnp.where(groups % 2 == 1, part - 1 - places, places), part)


def one_stretch(dim: int) -> Stretches:
    return Stretches(iota(dim), int32(dim))


def _widest_usual(settings: PatternSettings, counts: Array) -> Array:
    """The most readers that a residual has, apart from a few."""
    few = min(settings.most_wide, len(counts) // settings.residuals_to_wide)
    return lax.top_k(counts, few + 1)[0][-1]


def next_groups(settings: PatternSettings, dim: int, counts: Array, shares: Array, groups: Array) -> Array:
    """How many groups another grouping should have, or 0 if it would cost more probes than it saves.

    The last had so many `groups`. Each residual changed with this share of them, and has `counts` readers.
    """
    widest = _widest_usual(settings, counts)
    share = shares.mean(where=(counts <= widest) & (2 * counts >= widest))
    can_halve = 2 * groups <= min(settings.most_groups, dim // settings.least_halved)
    halves = (share > settings.crowded) & can_halve & (widest > 2 * groups)
    # It has a true reader in each group that changed it. Of the others, this share will outlast a grouping.
    saved = settings.colours_a_reader * (widest - share * groups) * (1 - share)
    return jnp.where(halves, 2 * groups, jnp.where(saved >= groups, groups, 0))


# The colouring.


def wide_residuals(settings: PatternSettings, dim: int, counts: Array) -> Array:
    """The few that would give almost every variable a colour of its own."""
    usual = _widest_usual(settings, counts)
    return (counts > settings.wide_factor * usual) & (counts > settings.wide_share * dim)


def coloured(settings: PatternSettings, reads: Array, is_wide: Array) -> Array:
    """Each variable in turn gets the first colour that none of its residuals has yet."""
    most, is_narrow = min(settings.most_colours, len(reads)), packed(~is_wide)

    def colour_one(so_far: tuple[Array, Array], words: Array) -> tuple[tuple[Array, Array], Array]:
        taken, own_colour = so_far
        words &= is_narrow
        is_free = (taken & words).max(axis=1) == 0
        colour = jnp.where(is_free.any(), jnp.argmax(is_free).astype(jnp.int32), own_colour)
        taken = taken.at[colour].set(take(taken, colour) | words, mode="drop")
        return (taken, own_colour + ~is_free.any()), colour

    return lax.scan(colour_one, (jnp.zeros((most, reads.shape[1]), jnp.uint32), int32(most)), reads)[1]
