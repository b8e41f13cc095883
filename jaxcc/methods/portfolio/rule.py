"""The portfolio's rule: which method takes the next turn. It knows only what `Method` tells.

A method's rate is its gain for each evaluation in its last turn, and the leader has the highest. Then

    share   = (its leading share, if it leads) + prior (least + explore / (1 + behind / horizon)^3)
    explore = 0        if it has no path of its own,
              hopeful  if its potential is more than the leader's rate times the budget left,
              1        otherwise

where `behind` is what it has spent since it last led with no hopeful rival. So small gains around a local
minimum neither renew the method that makes them, nor starve one that needs long to overtake that minimum.
Each method is owed its share of every turn's evaluations. The next turn goes to the one that is owed most.
A method with an opening has the first turns to itself, while it gains.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.parts.basics import counter, int32, rounding_of
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.settings import Settings
from jaxcc.parts.state import Budget
from jaxcc.problem.indexing import iota


@dataclasses.dataclass(frozen=True)
class RuleSettings(Settings):
    hopeful: float = 3  # The exploring share of a method that may yet overtake the leader.
    least: float = 0.02  # The share of one that neither leads nor explores.
    spent_to_turn: int = 100  # A turn lasts what has been spent, over this,
    turn_batches: int = 5  # and at least so many batches.


class Claims(NamedTuple):
    """What the methods tell of themselves, with an entry for each. See `Method` and `Needs`."""

    step: np.ndarray
    horizon: np.ndarray
    prior: Array
    opening: Array


class Standing(NamedTuple):
    """Where a run stands."""

    rows: int  # Of a usual batch.
    value: Array  # Of the context vector.
    budget: Budget

    @property
    def left(self) -> Array:
        return self.budget.total - self.budget.spent


class Tally(NamedTuple):
    """The turn under way, which the methods' stages count. It is the search's `turns`."""

    turn: Array  # Whose it is.
    left: Array  # Evaluations.
    used: Array
    value_before: Array
    is_opening: Array
    # With an entry for each method.
    potentials: Array  # -1 where it has no path of its own.
    leading_shares: Array
    evals: Array  # In all its turns.

    def revalued(self, old: Array, new: Array) -> "Tally":
        before = self.value_before + (new - old)
        return self._replace(value_before=jnp.where(jnp.isnan(before), new, before))


class Shares(NamedTuple):
    """What the rule remembers, with an entry for each method."""

    rates: Array  # Gain for each evaluation, in its last turn. +inf before its first.
    evals_owed: Array
    evals_since_lead: Array


def first_tally(methods: int, dtype: DTypeLike) -> Tally:
    return Tally(
        turn=int32(-1),
        left=counter(),
        used=counter(),
        value_before=jnp.zeros((), dtype),
        is_opening=jnp.array(True),
        potentials=jnp.full(methods, -1, dtype),
        leading_shares=jnp.zeros(methods, dtype),
        evals=jnp.zeros(methods, int),
    )


def first_shares(methods: int, dtype: DTypeLike) -> Shares:
    zeros = jnp.zeros(methods, dtype)
    return Shares(rates=zeros + jnp.inf, evals_owed=zeros, evals_since_lead=zeros)


def next_turn(
    settings: RuleSettings, claims: Claims, run: Standing, shares: Shares, last: Tally
) -> tuple[Shares, Tally]:
    """Score the last turn, and give out the next."""
    dtype = run.value.dtype
    was_last = iota(len(last.evals)) == last.turn
    used = last.used.astype(dtype)
    gain = gain_of(last.value_before, run.value)
    rate = jnp.where(gain > rounding_of(run.value), gain / jnp.maximum(used, 1), 0)
    rates = jnp.where(was_last, rate, shares.rates)

    takes_part = _taking_part(claims, run, was_idle=was_last & (last.used == 0))
    known_rates = jnp.where(takes_part & (rates < jnp.inf), rates, 0)
    leads = (known_rates == known_rates.max()) & (known_rates > 0)
    is_hopeful = last.potentials > known_rates.max() * run.left.astype(dtype)
    rivals = is_hopeful & (last.potentials < jnp.inf) & ~leads
    behind = jnp.where(leads & ~rivals.any(), 0, shares.evals_since_lead + jnp.where(was_last, used, 0))
    explore = jnp.where(last.potentials >= 0, jnp.where(is_hopeful, settings.hopeful, 1), 0)
    own_share = claims.prior * (settings.least + explore / (1 + behind / claims.horizon) ** 3)
    share = jnp.where(leads, last.leading_shares, 0) + jnp.where(takes_part, own_share, 0)

    # A turn that was cut short, or had nothing to do, is charged in full, so that others get theirs.
    length = jnp.maximum(run.budget.spent // settings.spent_to_turn, settings.turn_batches * run.rows)
    charge = jnp.where(last.is_opening, 0, jnp.maximum(last.used, length)).astype(dtype)
    owed = shares.evals_owed + charge * (share / share.sum() - was_last.astype(dtype))

    opens = last.is_opening & takes_part & (rates > 0) & (run.budget.spent < claims.opening)
    turn = jnp.where(opens.any(), int32(jnp.argmax(opens)), _most_owed(owed, rates, takes_part))
    room_to_start = jnp.maximum(run.left - jnp.asarray(claims.step)[turn], 0) + 1
    tally = last._replace(
        turn=turn,
        left=jnp.minimum(length, room_to_start),
        used=jnp.zeros_like(length),
        value_before=run.value,
        is_opening=opens.any(),
    )
    return Shares(rates=rates, evals_owed=owed, evals_since_lead=behind), tally


def _taking_part(claims: Claims, run: Standing, was_idle: Array) -> Array:
    """Those that have a step to take within the budget. If none has, any that asks will end the run."""
    fits = (claims.prior > 0) & (run.left >= claims.step) & ~was_idle
    fits &= jnp.isfinite(run.value)  # Local searches would pass the turn to each other for ever.
    return jnp.where(fits.any(), fits, claims.prior > 0)


def _most_owed(owed: Array, rates: Array, takes_part: Array) -> Array:
    """One that has had no turn comes first."""
    priorities = jnp.where(rates == jnp.inf, jnp.inf, owed)
    return int32(jnp.argmax(jnp.where(takes_part, priorities, -jnp.inf)))
