"""What the Gauss-Newton descent remembers, and its passage from one phase to the next."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit import pattern
from jaxcc.methods.searches.fit.jacobian import Jacobian
from jaxcc.methods.searches.fit.pattern import Stretches
from jaxcc.methods.searches.fit.settings import FitSettings
from jaxcc.parts.basics import Tree, int32, select
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Search
from jaxcc.problem.indexing import iota, unbranched
from jaxcc.problem.numerics import or_one, times

# The phases. The first three are rounds of probes.
GROUPING = 0  # Groups of variables, which narrow the pattern.
CONFIRMING = 1  # The colours of what is left. They settle the pattern, and give a rough Jacobian.
MEASURING = 2  # The colours of the pattern, and then a test.
EXACT = 3  # A call of `jac`.
STEPPING = 4
CONVERGED = 5
GIVEN_UP = 6  # The pattern is too large to hold.


class Point(NamedTuple):
    x: Array
    residuals: Array  # NaN until it has been evaluated.

    @property
    def value(self) -> Array:
        value = times(self.residuals, self.residuals)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


class Round(NamedTuple):
    """Probes from one origin, each of which moves one group of the variables."""

    origin: Point
    group_of: Array  # For each variable.
    groups: Array
    next: Array  # The number of the next probe. -1 is the origin, and one after the groups is the test.
    is_full: Array  # Whether each variable is probed alone, so that the wide residuals are measured too.
    has_failed: Array  # Whether a probe was not finite.


class Learning(NamedTuple):
    reads: Array  # The pattern.
    stretches: Stretches
    wanted: Array  # Groups, in the grouping under way.
    changes: Array  # For each residual: how many of them have changed it.
    largest: Array  # Likewise, its largest change in any grouping.
    entries: Array  # Of the pattern, after the last grouping.
    value: Array  # Where it was learned. NaN until it is.
    credit: Array  # Evaluations since then, less those that it took.
    is_doubted: Array  # Whether it is to be learned again at a stall.


class Trust(NamedTuple):
    radius: Array  # In units. 0 until the first Jacobian.
    proven: Array  # The radius that a new Jacobian goes back to, whatever its secant updates were worth.
    norms: Array  # The largest that each column of the Jacobian has had.
    terms: Array  # Likewise, the norm of the residuals' terms.
    units: Array
    is_fresh: Array  # Whether the Jacobian was measured at this point.
    steps: Array  # Since it was measured,
    poor_steps: Array  # and how many were poor.


class Bend(NamedTuple):
    """What a failed step showed of the curvature, by which the next is corrected."""

    error: Array  # Of the linear model, at its end. 0 if there is no correction.
    step: Array
    ratio: Array  # Its gain, over the promised one.
    tries: Array  # Corrections in a row.


class FitMemory(NamedTuple):
    here: Point
    jacobian: Jacobian
    phase: Array
    round: Round
    learning: Learning
    trust: Trust
    bend: Bend
    sides: Array  # For each variable, the sign of its probes.
    stalls: Array  # On a new Jacobian, in a row.
    since_full: Array  # Evaluations since the wide residuals were measured.
    is_between: Array  # Whether an iteration has yet to begin.
    to_beat: Array  # The run's best value when this hop began. NaN in a polish.
    end_value: Array  # Of the context vector, after its last turn.
    evals_left: Array  # In the budget.


def rarely(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`when`, for work that costs more than a branch on any hardware."""
    with unbranched(False):
        return when(condition, change, state)


def no_bend(here: Point) -> Bend:
    zeros = jnp.zeros_like(here.x)
    return Bend(error=jnp.zeros_like(here.residuals), step=zeros, ratio=zeros[0], tries=int32(0))


def term_sizes(memory: FitMemory) -> Array:
    """Of each residual, before its terms cancel. Its rounding is in proportion."""
    return jacobians.absolute_product(memory.jacobian, memory.here.x) + abs(memory.here.residuals)


def spending(memory: FitMemory, evals: Array | int) -> FitMemory:
    learning = memory.learning
    credit = learning.credit + int32(jnp.where(memory.phase <= CONFIRMING, -evals, evals))
    return memory._replace(
        learning=learning._replace(credit=credit),
        since_full=memory.since_full + int32(evals),
        evals_left=memory.evals_left - evals,
        is_between=jnp.array(False),
    )


@dataclasses.dataclass(frozen=True)
class Phases:
    """Each method begins one."""

    shape: Shape
    settings: FitSettings

    @property
    def learns(self) -> bool:
        """Whether a pattern can save any rounds."""
        return self.shape.dim >= max(self.settings.pattern.fewest_variables, self.shape.together + 1)

    @property
    def room(self) -> int:
        """For the Jacobian's entries."""
        dim, residuals = self.shape.dim, self.shape.traits.residuals
        most = max(self.settings.most_entries, self.settings.entries_a_line * (dim + residuals))
        return min(dim * residuals, most)

    def has_pattern(self, memory: FitMemory) -> Array:
        """Whether any entry has been ruled out."""
        return memory.jacobian.used < self.shape.dim * self.shape.traits.residuals

    def jacobian_evals(self, memory: FitMemory) -> Array:
        return memory.jacobian.colours.max() + 1 + self.has_pattern(memory)

    def first_round(self, here: Point) -> Round:
        return Round(
            origin=here,
            group_of=iota(self.shape.dim),
            groups=int32(self.shape.dim),
            next=-int32(jnp.isnan(here.residuals[0])),
            is_full=jnp.array(True),
            has_failed=jnp.array(False),
        )

    def first_learning(self, here: Point) -> Learning:
        settings, dim = self.settings.pattern, self.shape.dim
        # A round has room for the origin too.
        wanted = max(settings.first_groups, min(self.shape.together - 1, dim // settings.least_group), 2)
        return Learning(
            reads=pattern.full(len(here.residuals), dim),
            stretches=pattern.one_stretch(dim),
            wanted=int32(wanted if dim >= settings.least_group * wanted else 0),
            changes=jnp.zeros(len(here.residuals), jnp.int32),
            largest=jnp.zeros_like(here.residuals),
            entries=int32(dim * len(here.residuals)),
            value=jnp.full((), jnp.nan, here.x.dtype),
            credit=int32(0),
            is_doubted=jnp.array(False),
        )

    def grouping(self, memory: FitMemory) -> FitMemory:
        learning = memory.learning._replace(changes=jnp.zeros_like(memory.learning.changes))
        groups = jnp.where(learning.wanted > 0, learning.stretches.groups(learning.wanted), 0)
        probes = memory.round._replace(groups=groups, next=int32(0))
        return memory._replace(phase=int32(GROUPING), round=probes, learning=learning)

    def learning(self, memory: FitMemory, is_wanted: Array) -> FitMemory:
        def begun(memory: FitMemory) -> FitMemory:
            memory = self.grouping(memory._replace(learning=self.first_learning(memory.here)))
            return memory._replace(round=memory.round._replace(next=int32(-1)))

        return rarely(is_wanted, begun, memory) if self.learns else memory

    def measuring(self, memory: FitMemory, is_thorough: Array | bool = False) -> FitMemory:
        """By probes. Those of a thorough one measure the wide residuals too."""
        jacobian, every = memory.jacobian, self.first_round(memory.here)
        is_overdue = memory.since_full >= self.settings.wide_period * self.shape.dim
        is_full = jacobian.is_wide.any() & (is_thorough | is_overdue)
        by_colour = every._replace(
            group_of=jacobian.colours, groups=jacobian.colours.max() + 1, is_full=~jacobian.is_wide.any()
        )
        return memory._replace(
            phase=int32(MEASURING),
            round=select(is_full, every, by_colour),
            since_full=jnp.where(is_full, -self.shape.dim, memory.since_full),
        )

    def iterating(self, search: Search, memory: FitMemory, is_thorough: Array | bool = False) -> FitMemory:
        """With a new Jacobian, by whatever means it has."""
        memory = self.measuring(memory, is_thorough)._replace(is_between=jnp.array(True))
        uses_jac = jnp.array(False) if search.trusts_jac is None else search.trusts_jac
        memory = memory._replace(phase=jnp.where(uses_jac, EXACT, memory.phase))
        return self.learning(memory, ~uses_jac & jnp.isnan(memory.learning.value))

    def stepping(self, search: Search, memory: FitMemory, is_fresh: Array) -> FitMemory:
        """After a new Jacobian."""
        settings, widths, trust = self.settings, search.units, memory.trust
        norms = jnp.nan_to_num(jacobians.column_norms(memory.jacobian, widths)) / widths
        largest = jnp.maximum(trust.norms, norms)
        shares = largest * widths / or_one((largest * widths).max())
        factors = (shares / or_one(jnp.sqrt((shares**2).mean()))).clip(
            settings.least_norm
        ) ** settings.scaling
        first_radius = settings.first_radius * jnp.sqrt((factors**2).mean())
        radius = jnp.where(trust.radius > 0, jnp.maximum(trust.radius, trust.proven), first_radius)
        trust = Trust(
            radius=radius,
            proven=radius,
            norms=largest,
            terms=jnp.fmax(trust.terms, jnp.linalg.norm(term_sizes(memory))),
            units=widths / factors,
            is_fresh=is_fresh,
            steps=int32(0),
            poor_steps=int32(0),
        )
        return memory._replace(phase=int32(STEPPING), trust=trust, bend=no_bend(memory.here))
