"""Gauss-Newton in a trust region, for a sum of squares. It takes the place of the portfolio's descent.

An iteration measures the residuals' Jacobian, and then steps on secant updates for as long as they serve.

    pattern.py       which variables each residual reads, and which can be probed together
    jacobian.py      the entries that this leaves, and their update
    probes.py        the batches that learn the pattern, measure the Jacobian and test it
    steps.py         the batches that step
    trust_region.py  the step itself

It keeps to its own path, which the hops start. The pattern outlasts them.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.descent.protocol import LineSearch, Outset, Reached
from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit.probes import Probes
from jaxcc.methods.searches.fit.settings import FitSettings
from jaxcc.methods.searches.fit.state import (
    CONVERGED,
    EXACT,
    GIVEN_UP,
    MEASURING,
    STEPPING,
    FitMemory,
    Phases,
    Point,
    Trust,
    no_bend,
    rarely,
    spending,
)
from jaxcc.methods.searches.fit.steps import Steps
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches, Fitted
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.stage import Report
from jaxcc.parts.state import Budget, Search, Told

_USUAL_COLOURS = 20  # Of a large problem, for the hops' guess at what a polish takes.


@dataclasses.dataclass(frozen=True)
class GaussNewton(Method):
    settings: FitSettings = dataclasses.field(default_factory=FitSettings)

    @property
    def phases(self) -> Phases:
        return Phases(self.shape, self.settings)

    @property
    def iteration_evals(self) -> int:
        probes = 1 if self.shape.traits.has_jac else min(self.shape.dim, _USUAL_COLOURS)
        return self.shape.filled(probes) + self.shape.together

    def init(self, search: Search) -> FitMemory:
        x, phases, zero = search.x, self.phases, jnp.zeros_like(search.value)
        here = Point(x, jnp.full(self.shape.traits.residuals, jnp.nan, x.dtype))
        return FitMemory(
            here=here,
            jacobian=jacobians.blank(len(here.residuals), len(x), phases.room, x.dtype),
            phase=int32(CONVERGED),
            round=phases.first_round(here),
            learning=phases.first_learning(here),
            trust=_first_trust(search),
            bend=no_bend(here),
            sides=jnp.ones_like(x),
            stalls=int32(0),
            since_full=int32(0),
            is_between=jnp.array(True),
            to_beat=zero + jnp.nan,
            end_value=zero + jnp.nan,
            evals_left=counter(),
        )

    def begin(self, search: Search, memory: FitMemory, key: Array, budget: Budget) -> Told[FitMemory]:
        """It starts again from the context vector if it has converged, or its polish has been overtaken."""
        is_overtaken = jnp.isnan(memory.to_beat) & (search.value < memory.end_value)
        outset = Outset(search.x, search.value[None], is_hop=jnp.array(False))
        memory = rarely(
            ((memory.phase == CONVERGED) | is_overtaken) & (search.value < jnp.inf),
            lambda old: self.restarted(search, old, outset)[1],
            memory,
        )
        return search, memory._replace(evals_left=budget.total - budget.spent)

    def end(self, search: Search, memory: FitMemory) -> Told[FitMemory]:
        return search, memory._replace(end_value=search.value)

    def restarted(self, search: Search, memory: FitMemory, outset: Outset) -> Told[FitMemory]:
        assert search.residuals is not None
        is_best = (outset.x == search.x).all()
        begun = memory._replace(
            here=Point(outset.x, jnp.where(is_best, search.residuals, jnp.nan)),
            learning=memory.learning._replace(is_doubted=~outset.is_hop),
            trust=_first_trust(search),
            stalls=int32(0),
            to_beat=jnp.where(outset.is_hop, search.value, jnp.nan),
        )
        begun = self.phases.iterating(search, begun)
        return search, begun._replace(phase=jnp.where(memory.phase == GIVEN_UP, GIVEN_UP, begun.phase))

    def reached(self, search: Search, memory: FitMemory) -> Reached:
        return Reached(memory.here.x, memory.here.value, has_converged=memory.phase >= CONVERGED)

    def batches(self) -> Batches:
        prober, stepper = Probes(self.shape, self.settings), Steps(self.shape, self.settings)
        exact = Batch(
            size=1,
            due=lambda _, memory: memory.phase == EXACT,
            ask=lambda _, memory, key: (memory, memory.here.x[:, None]),
            tell=self._tell_exact,
            leaves_box=True,
            takes_slopes=True,
            takes_residuals=True,
        )
        probes = Batch(
            size=self.shape.rows,
            due=lambda _, memory: memory.phase <= MEASURING,
            ask=prober.ask,
            tell=prober.tell,
            repeats=True,
            count=prober.count,
            leaves_box=True,
            takes_residuals=True,
            factorises=True,
        )
        steps = LineSearch(
            size=self.shape.together,
            due=lambda _, memory: memory.phase == STEPPING,
            ask=stepper.ask,
            tell=stepper.tell,
            repeats=True,
            leaves_box=True,
            takes_residuals=True,
            factorises=True,
        )
        return Batches(whole=(exact, probes, steps) if self.shape.traits.has_jac else (probes, steps))

    def _tell_exact(self, search: Search, memory: FitMemory, _: Array, told: Fitted) -> Told[FitMemory]:
        """Probes stand in for a Jacobian that is not finite."""
        assert told.jacobians is not None
        memory = spending(memory, 1)._replace(
            here=memory.here._replace(residuals=told.residuals[0]),
            jacobian=jacobians.from_matrix(memory.jacobian, told.jacobians[0].T),
        )
        is_sound = jnp.isfinite(told.jacobians).all() & (memory.here.value < jnp.inf)
        stepping = self.phases.stepping(search, memory, is_fresh=jnp.array(True))
        return search, select(is_sound, stepping, self.phases.measuring(memory))

    # What the portfolio is told.

    def can_pause(self, search: Search, memory: FitMemory) -> Array:
        return memory.is_between | (memory.phase >= CONVERGED)

    def needs(self) -> Needs:
        return Needs(step=1)

    def opening(self, budget: Budget) -> Array | int:
        evals = self.settings.opening_jacobians * self.shape.filled(self.shape.dim + 1)
        return min(evals, jnp.iinfo(budget.total.dtype).max)

    def prior(self, search: Search, budget: Budget) -> Array:
        return jnp.full_like(search.value, self.settings.prior)

    def leading_share(self, search: Search, memory: FitMemory) -> float:
        return self.settings.leading_share

    def report(self, search: Search, memory: FitMemory) -> Report:
        return {
            "jacobian_evals": self.phases.jacobian_evals(memory),
            "only_sum": memory.phase == GIVEN_UP,
            "pattern": memory.learning.reads,
        }


def _first_trust(search: Search) -> Trust:
    zero = jnp.zeros_like(search.value)
    return Trust(
        radius=zero,
        proven=zero,
        norms=jnp.zeros_like(search.x),
        terms=zero,
        units=search.units,
        is_fresh=jnp.array(False),
        steps=int32(0),
        poor_steps=int32(0),
    )
