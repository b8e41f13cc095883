"""A hop's own batches: candidates for the start of its descent, and the choice among them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.cycle.ranking import adopted, exact_rows, merit, total_violation
from jaxcc.methods.searches.hops import annealing, moves
from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.hops.state import (
    ANNEALING,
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


class _Scored(NamedTuple):
    """The best candidate so far, and then those of the batch."""

    table: Array
    merits: Array
    broken: Array  # How far each breaks the constraints.


@dataclasses.dataclass(frozen=True)
class Candidates:
    shape: Shape
    settings: HopSettings

    def ask(self, search: Search, hops: Hopping, key: Array, slopes: Array | None) -> Asked[Hopping]:
        """Under equalities, `slopes` are the descent's, of the objective and the constraints."""
        rows = self.shape.rows
        is_walk, is_polish = hops.hop.kind == ANNEALING, hops.hop.kind == POLISH
        x = jnp.where(is_walk, hops.annealing.walk.x, jnp.where(is_polish, best_of(search)[0], hops.base.x))
        is_moved, reach = self._moves(search, hops, key)
        points = moves.moved(key, search, x, is_moved, reach)
        if slopes is not None:
            points = moves.projected(key, search, x, points, *self._equalities(search, x, slopes))
        points = jnp.where((is_walk | is_polish) & (np.arange(rows) == 0), x[:, None], points)
        return hops._replace(hop=hops.hop._replace(luck=draws.uniform(key, _LUCK, (2, rows)))), points

    def _moves(self, search: Search, hops: Hopping, key: Array) -> tuple[Array, Array]:
        """Which variables each candidate moves, and how far."""
        settings, kind = self.settings, hops.hop.kind
        dim, rows, traits = self.shape.dim, self.shape.rows, self.shape.traits
        unit = draws.uniform(key, _REACHES, (rows,)).astype(search.x.dtype)
        jump = settings.jump * (0.5 + unit)
        reach = jnp.where((kind == SHAKE) & (hops.base.value < jnp.inf), hops.experience.shake, jump)
        reach = jnp.where(
            kind == ANNEALING, annealing.reaches(settings.walk, hops.annealing.walk, unit), reach
        )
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
        hop, rows = hops.hop, len(values)
        is_walk = hop.kind == ANNEALING
        search, scored = _scored(search, hop.start_row, points, values.reshape(rows, -1))
        distances = moves.distances(search, jnp.where(is_walk, points[:, 0], hops.base.x), points)

        def walked(walk: annealing.Walk) -> annealing.Walk:
            tried = annealing.Tried(
                points=points,
                distances=distances,
                values=scored.table[1:, 0],
                broken=scored.broken[1:],
                luck=hop.luck,
            )
            walk = annealing.stepped(self.settings.walk, walk, tried, moves.FAR)
            return annealing.cooled(self.settings.walk, walk, rows / hops.annealing.left, hop.start)

        walk = when(is_walk, walked, hops.annealing.walk)
        walk_left = hops.annealing.left - jnp.where(is_walk, rows, 0)

        best = self._best_candidate(hop.kind, walk, scored, distances.max(axis=0))
        return search, hops._replace(
            hop=hop._replace(
                left=jnp.where(is_walk, walk_left, hop.left - rows),
                start=jnp.where(best > 0, points[:, best - 1], hop.start),
                start_row=scored.table[best],
            ),
            course=fresh_course(scored.table[best, 0]),
            annealing=hops.annealing._replace(walk=walk, left=walk_left),
        )

    def _best_candidate(self, kind: Array, walk: annealing.Walk, scored: _Scored, longest: Array) -> Array:
        """Its row of the table. `longest` is the longest move in each point of the batch."""
        is_walk = kind == ANNEALING
        merits = jnp.where(is_walk, annealing.merits(walk, scored.table[:, 0], scored.broken), scored.merits)
        # A walk starts in a minimum, which it must not simply return. So it remembers only its second half.
        keeps_last = ~is_walk | (walk.heat < 0.5)
        is_candidate = jnp.append(keeps_last, (kind != JUMP) | (longest > moves.FAR))
        best = jnp.argmin(jnp.where(is_candidate & ~jnp.isnan(merits), merits, jnp.inf))
        if self.shape.traits.whole:
            # A switch pays only once the other variables have followed, so its merit says nothing.
            best = jnp.where(kind == SWITCH, 1 + jnp.argmax(longest > 0), best)
        return jnp.where(kind == POLISH, 1, best)


def _scored(search: Search, start_row: Array, points: Array, table: Array) -> Told[_Scored]:
    """Under constraints, the best of the batch may also become the context vector."""
    if (ranking := search.ranking) is None:
        table = jnp.vstack([start_row, table])
        return search, _Scored(table, merits=table[:, 0], broken=jnp.zeros_like(table[:, 0]))
    exact = jnp.vstack([start_row, exact_rows(search, points, table)])
    scored = _Scored(exact, merits=merit(ranking, exact), broken=total_violation(ranking, exact))
    return adopted(search, points, table), scored
