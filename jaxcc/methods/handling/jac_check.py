"""One batch that checks the user's `jac` against nearby values. If it is wrong, probes take its place."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.stage import Batch, Batches, Report, Sloped, Stage, rounding_of
from jaxcc.parts.state import Search, Told, polytope_of
from jaxcc.problem.numerics import eps_of
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode, encode

_MOVES = 4
_PLAINLY_WRONG = 0.02  # Of the largest change.


def _ask(search: Search, is_due: Array, key: Array) -> tuple[Array, Array]:
    reach = eps_of(search.x) ** 0.25 * search.widths
    moves = (2 * draws.uniform(key, 0, (1 + _MOVES, len(reach))) - 1).at[0].set(0).astype(reach.dtype)
    points = decode(search.scales, (search.x + moves * reach).clip(search.lower, search.upper))
    return is_due, encode(search.scales, kept_within(polytope_of(search), points)).T


def _tell(search: Search, is_due: Array, points: Array, told: Sloped) -> Told[Array]:
    values, moves = told.values.reshape(1 + _MOVES, -1), (points[:, 1:] - points[:, :1]).T[..., None]
    slopes = told.slopes.reshape(1 + _MOVES, len(points), -1)
    first = (slopes[0] * moves).sum(axis=1)
    last = (slopes[1:] * moves).sum(axis=1)
    rises = values[1:] - values[0]
    # A rise lies between those that the slopes at its two ends promise, even across a kink.
    room = abs(first - last) + _PLAINLY_WRONG * abs(rises).max(axis=0)
    room += 10 * rounding_of(abs(values[0]) + (abs(slopes[0]) * abs(points[:, :1])).sum(axis=0))
    is_wrong = (abs(rises - (first + last) / 2) > room) | (jnp.isfinite(rises) & ~jnp.isfinite(last))
    return search._replace(trusts_jac=(is_wrong.sum(axis=0) <= _MOVES // 2).all()), jnp.array(False)


class JacCheck(Stage):
    def prepared(self, search: Search) -> Search:
        return search._replace(trusts_jac=jnp.array(True))

    def init(self, search: Search) -> Array:
        return jnp.array(True)

    def batches(self) -> Batches:
        def due(search: Search, is_due: Array) -> Array:
            return is_due & jnp.isfinite(search.value)

        takes_table = self.shape.traits.is_constrained
        return Batches((Batch(1 + _MOVES, due, _ask, _tell, takes_table=takes_table, takes_slopes=True),))

    def report(self, search: Search, memory: Array) -> Report:
        return {"jac_refused": search.trusts_jac is not None and ~search.trusts_jac}
