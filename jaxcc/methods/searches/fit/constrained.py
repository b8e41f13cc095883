"""A fit under constraints: SQP, whose Hessian starts each step from Gauss and Newton's 2 J'J.

SQP's own probes give J. Its update for the last step then adds what that showed of the residuals' curvature,
and of the constraints' (after Al-Baali and Fletcher, 1985). No pattern is learned.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.descent.hessian import Hessian
from jaxcc.methods.searches.descent.protocol import LineSearch, Outset, Reached
from jaxcc.methods.searches.descent.sqp import Sqp, SqpMemory
from jaxcc.parts import differences
from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batch, Batches, Fitted
from jaxcc.parts.protocol import Asked
from jaxcc.parts.state import Search, Told, ranking_of
from jaxcc.parts.wrapper import Nested, Wrapper, nested
from jaxcc.problem.numerics import eps_of, times


class Linear(NamedTuple):
    """At SQP's point. NaN while they are unknown, as at the start of a hop."""

    residuals: Array
    slopes: Array  # (variables, residuals).


@dataclasses.dataclass(frozen=True)
class FittedSqp(Wrapper):
    inner: Sqp

    @property
    def iteration_evals(self) -> int:
        return self.inner.iteration_evals

    def init(self, search: Search) -> Nested[Linear]:
        residuals = jnp.full(self.shape.traits.residuals, jnp.nan, search.x.dtype)
        return nested(self.inner.init(search), Linear(residuals, jnp.tile(residuals, (len(search.x), 1))))

    def restarted(self, search: Search, memory: Nested[Linear], outset: Outset) -> Told[Nested[Linear]]:
        assert search.residuals is not None
        residuals = search.residuals
        is_answer = (outset.x == ranking_of(search).answer.x).all()
        search, inner = self.inner.restarted(search, memory.inner, outset)
        return search, nested(inner, memory.own._replace(residuals=jnp.where(is_answer, residuals, jnp.nan)))

    def reached(self, search: Search, memory: Nested[Linear]) -> Reached:
        return self.inner.reached(search, memory.inner)

    def batches(self) -> Batches:
        return super().batches().wrapped(self._with_residuals)

    def _with_residuals(self, batch: Batch) -> Batch:
        def ask(search: Search, memory: Nested[Linear], key: Array) -> Asked[Nested[Linear]]:
            return batch.ask(
                search, _with_hessian(search, memory) if isinstance(batch, LineSearch) else memory, key
            )

        def tell(search: Search, memory: Nested[Linear], points: Array, told: Fitted) -> Told[Nested[Linear]]:
            x, (residuals, slopes) = memory.inner.here.x, memory.own
            search, memory = batch.tell(search, memory, points, told.told)
            if told.jacobians is not None:
                return search, memory._replace(own=Linear(told.residuals[0], told.jacobians[0]))
            if isinstance(batch, LineSearch):
                is_taken = (points == memory.inner.here.x[:, None]).all(axis=0)
                residuals = jnp.where(is_taken.any(), told.residuals[jnp.argmax(is_taken)], residuals)
            else:
                moves = points - x[:, None]
                measured = differences.slopes(moves, told.residuals - residuals)
                slopes = jnp.where(moves.any(axis=1, keepdims=True), measured, jnp.nan_to_num(slopes))
            return search, memory._replace(own=Linear(residuals, slopes))

        return dataclasses.replace(batch, ask=ask, tell=tell, takes_residuals=True)


def _curvature_of_constraints(search: Search, memory: SqpMemory) -> Array:
    """What they add to the Lagrangian's, along the last step. It stands for every direction."""
    here, last = memory.here, memory.last
    change = times((here.slopes - last.slopes)[:, 1:], memory.multipliers[: ranking_of(search).rows])
    curvature = times(here.x - last.x, change) / (((here.x - last.x) / search.units) ** 2).sum()
    return jnp.where(memory.has_last & (curvature > 0), curvature, 0)


def _with_hessian(search: Search, memory: Nested[Linear]) -> Nested[Linear]:
    """After a step that failed, SQP goes on by itself."""
    inner, scaled = memory.inner, memory.own.slopes * search.units[:, None]
    matrix = 2 * times(scaled, scaled.T)
    ridge = eps_of(matrix) ** 0.75 * jnp.diagonal(matrix).max()
    is_known = jnp.isfinite(matrix).all() & (ridge > 0) & (inner.failures == 0)
    hessian = select(
        is_known,
        Hessian(scale=ridge + _curvature_of_constraints(search, inner), updates=matrix, added=int32(2)),
        inner.hessian,
    )
    return memory.with_inner(inner._replace(hessian=hessian))
