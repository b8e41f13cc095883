"""A hop's own batches: candidates for the start of its descent, and the choice among them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.ranking import adopted, exact_rows, merit
from jaxcc.methods.searches.hops import moves
from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.hops.state import (
    JUMP,
    POLISH,
    SHAKE,
    SWITCH,
    Hopping,
    fresh_course,
)
from jaxcc.parts import draws
from jaxcc.parts.basics import select
from jaxcc.parts.protocol import Asked
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Search, Told, ranking_of, scales_of
from jaxcc.problem.constraint_values import traced_values

# Streams of a batch's key. Those below them belong to `moves.py`.
_LUCK = 6
_REACHES = 7
_SWITCHES = 8


def best_of(search: Search) -> tuple[Array, Array]:
    """The run's best point, and its value. That is infinite if the point is infeasible."""
    if search.ranking is None:
        return search.x, search.value
    found = search.ranking.found
    return jnp.where(found.value < jnp.inf, found.x, search.x), jnp.where(
        found.is_feasible, found.value, jnp.inf
    )


@dataclasses.dataclass(frozen=True)
class Candidates:
    shape: Shape
    settings: HopSettings

    def ask(self, search: Search, hops: Hopping, key: Array, slopes: Array | None) -> Asked[Hopping]:
        """Under equalities, `slopes` are the descent's, of the objective and the constraints."""
        is_polish = hops.hop.kind == POLISH
        x = jnp.where(is_polish, best_of(search)[0], hops.base.x)
        is_moved, reach = self._moves(search, hops, key)
        points = moves.moved(key, search, x, is_moved, reach)
        if slopes is not None:
            points = moves.projected(key, search, x, points, *self._equalities(search, x, slopes))
        points = jnp.where(is_polish & (np.arange(self.shape.rows) == 0), x[:, None], points)
        return hops._replace(
            hop=hops.hop._replace(luck=draws.uniform(key, _LUCK, ()).astype(x.dtype))
        ), points

    def _moves(self, search: Search, hops: Hopping, key: Array) -> tuple[Array, Array]:
        """Which variables each candidate moves, and how far."""
        settings, kind = self.settings, hops.hop.kind
        dim, rows, traits = self.shape.dim, self.shape.rows, self.shape.traits
        unit = draws.uniform(key, _REACHES, (rows,)).astype(search.x.dtype)
        jump = settings.jump * (0.5 + unit)
        reach = jnp.where((kind == SHAKE) & (hops.base.value < jnp.inf), hops.experience.shake, jump)
        is_moved = moves.small_groups(key, dim, traits.row_lengths, rows) | (kind == SHAKE)
        if not traits.whole:
            return is_moved, reach
        is_drawn = draws.uniform(key, _SWITCHES, (dim, rows)) < settings.switched / traits.whole
        is_switched = jnp.asarray(scales_of(search).whole)[:, None] & is_drawn
        return select(kind == SWITCH, (is_switched, jnp.ones_like(reach)), (is_moved, reach))

    def _equalities(self, search: Search, x: Array, slopes: Array) -> tuple[Array, Array]:
        """Their normals, and how far x is from each."""
        limits = ranking_of(search).limits
        linear, rows = limits.linear, np.array(self.shape.traits.equalities)
        # Beside nonlinear constraints or a log scale, they are known only by the descent's slopes.
        if linear is None or (search.scales and search.scales.logs is not None):
            return slopes.T[1 + rows], jnp.zeros(len(rows), x.dtype)
        values, pull_back = jax.vjp(lambda x: traced_values(linear, x, None)[rows], x)
        (normals,) = jax.vmap(pull_back)(jnp.eye(len(rows), dtype=x.dtype))
        return normals, limits.lower[rows] - values

    def tell(self, search: Search, hops: Hopping, points: Array, values: Array) -> Told[Hopping]:
        """Under constraints, the best of the batch may also become the context vector."""
        hop, table = hops.hop, values.reshape(len(values), -1)
        if search.ranking is None:
            rows = jnp.vstack([hop.start_row, table])
            merits = rows[:, 0]
        else:
            rows = jnp.vstack([hop.start_row, exact_rows(search, points, table)])
            merits = merit(search.ranking, rows)
            search = adopted(search, points, table)
        best = self._best_candidate(
            hop.kind, merits, moves.distances(search, hops.base.x, points).max(axis=0)
        )
        hop = hop._replace(
            left=hop.left - len(table),
            start=jnp.where(best > 0, points[:, best - 1], hop.start),
            start_row=rows[best],
        )
        return search, hops._replace(hop=hop, course=fresh_course(rows[best, 0]))

    def _best_candidate(self, kind: Array, merits: Array, longest: Array) -> Array:
        """0 for the best so far, which comes before the batch. `longest` is each point's longest move."""
        is_candidate = jnp.append(True, (kind != JUMP) | (longest > moves.FAR))
        best = jnp.argmin(jnp.where(is_candidate, merits, jnp.inf))
        if self.shape.traits.whole:
            # A switch pays only once the other variables have followed, so its merit says nothing.
            best = jnp.where(kind == SWITCH, 1 + jnp.argmax(longest > 0), best)
        return jnp.where(kind == POLISH, 1, best)
