"""Basin hopping (Wales and Doye, 1997): disturb a minimum, descend, and keep the outcome or drop it.

A descent is given up once it is too slow to catch up with the minimum that it left. A slightly worse minimum
may be kept, by Metropolis's rule. A find is a hop that ends in a better minimum than the run had. Each kind
of hop gets evaluations by its finds. Once there are finds, even a good descent stops short of its last
digits. Those are made up by a polish, which is a descent from the run's best point.

`state.py` lists the kinds, `candidates.py` makes their moves, and `rules.py` takes the decisions. This file
joins them to a descent.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.descent.own_path import OwnPath
from jaxcc.methods.searches.descent.protocol import LineSearch, Outset
from jaxcc.methods.searches.descent.sqp import Sqp
from jaxcc.methods.searches.fit.constrained import FittedSqp
from jaxcc.methods.searches.fit.gauss_newton import GaussNewton
from jaxcc.methods.searches.fit.only_sum import FitOrSum
from jaxcc.methods.searches.hops import moves
from jaxcc.methods.searches.hops.candidates import Candidates, best_of
from jaxcc.methods.searches.hops.rules import HopRules, charged, polishing
from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.hops.state import KINDS, Hopping, Packed, packed, unpacked
from jaxcc.parts.basics import select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.method import Needs
from jaxcc.parts.protocol import Asked
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.parts.wrapper import Nested, Wrapper, nested

HopsMemory = Nested[Packed]


def _with_hops(memory: HopsMemory, hops: Hopping) -> HopsMemory:
    return memory._replace(own=packed(hops))


def _is_hopping(memory: HopsMemory) -> Array:
    """Rather than descending."""
    return unpacked(memory.own).hop.left > 0


@dataclasses.dataclass(frozen=True)
class Hops(Wrapper):
    inner: OwnPath | Sqp | GaussNewton | FitOrSum | FittedSqp  # The descent.
    settings: HopSettings = dataclasses.field(default_factory=HopSettings)

    @property
    def rules(self) -> HopRules:
        return HopRules(self.shape, self.settings)

    @property
    def _candidates(self) -> Candidates:
        return Candidates(self.shape, self.settings)

    def init(self, search: Search) -> HopsMemory:
        entries = 1 + (search.ranking.rows if search.ranking else 0)
        return nested(self.inner.init(search), packed(self.rules.first(search.x, entries)))

    def begin(self, search: Search, memory: HopsMemory, key: Array, budget: Budget) -> Told[HopsMemory]:
        _, best = best_of(search)
        hops, gives_way = self.rules.at_turn(unpacked(memory.own), best, budget, self.inner.iteration_evals)
        begun = self.inner.begin(search, memory.inner, key, budget)
        search, descent = when(gives_way, lambda old: self.inner.end(*old), begun)
        return search, nested(descent, packed(hops))

    def end(self, search: Search, memory: HopsMemory) -> Told[HopsMemory]:
        search, memory = super().end(search, memory)
        _, best = best_of(search)
        return search, _with_hops(memory, unpacked(memory.own)._replace(known=best))

    def batches(self) -> Batches:
        candidates = Batch(
            size=self.shape.rows,
            due=lambda _, memory: _is_hopping(memory),
            ask=self._ask_candidates,
            tell=self._tell_candidates,
            repeats=True,
            takes_table=self.shape.traits.is_constrained,
            leaves_context=True,
            factorises=bool(self.shape.traits.equalities),
        )
        whole, grouped = super().batches().wrapped(self._descending)
        return Batches((candidates, *whole), grouped)

    # The disturbance.

    def _ask_candidates(self, search: Search, memory: HopsMemory, key: Array) -> Asked[HopsMemory]:
        # With equalities, the descent is SQP.
        descent = memory.inner.inner if isinstance(self.inner, FittedSqp) else memory.inner
        slopes = descent.here.slopes if self.shape.traits.equalities else None
        hops, points = self._candidates.ask(search, unpacked(memory.own), key, slopes)
        return _with_hops(memory, hops), points

    def _tell_candidates(
        self, search: Search, memory: HopsMemory, points: Array, values: Array
    ) -> Told[HopsMemory]:
        hops = charged(unpacked(memory.own), len(values))
        search, hops = self._candidates.tell(search, hops, points, values)
        hop = hops.hop
        outset = Outset(hop.start, hop.start_row, is_hop=hop.kind < KINDS)
        search, descent = when(
            hop.left <= 0, lambda old: self.inner.restarted(*old, outset), (search, memory.inner)
        )
        return search, nested(descent, packed(hops))

    # The descent.

    def _descending(self, batch: Batch) -> Batch:
        def due(search: Search, memory: HopsMemory) -> Array:
            return ~_is_hopping(memory) & batch.due(search, memory)

        def tell(search: Search, memory: HopsMemory, points: Array, values: Array) -> Told[HopsMemory]:
            count = batch.wanted_points(search, memory)
            search, memory = batch.tell(search, memory, points, values)
            memory = _with_hops(memory, charged(unpacked(memory.own), count))
            if not isinstance(batch, LineSearch):
                return search, memory
            has_iterated = self.inner.can_pause(search, memory.inner)
            return when(has_iterated, lambda old: self._after_iteration(*old), (search, memory))

        return dataclasses.replace(batch, due=due, tell=tell)

    def _after_iteration(self, search: Search, memory: HopsMemory) -> Told[HopsMemory]:
        before = unpacked(memory.own)
        reached = self.inner.reached(search, memory.inner)
        _, best = best_of(search)
        hops, gives_up = self.rules.after_iteration(before, reached.value, best)
        has_ended = before.is_on & (gives_up | reached.has_converged)
        memory = _with_hops(memory, select(before.is_on, hops, before))
        return when(has_ended, lambda old: self._after_descent(*old, reached.x), (search, memory))

    def _after_descent(self, search: Search, memory: HopsMemory, x: Array) -> Told[HopsMemory]:
        search, memory = super().end(search, memory)
        hops = unpacked(memory.own)
        _, best = best_of(search)
        apart = moves.distances(search, hops.base.x, x[:, None]).max()
        hops, polishes = self.rules.after_descent(hops, x, apart, best)
        return search, _with_hops(memory, select(polishes, polishing(hops), self.rules.next_hop(hops, best)))

    # What the portfolio is told.

    def needs(self) -> Needs:
        needs = self.inner.needs()
        assert needs is not None
        return needs._replace(horizon=self.settings.horizon * self.rules.cheapness * self.shape.dim)

    def prior(self, search: Search, budget: Budget) -> Array:
        return self.settings.prior * super().prior(search, budget)

    def potential(self, search: Search, memory: HopsMemory) -> Array:
        """Once hops have paid, they may gain the usual gap between minima. SQP usually overtakes others."""
        hops = unpacked(memory.own)
        expected = jnp.where(hops.has_finds, hops.experience.gap, 0)
        expected = jnp.where(self.shape.traits.is_constrained, jnp.inf, expected)
        return jnp.where(hops.is_on, expected, super().potential(search, memory))

    def can_pause(self, search: Search, memory: HopsMemory) -> Array:
        return _is_hopping(memory) | super().can_pause(search, memory)
