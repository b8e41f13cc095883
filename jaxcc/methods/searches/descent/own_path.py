"""A path of its own, for a descent that always works on the context vector.

It may start from a point that is worse than the run's best: from x0, or after a hop. Its own point then takes
the place of the context vector during its turns, until it has overtaken the best or converged.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.descent.descent import Descent
from jaxcc.methods.searches.descent.protocol import Outset, Reached
from jaxcc.parts.state import Budget, Search, Told, is_opening
from jaxcc.parts.wrapper import Nested, Wrapper, nested


class Aside(NamedTuple):
    """Its own point between its turns, and the run's best point during them, unless the two are one."""

    x: Array
    value: Array  # NaN stands for that of x0, which is not known at first.
    is_apart: Array


def _exchanged(search: Search, aside: Aside, is_wanted: Array) -> Told[Aside]:
    exchanged = search._replace(x=aside.x, value=aside.value), aside._replace(x=search.x, value=search.value)
    return when(is_wanted, lambda _: exchanged, (search, aside))


def _is_behind(search: Search, aside: Aside) -> Array:
    """During its turn."""
    return aside.is_apart & (search.value > aside.value)


@dataclasses.dataclass(frozen=True)
class OwnPath(Wrapper):
    inner: Descent

    def init(self, search: Search) -> Nested[Aside]:
        """The opening descent is from the start, though a random point beside it may be better."""
        aside = Aside(search.x, jnp.full_like(search.value, jnp.nan), is_apart=jnp.array(True))
        return nested(self.inner.init(search), aside)

    def begin(self, search: Search, memory: Nested[Aside], key: Array, budget: Budget) -> Told[Nested[Aside]]:
        aside = memory.own
        at_x0 = jnp.where(is_opening(search), search.row_values[0], jnp.inf)
        value = jnp.where(jnp.isnan(aside.value), at_x0, aside.value)
        is_apart = aside.is_apart & (value < jnp.inf) & jnp.isfinite(search.value)
        search, aside = _exchanged(search, aside._replace(value=value, is_apart=is_apart), is_apart)
        return super().begin(search, memory._replace(own=aside), key, budget)

    def end(self, search: Search, memory: Nested[Aside]) -> Told[Nested[Aside]]:
        is_behind = _is_behind(search, memory.own)
        goes_on = ~self.reached(search, memory).has_converged
        search, aside = _exchanged(search, memory.own, is_behind)
        return search, memory._replace(own=aside._replace(is_apart=is_behind & goes_on))

    def restarted(self, search: Search, memory: Nested[Aside], outset: Outset) -> Told[Nested[Aside]]:
        search, memory = self.end(search, memory)
        best = Aside(search.x, search.value, is_apart=jnp.array(True))
        search, inner = self.inner.restarted(search, memory.inner, outset)
        return search, nested(inner, best)

    @property
    def iteration_evals(self) -> int:
        return self.inner.iteration_evals

    def reached(self, search: Search, memory: Nested[Aside]) -> Reached:
        return self.inner.reached(search, memory.inner)

    def potential(self, search: Search, memory: Nested[Aside]) -> Array:
        return jnp.where(_is_behind(search, memory.own), self.inner.expected_gain(memory.inner), -1)
