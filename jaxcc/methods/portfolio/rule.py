"""The portfolio's rule: which method takes the next turn. It knows only what `Method` tells.

A method's rate is its gain for each evaluation in its last turn, and the leader has the highest. Then

    share   = (its leading share, if it leads) + prior (least + trust explore)
    explore = 0                 if it has no path of its own,
              hopeful / fading  if its potential is more than the leader's rate times the budget left,
              1 / (1 + behind / (patience D))^2 / fading  otherwise
    fading  = (1 + behind / horizon)^3
    trust   = 1 during its grace, and then its part of all recent finds

where `behind` is what it has spent since it last led, and `least` shrinks with each turn that gains nothing.
A find is a gain on a path of its own. So when all have stalled, the budget goes to what last found better
minima. A method whose grace never ends has no finds, or it could starve another that it needs. A method with
an opening has the first turns to itself, while it gains.
Each method is owed its share of every turn's evaluations. The next turn goes to the one that is owed most.

Only a method that can pay takes part. Its step must fit in what is left, and the budget must be at least what
it asks for. On less, it is tried only while the leader gains as steadily as it began, since a problem that
yields so slowly may well yield to two long steps.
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
    patience: float = 100  # Evaluations a variable behind the leader, which quarter any other's.
    least_after_gain: float = 0.08  # The least share, after a turn that gains.
    least_shrinking: float = 0.7  # What a turn with no gain multiplies that by.
    least: float = 0.01  # Where that stops.
    spent_to_turn: int = 100  # A turn lasts what has been spent, over this.
    turn_batches: int = 5  # The fewest in a turn.
    turn_evals: int = 2  # The fewest a variable in a turn,
    fewest_turns: int = 30  # if so many such turns fit in the budget.
    forgetting: float = 7  # With 7, a find counts half once a tenth more has been spent.
    least_trust: float = 0.05  # In a method with no finds.
    notable: float = 0.1  # Of all recent finds. One so large renews a method's grace.
    steady: float = 0.5  # The leader's rate over the run's mean rate, above which it gains steadily.
    batches_to_tell: int = 30  # Before so many, any run looks steady.


class Claims(NamedTuple):
    """What the methods tell of themselves, with an entry for each. See `Method` and `Needs`."""

    step: np.ndarray
    least_budget: np.ndarray
    horizon: np.ndarray
    grace: np.ndarray
    leading_share: Array
    prior: Array
    opening: Array


class Standing(NamedTuple):
    """Where a run stands."""

    dim: int
    value: Array  # Of the context vector.
    first_value: Array  # The best of the first population.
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
    potentials: Array  # Of each method. -1 where it has no path of its own.
    evals: Array  # Of each method, in all its turns.

    def revalued(self, old: Array, new: Array) -> "Tally":
        before = self.value_before + (new - old)
        return self._replace(value_before=jnp.where(jnp.isnan(before), new, before))


class Shares(NamedTuple):
    """What the rule remembers, with an entry for each method."""

    rates: Array  # Gain for each evaluation, in its last turn. +inf before its first.
    evals_owed: Array
    least_shares: Array  # Its share when it does not lead.
    evals_since_lead: Array
    finds: Array  # Its gains on a path of its own, the older ones counting less.
    evals_since_find: Array


def first_tally(methods: int, dtype: DTypeLike) -> Tally:
    return Tally(
        turn=int32(-1),
        left=counter(),
        used=counter(),
        value_before=jnp.zeros((), dtype),
        is_opening=jnp.array(True),
        potentials=jnp.full(methods, -1, dtype),
        evals=jnp.zeros(methods, int),
    )


def first_shares(methods: int, dtype: DTypeLike) -> Shares:
    zeros = jnp.zeros(methods, dtype)
    return Shares(
        rates=zeros + jnp.inf,
        evals_owed=zeros,
        least_shares=zeros,
        evals_since_lead=zeros,
        finds=zeros,
        evals_since_find=zeros,
    )


def next_turn(
    settings: RuleSettings, claims: Claims, run: Standing, shares: Shares, last: Tally
) -> tuple[Shares, Tally]:
    """Score the last turn, and give out the next."""
    dtype = run.value.dtype
    was_last = iota(len(last.evals)) == last.turn
    used = jnp.where(was_last, last.used.astype(dtype), 0)
    shares = _scored(settings, claims, run, shares, last)

    takes_part = _taking_part(settings, claims, run, shares.rates, last.evals)
    live_rates = jnp.where(takes_part, shares.rates, 0)
    leads = (live_rates == live_rates.max()) & (live_rates > 0)
    behind = jnp.where(leads, 0, shares.evals_since_lead + used)
    trust = _trust(settings, claims, shares)
    explore = _exploring(settings, claims, run, last.potentials, live_rates.max(), behind, trust)
    own_share = jnp.where(takes_part, claims.prior * (shares.least_shares + explore), 0)
    share = jnp.where(leads, claims.leading_share, 0) + own_share

    # A turn that was cut short, or had nothing to do, is charged in full, so that others get theirs.
    length = _turn_length(settings, claims, run)
    charge = jnp.where(last.is_opening, 0, jnp.maximum(last.used, length)).astype(dtype)
    owed = shares.evals_owed + charge * (share / share.sum() - was_last.astype(dtype))

    opens = last.is_opening & takes_part & (shares.rates > 0) & (run.budget.spent < claims.opening)
    turn = jnp.where(opens.any(), int32(jnp.argmax(opens)), _most_owed(owed, shares.rates, takes_part))
    room_to_start = jnp.maximum(run.left - jnp.asarray(claims.step)[turn], 0) + 1
    tally = last._replace(
        turn=turn,
        left=jnp.minimum(length, room_to_start),
        used=jnp.zeros_like(length),
        value_before=run.value,
        is_opening=opens.any(),
    )
    return shares._replace(evals_owed=owed, evals_since_lead=behind), tally


def _scored(settings: RuleSettings, claims: Claims, run: Standing, shares: Shares, last: Tally) -> Shares:
    """With the last turn's gain in its method's rate, least share and finds."""
    was_last = iota(len(last.evals)) == last.turn
    used = last.used.astype(run.value.dtype)
    gain = gain_of(last.value_before, run.value)
    gained = gain > rounding_of(run.value)
    rate = jnp.where(gained, gain / jnp.maximum(used, 1), 0)
    least = jnp.where(gained, settings.least_after_gain, shares.least_shares * settings.least_shrinking)

    fading = (1 - used / jnp.maximum(run.budget.spent, 1).astype(used.dtype)) ** settings.forgetting
    can_find = (last.potentials >= 0) & (claims.grace < np.inf)
    found = jnp.where(was_last & gained & can_find, gain, 0)
    finds = fading * shares.finds + found
    is_notable = found > settings.notable * finds.sum()
    return shares._replace(
        rates=jnp.where(was_last, rate, shares.rates),
        least_shares=jnp.where(was_last, least, shares.least_shares).clip(settings.least),
        finds=finds,
        evals_since_find=jnp.where(is_notable, 0, shares.evals_since_find + jnp.where(was_last, used, 0)),
    )


def _taking_part(settings: RuleSettings, claims: Claims, run: Standing, rates: Array, evals: Array) -> Array:
    """Those that can pay. If none can, all that have a prior."""
    spent = run.budget.spent
    best_rate = jnp.where(evals > 0, rates, 0).max()
    mean_rate = gain_of(run.first_value, run.value) / spent.astype(rates.dtype)
    can_tell = spent >= settings.batches_to_tell * int(claims.step.min())
    is_steady = (best_rate > settings.steady * mean_rate) & can_tell
    pays = (run.budget.total >= claims.least_budget) | (is_steady & (run.left // 2 >= claims.step))
    has_paid = (rates == best_rate) & (rates > 0)
    can_pay = (claims.prior > 0) & (run.left >= claims.step) & (pays | has_paid)
    return jnp.where(can_pay.any(), can_pay, claims.prior > 0)


def _trust(settings: RuleSettings, claims: Claims, shares: Shares) -> Array:
    finds, least = shares.finds, settings.least_trust
    is_judged = (shares.evals_since_find >= claims.grace) & (finds.sum() > 0)
    return jnp.where(is_judged, least + (1 - least) * finds / finds.sum(), 1)


def _exploring(
    settings: RuleSettings,
    claims: Claims,
    run: Standing,
    potentials: Array,
    leading_rate: Array,
    behind: Array,
    trust: Array,
) -> Array:
    """The product of trust and explore."""
    is_hopeful = potentials > leading_rate * run.left.astype(potentials.dtype)
    explore = jnp.where(is_hopeful, settings.hopeful, 1 / (1 + behind / (settings.patience * run.dim)) ** 2)
    fading = (1 + behind / claims.horizon) ** 3
    return jnp.where(potentials >= 0, trust * explore / fading, 0)


def _turn_length(settings: RuleSettings, claims: Claims, run: Standing) -> Array:
    for_variables = jnp.minimum(settings.turn_evals * run.dim, run.budget.total // settings.fewest_turns)
    length = jnp.maximum(run.budget.spent // settings.spent_to_turn, for_variables)
    return jnp.maximum(length, settings.turn_batches * int(claims.step.min()))


def _most_owed(owed: Array, rates: Array, takes_part: Array) -> Array:
    """One that has had no turn comes first."""
    priorities = jnp.where(rates == jnp.inf, jnp.inf, owed)
    return int32(jnp.argmax(jnp.where(takes_part, priorities, -jnp.inf)))
