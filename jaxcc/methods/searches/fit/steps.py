"""The steps of a fit: their trust region, their secant updates, and when they call for a new Jacobian."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit.jacobian import Moves
from jaxcc.methods.searches.fit.probes import whole_variables
from jaxcc.methods.searches.fit.state import (
    CONVERGED,
    Bend,
    FitMemory,
    Phases,
    Point,
    Trust,
    no_bend,
    rarely,
    spending,
    term_sizes,
)
from jaxcc.methods.searches.fit.trust_region import Model, least_step
from jaxcc.parts.basics import int32, rounding_of, select
from jaxcc.parts.batches import Fitted
from jaxcc.parts.protocol import Asked
from jaxcc.parts.state import Search, Told, outer_box
from jaxcc.problem.numerics import eps_of, times
from jaxcc.problem.scales import snap

_SHARES = (1, 0.5, 0.25, 2, 0.1, 0.7, 1.4)  # Of a step, where points are evaluated together; the best first.
_SHORTER_SHARES = (0.05, 1e-3)  # The range of those that fill a wider batch.


def _promise(memory: FitMemory, bend: Bend, step: Array) -> Array:
    """The fall in the sum of squares that the model expects."""
    change = jacobians.product(memory.jacobian, step) + bend.error
    return -times(change, 2 * memory.here.residuals + change)


def _length(trust: Trust, step: Array) -> Array:
    return jnp.linalg.norm(step / trust.units)


@dataclasses.dataclass(frozen=True)
class Steps(Phases):
    @property
    def _shares(self) -> np.ndarray:
        shorter = np.geomspace(*_SHORTER_SHARES, max(0, self.shape.together - len(_SHARES)))
        return np.append(_SHARES[: self.shape.together], shorter)

    def ask(self, search: Search, memory: FitMemory, key: Array) -> Asked[FitMemory]:
        (x, residuals), is_whole = memory.here, whole_variables(search)
        lower, upper = outer_box(search)

        def allowed(step: Array) -> Array:
            return jnp.where(is_whole, snap(search.scales, x + step) - x, step).clip(lower - x, upper - x)

        def attempt(last: tuple[Trust, Bend, Array, Array]) -> tuple[Trust, Bend, Array, Array]:
            """If the correction is too long, or promises nothing, the failure stands and it solves again."""
            trust, bend, *_ = last
            model = Model(memory.jacobian, residuals + bend.error, trust.units)
            step = least_step(model, trust.radius, allowed, is_whole)
            is_near = _length(trust, step - bend.step) < self.settings.longest_bend * _length(
                trust, bend.step
            )
            is_taken = (bend.tries == 0) | (is_near & (_promise(memory, bend, step) > 0))
            failed = self._judged(trust, _length(trust, bend.step), bend.ratio), no_bend(memory.here)
            return *select(is_taken, (trust, bend), failed), step, is_taken

        first = memory.trust, memory.bend, x, jnp.array(False)
        trust, bend, step, _ = lax.while_loop(lambda now: ~now[-1], attempt, first)
        points = x[:, None] + step[:, None] * self._shares.astype(x.dtype)
        return memory._replace(trust=trust, bend=bend), points

    def _judged(self, trust: Trust, length: Array, ratio: Array) -> Trust:
        """After a step of this length, which gained this share of its promise."""
        settings, is_poor = self.settings, ratio < self.settings.poor
        cut = jnp.where(trust.is_fresh, settings.cut, settings.secant_cut)
        cut = jnp.where(ratio < -1, settings.deep_cut, cut)
        radius = jnp.maximum(trust.radius, jnp.where(ratio > settings.good, settings.growth * length, 0))
        radius = jnp.where(is_poor, cut * jnp.minimum(length, trust.radius), radius)
        return trust._replace(
            radius=radius.clip(jnp.finfo(radius.dtype).tiny ** 0.5),
            proven=jnp.where(trust.is_fresh, radius, jnp.maximum(radius, trust.proven)),
            poor_steps=trust.poor_steps + (is_poor & ~trust.is_fresh),
        )

    def tell(self, search: Search, memory: FitMemory, points: Array, told: Fitted) -> Told[FitMemory]:
        settings, here, trust, bend = self.settings, memory.here, memory.trust, memory.bend
        terms = term_sizes(memory)

        # Of several points, the best speaks for the step if it gains, and otherwise the shortest.
        gains = ((here.residuals - told.residuals) * (here.residuals + told.residuals)).sum(axis=1)
        gains = jnp.where(jnp.isfinite(gains), gains, -jnp.inf)
        has_gained = gains.max() > 0
        row = jnp.where(has_gained, jnp.argmax(gains), self._shares.argmin())
        tried = Point(points[:, row], told.residuals[row])
        step = tried.x - here.x
        promise, length = _promise(memory, bend, step), _length(trust, step)
        ratio = jnp.where(promise > 0, gains[row] / promise, jnp.where(has_gained, 0, -jnp.inf))
        whole_promise = promise if self.shape.together == 1 else _promise(memory, bend, points[:, 0] - here.x)
        is_stalled = (bend.tries == 0) & (
            abs(whole_promise) <= eps_of(step) * abs(terms * here.residuals).max()
        )

        # A measured Jacobian is right, so a failure shows curvature. Any other learns from every step.
        expected = jacobians.product(memory.jacobian, step)
        error = tried.residuals - here.residuals - expected
        bends = trust.is_fresh & ~has_gained & ~is_stalled & (ratio > -jnp.inf) & (self.shape.together == 1)
        bends &= (bend.tries < settings.most_bends) & ((bend.tries == 0) | (ratio > bend.ratio))
        learns = (has_gained | ~trust.is_fresh | memory.jacobian.is_wide) & (abs(error) > rounding_of(terms))
        learns &= ~bends & (tried.value < jnp.inf)
        moves = Moves(step, jnp.zeros(len(step), jnp.int32), (expected + jnp.where(learns, error, 0))[None])
        jacobian = jacobians.updated(memory.jacobian, moves, trust.units, forgets=jnp.zeros_like(learns))

        is_shortened = jnp.asarray(self._shares < 1)[row]
        judged = self._judged(
            trust._replace(radius=jnp.where(is_shortened, length, trust.radius)), length, ratio
        )
        judged = select(bends | is_stalled, trust, judged)
        memory = spending(memory, self.shape.together)._replace(
            here=select(has_gained, tried, here),
            jacobian=jacobian,
            trust=judged._replace(is_fresh=trust.is_fresh & ~has_gained, steps=trust.steps + 1),
            bend=select(
                bends, Bend(error=error, step=step, ratio=ratio, tries=bend.tries + 1), no_bend(here)
            ),
        )
        is_over = is_stalled | self._is_worn(search, memory)
        is_stuck = is_stalled & trust.is_fresh
        memory = rarely(is_over, lambda old: self._after_steps(search, old, is_stuck), memory)

        # A model often has twins, as with two terms exchanged. One must not displace the best by rounding.
        above = jnp.sqrt(memory.here.value) - jnp.sqrt(memory.to_beat)
        is_twin = has_gained & (above >= 0) & (above < settings.same_minimum * jnp.linalg.norm(terms))
        return search, memory._replace(phase=jnp.where(is_twin, int32(CONVERGED), memory.phase))

    def _is_worn(self, search: Search, memory: FitMemory) -> Array:
        """Whether the secant updates have served their time. That is longer, the more a Jacobian costs."""
        settings, trust = self.settings, memory.trust
        rounds = -(-self.jacobian_evals(memory) // self.shape.together)
        if search.trusts_jac is not None:
            rounds = jnp.where(search.trusts_jac, 1, rounds)
        is_poor = trust.poor_steps > settings.poor_steps * rounds
        return ~trust.is_fresh & (is_poor | (trust.steps > settings.most_steps * (rounds + 1)))

    def _after_steps(self, search: Search, memory: FitMemory, is_stuck: Array) -> FitMemory:
        """A stall on a new Jacobian is the end, unless that lacked some slopes or its pattern is in doubt."""
        learning, trust = memory.learning, memory.trust
        has_moved = (
            memory.here.value < (1 - eps_of(trust.radius) ** self.settings.test_power) * learning.value
        )
        relearns = is_stuck & learning.is_doubted & has_moved & self.has_pattern(memory)
        was_whole = memory.round.is_full & ~memory.round.has_failed
        has_converged = is_stuck & (was_whole | (memory.stalls > 0)) & ~relearns
        # The radius has shrunk by the fault of the Jacobian.
        memory = memory._replace(
            trust=trust._replace(radius=jnp.where(is_stuck, 0, trust.radius)),
            stalls=is_stuck * (memory.stalls + 1),
        )
        memory = self.learning(self.iterating(search, memory, is_thorough=is_stuck), relearns)
        return memory._replace(phase=jnp.where(has_converged, int32(CONVERGED), memory.phase))
