"""The portfolio and its rule: which method takes the next turn. It knows only what `Method` tells.

A method's rate is its gain for each evaluation in its last turn, and the leader has the highest. Then

    share   = (its leading share, if it leads) + prior (least + trust explore)
    explore = 0                 if it has no path of its own,
              HOPEFUL / fading  if its potential is more than the leader's rate times the budget left,
              1 / (1 + behind / (TRIAL D))^2 / fading  otherwise
    fading  = (1 + behind / horizon)^3
    trust   = 1 during its trial, and then its part of all recent finds

where `behind` is what it has spent since it last led, and `least` shrinks with each turn that gains nothing.
A find is a gain on a path of its own. So when all have stalled, the budget goes to what last found better
minima. A method whose trial never ends has no finds, or blocks would starve the coordinate search, which they
need where they overlap. A method with an opening has the first turns to itself, while it gains.
Each method is owed its share of every turn's evaluations. The next turn goes to the one that is owed most.

Only a method that can pay takes part. Its step must fit in what is left, and the budget must be at least what
it asks for. On less, it is tried only while the leader gains as steadily as it began, since a problem that
yields so slowly may well yield to two long steps.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.blocks.blocks import BlockStrategies, FindBlocks, has_blocks, is_affordable
from jaxcc.methods.searches.descent.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.methods.searches.descent.sqp import Sqp
from jaxcc.methods.searches.hops.hops import Hops, least_budget
from jaxcc.methods.searches.strategy.adapted_strategy import AdaptedStrategy
from jaxcc.methods.searches.strategy.mirrored_search import MirroredSearch
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Memory, gain_of
from jaxcc.parts.stage import Batch, Batches, Shape, Stage, Stages, counter, int32, rounding_of
from jaxcc.parts.state import Budget, Search, Shares, Told, shares_of
from jaxcc.problem.description import Traits
from jaxcc.problem.indexing import iota

_HOPEFUL = 3
_TRIAL = 100  # Evaluations a variable.
_LEAST_AFTER_GAIN, _LEAST_SHRINKING, _LEAST = 0.08, 0.7, 0.01
# A turn lasts 1/_TURNS of what has been spent. It has at least _ROUNDS batches, and at least _SWEEP
# evaluations a variable if _FEWEST_TURNS such turns fit in the budget.
_TURNS, _SWEEP, _FEWEST_TURNS, _ROUNDS = 100, 2, 30, 5

_FORGETTING, _LEAST_TRUST = 7, 0.05  # A find counts half once a tenth more has been spent.
_NOTABLE = 0.1  # Of all recent finds. One so large renews a method's trial.
_STEADY = 0.5  # The leader's rate over the run's mean rate.
_ROUNDS_TO_TELL = 30  # Before so many batches, any run looks steady.
REVISION = 4  # Work that an earlier one saved is migrated, by `storage/earlier_portfolio.py`.


@dataclasses.dataclass(frozen=True)
class Selector(Stage):
    """The stage that scores the last turn, and gives out the next."""

    names: tuple[str, ...]  # For `Result.diagnostics`.
    # None for one that has no share. Their own stages say what they are, and so tell algorithms apart.
    methods: tuple[Method | None, ...] = dataclasses.field(compare=False)
    revision: int = 0
    drifts: ClassVar[bool] = True

    def prepared(self, search: Search) -> Search:
        zeros, none = jnp.zeros(len(self.methods), search.x.dtype), counter()
        each = zeros + jnp.inf, zeros, zeros, zeros, zeros - 1, zeros, zeros, jnp.zeros(len(zeros), int)
        return search._replace(shares=Shares(int32(-1), none, none, zeros[0], jnp.array(True), *each))

    def begin(self, search: Search, memory: None, key: Array, budget: Budget) -> Told[None]:
        shares, dim, dtype = shares_of(search), len(search.x), search.x.dtype
        needs, lead_shares, priors = self._declared(search, budget)
        rows, spent, left = int(needs.step.min()), budget.spent, budget.total - budget.spent
        length = jnp.maximum(spent // _TURNS, jnp.minimum(_SWEEP * dim, budget.total // _FEWEST_TURNS))
        length = jnp.maximum(length, _ROUNDS * rows)

        was_last = iota(len(self.methods)) == shares.turn
        used, gain = shares.used.astype(dtype), gain_of(shares.value_before, search.value)
        gained = gain > rounding_of(search.value)
        rates = jnp.where(was_last, jnp.where(gained, gain / jnp.maximum(used, 1), 0), shares.rates)
        least = jnp.where(gained, _LEAST_AFTER_GAIN, shares.least_shares * _LEAST_SHRINKING)
        least = jnp.where(was_last, least, shares.least_shares).clip(_LEAST)

        fading = (1 - used / jnp.maximum(spent, 1).astype(dtype)) ** _FORGETTING
        found = jnp.where(was_last & gained & (shares.potentials >= 0) & (needs.trial < np.inf), gain, 0)
        finds = fading * shares.finds + found
        last_used = jnp.where(was_last, used, 0)
        since_find = jnp.where(found > _NOTABLE * finds.sum(), 0, shares.evals_since_find + last_used)
        is_judged = (since_find >= needs.trial) & (finds.sum() > 0)
        trust = jnp.where(is_judged, _LEAST_TRUST + (1 - _LEAST_TRUST) * finds / finds.sum(), 1)

        best_rate = jnp.where(shares.evals > 0, rates, 0).max()
        mean_rate = gain_of(search.row_values.min(), search.value) / spent.astype(dtype)
        is_steady = (best_rate > _STEADY * mean_rate) & (spent >= _ROUNDS_TO_TELL * rows)
        pays = (budget.total >= needs.least_budget) | (is_steady & (left // 2 >= needs.step))
        can_pay = (priors > 0) & (left >= needs.step) & (pays | ((rates == best_rate) & (rates > 0)))
        takes_part = jnp.where(can_pay.any(), can_pay, priors > 0)

        live_rates = jnp.where(takes_part, rates, 0)
        leads = (live_rates == live_rates.max()) & (live_rates > 0)
        behind = jnp.where(leads, 0, shares.evals_since_lead + last_used)
        is_hopeful = shares.potentials > live_rates.max() * left.astype(dtype)
        explore = jnp.where(is_hopeful, _HOPEFUL, 1 / (1 + behind / (_TRIAL * dim)) ** 2)
        explore = jnp.where(shares.potentials >= 0, trust * explore / (1 + behind / needs.horizon) ** 3, 0)
        share = jnp.where(leads, lead_shares, 0) + jnp.where(takes_part, priors * (least + explore), 0)

        # A turn that was cut short, or had nothing to do, is charged in full, so that others get theirs.
        charge = jnp.where(shares.is_opening, 0, jnp.maximum(shares.used, length)).astype(dtype)
        owed = shares.evals_owed + charge * (share / share.sum() - was_last.astype(dtype))
        turn = int32(jnp.argmax(jnp.where(takes_part, jnp.where(rates == jnp.inf, jnp.inf, owed), -jnp.inf)))
        openings = jnp.array([method.opening(budget) if method else 0 for method in self.methods])
        opens = shares.is_opening & takes_part & (rates > 0) & (spent < openings)
        turn = jnp.where(opens.any(), int32(jnp.argmax(opens)), turn)
        allowed = jnp.minimum(length, jnp.maximum(left - jnp.asarray(needs.step)[turn], 0) + 1)
        shares = shares._replace(turn=turn, left=allowed, used=0 * length, value_before=search.value)
        shares = shares._replace(is_opening=opens.any(), rates=rates, evals_owed=owed, least_shares=least)
        shares = shares._replace(finds=finds, evals_since_find=since_find, evals_since_lead=behind)
        return search._replace(shares=shares), memory

    def _declared(self, search: Search, budget: Budget) -> tuple[Any, Array, Array]:
        """The needs, leading shares and priors, as arrays with an entry for each method."""
        needs = [method and method.needs() for method in self.methods]
        own = [method if need else None for method, need in zip(self.methods, needs, strict=True)]
        weights = [(one.leading_share(search), one.prior(search, budget)) if one else (0, 0) for one in own]
        stand_in, dtype, most = next(filter(None, needs)), search.x.dtype, np.iinfo(budget.total.dtype).max
        step, least_budget, *spans = map(np.array, zip(*(each or stand_in for each in needs), strict=True))
        leads, priors = jnp.array(weights, dtype).T
        return Needs._make((step, least_budget.clip(max=most), *np.array(spans, dtype))), leads, priors

    def report(self, search: Search, memory: None) -> dict:
        return {f"{name}_evals": shares_of(search).evals[number] for number, name in enumerate(self.names)}


@dataclasses.dataclass(frozen=True)
class Turn(Stage):
    """A method, which has batches due only in its turns. Where it does not apply, none of it is compiled."""

    method: Method
    number: int
    is_users: bool = dataclasses.field(default=False, compare=False)
    is_alone: bool = dataclasses.field(default=False, compare=False)

    @property
    def always_asks(self) -> bool:
        return self.is_alone and self.method.always_asks

    def prepared(self, search: Search) -> Search:
        return self.method.prepared(search)

    def init(self, search: Search) -> Memory:
        return self.method.init(search) if self.method.needs() else None

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        if memory is None:
            return search, memory
        is_ours = shares_of(search).turn == self.number
        return when(is_ours, lambda old: self.method.begin(old[0], old[1], key, budget), (search, memory))

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        if memory is None:
            return search, memory
        is_ours = shares_of(search).turn == self.number
        return when(is_ours, lambda old: self.method.end(*old), (search, memory))

    def batches(self) -> Batches:
        return Batches() if self.method.needs() is None else self.method.batches().wrapped(self._in_turn)

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: Search, memory: Memory) -> Array:
            shares = shares_of(search)
            goes_on = (shares.left > 0) | ~self.method.can_pause(search, memory)
            return (shares.turn == self.number) & goes_on & batch.due(search, memory)

        def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
            count = batch.wanted_points(search, memory)
            search, memory = batch.tell(search, memory, points, values)
            shares = shares_of(search)
            is_ours = jnp.arange(len(shares.evals)) == self.number
            evals = shares.evals + jnp.where(is_ours, count, 0)
            potentials = jnp.where(is_ours, self.method.potential(search, memory), shares.potentials)
            shares = shares._replace(left=shares.left - count, used=shares.used + count, evals=evals)
            return search._replace(shares=shares._replace(potentials=potentials)), memory

        return dataclasses.replace(batch, due=due, tell=tell)

    def mean(self, memory: Memory, otherwise: Array) -> Array:
        return self.method.mean(memory, otherwise) if self.is_alone else otherwise

    def report(self, search: Search, memory: Memory) -> dict:
        return {} if memory is None or self.is_users else self.method.report(search, memory)


@dataclasses.dataclass(frozen=True)
class Dormant(Stage):
    """A stage that the budget is too small for. It keeps its memory, and only its stand-in is compiled."""

    stage: Stage
    stand_in: Stage = dataclasses.field(default_factory=Stage)

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        return self.stand_in.begin(search, memory, key, budget)

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        return self.stand_in.end(search, memory)

    def batches(self) -> Batches:
        return self.stand_in.batches()

    def init(self, search: Search) -> Memory:
        return self.stage.init(search)


@dataclasses.dataclass(frozen=True)
class Portfolio(Stage):
    """Find the blocks, and let the methods take turns. One that is None is only listed in the diagnostics."""

    names: tuple[str, ...]
    methods: tuple[Method | None, ...]
    built_in: int  # How many of the first are. The others are the user's.

    def stages_for(self, shape: Shape) -> Stages:
        methods = [method and method.bound(shape) for method in self.methods]
        has_own = len(methods) > self.built_in
        methods[: self.built_in] = _adapted(methods[: self.built_in], shape.traits, has_own)
        has_time = shape.budget is None or is_affordable(shape.dim, shape.rows, shape.budget)

        def awake(stage: Stage, is_for_blocks: bool) -> Stage:
            return Dormant(stage) if is_for_blocks and has_blocks(shape.dim) and not has_time else stage

        is_alone = sum(map(bool, methods)) == 1
        turns = []
        for number, method in enumerate(methods):
            if method:
                turn = Turn(method, number, number >= self.built_in, is_alone)
                turns.append(awake(turn, isinstance(method, BlockStrategies)))
            if isinstance(method, Hops) and shape.budget is not None and shape.budget < least_budget(shape):
                turns[-1] = Dormant(turn, dataclasses.replace(turn, method=method.descent))
        # Under noise, every test would find a link.
        has_several = sum(map(bool, self.methods[: self.built_in])) > 1
        finds_blocks = has_several or "blocks" in self.names[: self.built_in]
        tests = [awake(FindBlocks().bound(shape), True)] * (finds_blocks and not shape.traits.noisy)
        return *tests, Selector(self.names, tuple(methods), REVISION), *turns


def _adapted(methods: list[Method | None], traits: Traits, has_own: bool) -> Iterator[Method | None]:
    """The methods that run under constraints or noise."""
    # A method that keeps any point that looks better would gain only by luck.
    is_left_alone = traits.noisy and any(isinstance(method, MirroredSearch) for method in methods)
    for method in methods:
        if isinstance(method, MirroredSearch) and (traits.noisy or traits.is_constrained):
            yield AdaptedStrategy(method, traits.noisy, not has_own, shape=method.shape)
        elif isinstance(method, FocusedQuasiNewton) and traits.has_small_jacobian and not traits.noisy:
            yield Hops(Sqp(shape=method.shape), shape=method.shape)
        elif isinstance(method, FocusedQuasiNewton) and not (traits.is_constrained or traits.noisy):
            yield Hops(method, shape=method.shape)
        else:
            yield None if is_left_alone else method
