"""Methods that take turns, with shares of the budget that follow their gain. A cycle is one turn.

The leader is the method whose last turn lowered the best value most for each evaluation. It has a share of 1.
The others have a small share, which shrinks while they gain nothing. A method that follows its own path gains
nothing until it has caught up, so it has a further share: in full while it may still gain more than the
leader will with the rest of the budget, and otherwise fading with the evaluations that it has spent since it
last led.
"""

import dataclasses
import functools
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.lockstep import when
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.ranking import is_noisy
from jaxcc.parts.groupings.rdg import FindLinks, is_skipped
from jaxcc.parts.protocol import Memory, gain_of
from jaxcc.parts.searches.blocks import WIDTHS, is_in_block
from jaxcc.parts.searches.evolution_strategy import EvolutionStrategy
from jaxcc.parts.searches.population import ScoreMembers
from jaxcc.parts.stage import Batch, Batches, Divides, Stage, int32, rounding_of
from jaxcc.parts.state import Budget, SearchState, Shares
from jaxcc.problem.checks import whole_number

_LEAST_SHARE, _FIRST_SHARE, _EXPLORING_SHARE = 0.01, 0.08, 3
# Moving a few variables at a time often gains quickly at first, and then stalls.
_LEADING_SHARES = {"quasi_newton": 4, "coordinates": 0.4, "shade": 0.4}
# While finite differences lead, the objective is smooth, and other paths seldom catch up.
_EXPLORING_SHARE_WHEN_SMOOTH = 0.6
_TO_LEARN_BLOCKS = 3000  # Evaluations a variable. With fewer, covariances are learned too late to pay.
_WHOLE_PATIENCE = 1e8  # Numbers in the points evaluated.
_FADING = 100  # Evaluations a variable.
_TURNS = 100  # A turn lasts this share of what has been spent, and at least two evaluations a variable.
_WHOLE_TURN = 20_000_000  # Numbers in the points of a turn on whole vectors, which bounds its time.
FEWEST_TO_GROUP, MOST_TO_GROUP = WIDTHS[-1] + 1, 5000  # Variables.


class Method(Stage, Protocol):
    """A stage that can be stopped part way, and taken up again in a later turn."""

    def can_pause(self, search: SearchState, memory: Memory) -> Array:
        """Whether it may stop here, while others change the context vector."""

    def potential(self, search: SearchState, memory: Memory) -> Array | None:
        """How much it may yet gain on a path of its own. None if it has no such path."""


def _shares(search: SearchState) -> Shares:
    assert search.shares is not None
    return search.shares


@dataclasses.dataclass(frozen=True)
class Selector:
    """The stage that scores the last turn, and gives out the next."""

    methods: tuple[str, ...]

    def init(self, search: SearchState) -> None:
        return None

    def begin(
        self, search: SearchState, memory: None, key: Array, budget: Budget
    ) -> tuple[SearchState, None]:
        shares, dim, dtype = _shares(search), len(search.x), search.x.dtype
        length = jnp.maximum(2 * dim + 100, budget.spent // _TURNS)
        was_last = jnp.arange(len(self.methods), dtype=jnp.int32) == shares.turn
        # A turn that was cut short, or had nothing to do, is charged in full, so that others get theirs.
        used, charge = shares.used.astype(dtype), jnp.maximum(shares.used, length).astype(dtype)
        gain = gain_of(shares.value_before, search.value)
        gained = gain > rounding_of(search.value)
        rates = jnp.where(was_last, jnp.where(gained, gain / jnp.maximum(used, 1), 0), shares.rates)
        least_shares = jnp.where(gained, _FIRST_SHARE, shares.least_shares * 0.7)
        least_shares = jnp.where(was_last, least_shares, shares.least_shares).clip(_LEAST_SHARE)
        priors = lax.cond(shares.turn < 0, lambda: self._priors(search, budget), lambda: shares.priors)
        rates = jnp.where(priors > 0, rates, 0)
        leads = (rates >= rates.max()) & (rates > 0)
        evals_since_lead = jnp.where(leads, 0, shares.evals_since_lead + jnp.where(was_last, used, 0))
        to_come = rates.max() * (budget.total - budget.spent).astype(dtype)
        exploration = jnp.where(
            shares.potentials > to_come, _EXPLORING_SHARE, 1 / (1 + evals_since_lead / (_FADING * dim)) ** 2
        )
        is_smooth = (leads & np.array([name == "quasi_newton" for name in self.methods])).any()
        # Whole points take time in proportion to their size, so with many variables their share fades.
        is_whole = np.array([name == "strategy" for name in self.methods])
        exploration = jnp.where(
            is_whole & is_smooth, exploration * (_EXPLORING_SHARE_WHEN_SMOOTH / _EXPLORING_SHARE), exploration
        )
        exploration = jnp.where(
            is_whole, exploration / (1 + evals_since_lead * (dim / _WHOLE_PATIENCE)) ** 3, exploration
        )
        leading = jnp.array([_LEADING_SHARES.get(name, 2) for name in self.methods], dtype)
        weights = jnp.where(leads, leading, 0) + priors * (
            least_shares + jnp.where(shares.potentials >= 0, exploration, 0)
        )
        evals_owed = shares.evals_owed + charge * (weights / weights.sum() - was_last.astype(dtype))
        shares = shares._replace(
            turn=int32(
                jnp.argmax(jnp.where(rates == jnp.inf, jnp.inf, jnp.where(priors > 0, evals_owed, -jnp.inf)))
            ),
            left=length,
            used=0 * length,
            value_before=search.value,
            rates=rates,
            evals_owed=evals_owed,
            least_shares=least_shares,
            evals_since_lead=evals_since_lead,
            priors=priors,
        )
        return search._replace(shares=shares), memory

    def _priors(self, search: SearchState, budget: Budget) -> Array:
        """Where the tests found no large group, a strategy on whole vectors has little to add."""
        dim, priors = len(search.x), dict.fromkeys(self.methods, jnp.ones_like(search.value))
        if is_noisy(search.ranking) and "strategy" in self.methods:
            return jnp.array([name == "strategy" for name in self.methods], search.value.dtype)
        if not FEWEST_TO_GROUP <= dim <= MOST_TO_GROUP:
            return jnp.stack([0 * value if name == "blocks" else value for name, value in priors.items()])
        in_block = is_in_block(search.links)
        is_divided = ~is_skipped(True, dim, budget) & (in_block | (search.links < 0)).all()
        in_time = jnp.minimum(budget.total.astype(jnp.float32) / (_TO_LEARN_BLOCKS * dim), 1)
        found = {
            "blocks": 2 * jnp.sqrt(in_block.mean(dtype=jnp.float32)) * in_time**2,
            "strategy": jnp.where(is_divided, (100 / dim) ** 2, 1),
        }
        return jnp.stack([jnp.asarray(found.get(name, value), value.dtype) for name, value in priors.items()])

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()

    def report(self, search: SearchState, memory: None) -> dict[str, Any]:
        return {f"{name}_evals": _shares(search).evals[number] for number, name in enumerate(self.methods)}


@dataclasses.dataclass(frozen=True)
class Turn:
    """A method, which has batches due only in its turns."""

    method: Any
    number: int
    dims: tuple[int, int] | None = None  # It applies only from and up to these numbers of variables.

    def _applies(self, dim: int) -> bool:
        return self.dims is None or self.dims[0] <= dim <= self.dims[1]

    def init(self, search: SearchState) -> Memory:
        return self.method.init(search) if self._applies(len(search.x)) else None

    def begin(
        self, search: SearchState, memory: Memory, key: Array, budget: Budget
    ) -> tuple[SearchState, Memory]:
        if not self._applies(len(search.x)):
            return search, memory
        batches = self.method.batches(*search.population.shape)
        if self.number < 0:  # It needs no turn.
            return self.method.begin(search, memory, key, budget)
        is_paused = functools.reduce(jnp.logical_or, (batch.due(search, memory) for batch in batches.each))
        is_ours = _shares(search).turn == self.number
        search, memory = when(
            is_ours & ~is_paused, lambda pair: self.method.begin(*pair, key, budget), (search, memory)
        )
        shares, potential = _shares(search), self.method.potential(search, memory)
        shares = shares._replace(
            potentials=shares.potentials.at[self.number].set(-1 if potential is None else potential)
        )
        if not batches.grouped:
            shares = shares._replace(
                left=jnp.where(
                    is_ours, jnp.minimum(shares.left, _WHOLE_TURN // len(search.x) + 1), shares.left
                )
            )
        return search._replace(shares=shares), memory

    def batches(self, dim: int, members: int) -> Batches:
        if not self._applies(dim):
            return Batches()
        batches = self.method.batches(dim, members)
        if self.number < 0:
            return batches
        grouped = batches.grouped and dataclasses.replace(
            batches.grouped, batches=tuple(map(self._in_turn, batches.grouped.batches))
        )
        return Batches(tuple(map(self._in_turn, batches.whole)), grouped)

    def for_noise(self, stages: tuple[Stage, ...]) -> "Turn":
        """Most methods keep any point that looks better, so under noise their gains would be luck."""
        methods = [each.method for each in stages if isinstance(each, Turn)]
        others_serve = any(isinstance(method, EvolutionStrategy) for method in methods)
        if self.number >= 0 and others_serve and not isinstance(self.method, EvolutionStrategy):
            return NoTurn(self.method, self.number, self.dims)
        return self

    def most_groups(self, dim: int) -> int:
        return self.method.most_groups(dim) if isinstance(self.method, Divides) else 1

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: SearchState, memory: Memory) -> Array:
            shares = _shares(search)
            goes_on = (shares.left > 0) | ~self.method.can_pause(search, memory)
            return (shares.turn == self.number) & goes_on & batch.due(search, memory)

        def tell(
            search: SearchState, memory: Memory, points: Array, values: Array
        ) -> tuple[SearchState, Memory]:
            shares, count = _shares(search), batch.wanted_points(search, memory)
            shares = shares._replace(
                left=shares.left - count,
                used=shares.used + count,
                evals=shares.evals.at[self.number].add(count),
            )
            return batch.tell(search._replace(shares=shares), memory, points, values)

        return dataclasses.replace(batch, due=due, tell=tell)

    def report(self, search: SearchState, memory: Memory) -> dict[str, Any]:
        return self.method.report(search, memory) if self._applies(len(search.x)) else {}


class NoTurn(Turn):
    """A method that has no share. None of it is compiled."""

    def begin(
        self, search: SearchState, memory: Memory, key: Array, budget: Budget
    ) -> tuple[SearchState, Memory]:
        return search, memory

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()


def taking_turns(name: str, members: int, **methods: Method) -> Algorithm:
    """Learn the groups, and then let the methods take turns. One called `blocks` needs those groups."""
    grouped = (FEWEST_TO_GROUP, MOST_TO_GROUP)
    turns = [
        Turn(method, number, grouped if role == "blocks" else None)
        for number, (role, method) in enumerate(methods.items())
    ]
    learn = Turn(FindLinks(enough=50, optional=True, thin_chains_stay=True), -1, grouped)
    stages: tuple[Any, ...] = (ScoreMembers(every_cycle=False), learn, Selector(tuple(methods)), *turns)
    return Algorithm(
        name, whole_number("members", members, least=4), Plan(stages, len(methods), fills_batches=True)
    )
