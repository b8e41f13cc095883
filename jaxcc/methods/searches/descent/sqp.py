"""Sequential quadratic programming on finite differences (after Han, 1977, and Powell, 1978).

Under constraints, it takes the place of the portfolio's quasi-Newton search. The probes that give the
gradient also give the Jacobian. Each step minimises a quadratic model of the Lagrangian within the linearised
constraints, and it is shortened until it gains. Two merits judge the lengths, and the longer choice is taken:

    f + sum(weight violation), with each weight a little above its multiplier, which leads to feasible points
    the augmented Lagrangian with the step's multipliers, which allows long steps along curved constraints

With `jac`, one point gives all the slopes. It keeps to its own path, which the hops start.
Steps are measured in widths of the box.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.cycle.lockstep import when
from jaxcc.cycle.ranking import adopted, exact_rows, merit, offered, violations
from jaxcc.methods.searches.descent import hessian as hessians
from jaxcc.methods.searches.descent import quadratic
from jaxcc.methods.searches.descent.hessian import Hessian
from jaxcc.methods.searches.descent.protocol import LineSearch, Outset, Reached
from jaxcc.parts import differences
from jaxcc.parts.basics import int32, rounding_of, select
from jaxcc.parts.batches import Batch, Batches, Sloped
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked
from jaxcc.parts.settings import Settings
from jaxcc.parts.state import Budget, Ranking, Search, Told, polytope_of, ranking_of
from jaxcc.problem.indexing import put
from jaxcc.problem.numerics import eps_of, or_one, times

_EXACT = -1  # In place of a chunk of probes: the batch that calls `jac`.
_LENGTHS = (1, 0.5, 0.25, 0.1, 1.5, 0.03, 0.01, 2.5, 1e-3, 1e-4, 4, 1e-6)  # The most useful first.
_FINER_LENGTHS = (0.003, 0.6)  # The range of those that fill a wider batch.
_BACK = (1, 1.5)  # Of the step back onto the constraints.


@dataclasses.dataclass(frozen=True)
class SqpSettings(Settings):
    first_step: float = 0.1  # In widths of the box, while the curvature is unknown.
    least_size: float = 0.01  # In widths, that a variable is taken to have for the length of its probes.
    probe_range: float = 1000  # The longest probe over the shortest.
    margin: float = 1.3  # Of a weight over its multiplier.
    stiffness: float = 0.3  # Of a penalty, over the Hessian's curvature along the step.
    nearly_met: float = 0.01  # The share of a step by which it may break the linearised constraints.
    nearly_feasible: float = 1e-6  # In variations of the constraints.
    fewest_near: int = 200  # Of very many constraints, a step heeds only the nearest: so many,
    near_a_variable: int = 2  # or so many for each variable.
    most_failures: int = 3  # Steps that fail, in one descent. Each starts the Hessian afresh.
    prior: float = 6  # In the portfolio.
    opening_iterations: int = 20  # That it has to itself at the start of a run, while it gains.


class Probed(NamedTuple):
    """A point, with an entry for its value and for each row of the constraints."""

    x: Array
    values: Array
    slopes: Array  # (variables, entries), in the search's units.


class SqpMemory(NamedTuple):
    here: Probed
    last: Probed
    has_last: Array
    hessian: Hessian
    multipliers: Array  # Of the rows, and then of the bounds.
    weights: Array
    penalties: Array
    chunk: Array  # The next batch of probes. After the last one, the step is due.
    moves: Array  # Two columns: the step, and a step back onto the constraints.
    tries: Array  # Batches of that step so far.
    failures: Array


class _Linearised(NamedTuple):
    """The limits on a step: lower <= (jacobian step, step) <= upper."""

    jacobian: Array  # Of the rows that are heeded, each scaled to length 1.
    lower: Array
    upper: Array
    places: Array  # Of those rows and of the bounds, among the multipliers.
    norms: Array  # That every row and bound was divided by.


@dataclasses.dataclass(frozen=True)
class Sqp(Method):
    settings: SqpSettings = dataclasses.field(default_factory=SqpSettings)

    @property
    def _chunks(self) -> int:
        return probe_layout(self.shape.dim, self.shape.rows)[0]

    @property
    def _probe_rows(self) -> int:
        return self.shape.filled(probe_layout(self.shape.dim, self.shape.rows)[1])

    @property
    def _tries(self) -> np.ndarray:
        return _tries_of(self.shape.filled(1 + len(_BACK)))

    @property
    def iteration_evals(self) -> int:
        gradient = 1 if self.shape.traits.has_jac else self._chunks * self._probe_rows
        return gradient + self._tries.shape[-1]

    def init(self, search: Search) -> SqpMemory:
        x, rows = search.x, ranking_of(search).rows
        nowhere = Probed(
            x, values=jnp.zeros(1 + rows, x.dtype), slopes=jnp.zeros((len(x), 1 + rows), x.dtype)
        )
        return SqpMemory(
            here=nowhere,
            last=nowhere,
            has_last=jnp.array(False),
            hessian=hessians.identity(len(x), jnp.ones_like(search.value)),
            multipliers=jnp.zeros(rows + len(x), x.dtype),
            weights=jnp.zeros(rows, x.dtype),
            penalties=jnp.zeros(rows, x.dtype),
            chunk=_first_chunk(search),
            moves=jnp.zeros((len(x), 2), x.dtype),
            tries=int32(0),
            failures=int32(0),
        )

    def restarted(self, search: Search, memory: SqpMemory, outset: Outset) -> Told[SqpMemory]:
        return search, self.init(search)._replace(here=memory.here._replace(x=outset.x, values=outset.row))

    def reached(self, search: Search, memory: SqpMemory) -> Reached:
        """Its value is what it expects on the constraints, and infinite if it sees no way there."""
        here, ranking = memory.here, ranking_of(search)
        broken = violations(ranking, here.values[1:])
        has_way = memory.has_last | (broken <= self.settings.nearly_feasible * ranking.variation).all()
        value = here.values[0] + (memory.weights * broken).sum()
        return Reached(
            x=here.x,
            value=jnp.where(has_way & ~jnp.isnan(value), value, jnp.inf),
            has_converged=memory.failures >= self.settings.most_failures,
        )

    def batches(self) -> Batches:
        exact = Batch(
            size=1,
            due=lambda _, memory: memory.chunk == _EXACT,
            ask=lambda _, memory, key: (memory, memory.here.x[:, None]),
            tell=self._tell_exact,
            takes_table=True,
            takes_slopes=True,
        )
        probes = Batch(
            size=self._probe_rows,
            due=lambda _, memory: (memory.chunk >= 0) & (memory.chunk < self._chunks),
            ask=self._ask_probes,
            tell=_tell_probes,
            repeats=self._chunks > 1,
            takes_table=True,
        )
        step = LineSearch(
            size=self._tries.shape[-1],
            due=lambda _, memory: memory.chunk == self._chunks,
            ask=self._ask_step,
            tell=self._tell_step,
            count=_count_steps if self.shape.together == 1 else None,
            takes_table=True,
            factorises=True,
        )
        return Batches(whole=(exact, probes, step) if self.shape.traits.has_jac else (probes, step))

    def needs(self) -> Needs:
        return Needs(self.iteration_evals)

    def opening(self, budget: Budget) -> int:
        return self.settings.opening_iterations * self.iteration_evals

    def prior(self, search: Search, budget: Budget) -> Array:
        return jnp.full_like(search.value, self.settings.prior)

    def can_pause(self, search: Search, memory: SqpMemory) -> Array:
        return memory.chunk <= 0

    # The slopes.

    def _longest_probes(self, search: Search, x: Array) -> Array:
        widths = search.widths
        lengths = eps_of(x) ** 0.5 * abs(x).clip(self.settings.least_size * widths, widths)
        return jnp.maximum(lengths, 2 * eps_of(x) * abs(x))

    def _probe_lengths(self, search: Search, memory: SqpMemory) -> Array:
        """Once the curvature is known, the length at which it and rounding spoil a difference equally."""
        x, values, slopes = memory.here
        longest = self._longest_probes(search, x)
        rounding = eps_of(x) * (abs(values[0]) + times(abs(slopes[:, 0]), abs(x)))
        balanced = 2 * jnp.sqrt(rounding / hessians.diagonal_of(memory.hessian)) * search.units
        balanced = jnp.fmin(jnp.fmax(balanced, longest / self.settings.probe_range), longest)
        return jnp.where(memory.hessian.added > 0, balanced, longest)

    def _ask_probes(self, search: Search, memory: SqpMemory, key: Array) -> Asked[SqpMemory]:
        x, rows = memory.here.x, self._probe_rows
        _, width = probe_layout(len(x), self.shape.rows)
        variables = (
            jnp.minimum(memory.chunk * width, len(x) - width) + np.arange(rows, dtype=np.int32) % width
        )
        # On the same side each time, errors cancel in the Hessian's update.
        lengths = self._probe_lengths(search, memory)
        lengths = jnp.where(x + lengths <= search.upper, lengths, -lengths)
        is_moved = jnp.arange(len(x))[:, None] == variables
        return memory, differences.probes(x, lengths, is_moved, width, further=polytope_of(search) is None)

    def _tell_exact(self, search: Search, memory: SqpMemory, _: Array, told: Sloped) -> Told[SqpMemory]:
        """Probes stand in for slopes that are not finite."""
        is_sound = jnp.isfinite(told.slopes).all()
        here = memory.here._replace(slopes=jnp.where(is_sound, told.slopes[0], 0))
        return search, memory._replace(here=here, chunk=int32(is_sound) * self._chunks)

    # The step.

    def _learned(self, memory: SqpMemory, units: Array) -> Hessian:
        """The Hessian of the Lagrangian, after the last step."""
        (x, values, slopes), last = memory.here, memory.last
        step = (x - last.x) / units
        change = units * times(slopes - last.slopes, jnp.append(1, memory.multipliers[: len(values) - 1]))
        curvature = times(step, change) / times(step, step)
        is_first = (memory.hessian.added == 0) | hessians.is_full(memory.hessian)
        scale = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, memory.hessian.scale)
        hessian = select(is_first, hessians.identity(len(x), scale), memory.hessian)
        hessian = select(memory.has_last, hessians.updated(hessian, step, change), memory.hessian)
        first_scale = jnp.linalg.norm(units * slopes[:, 0]) / self.settings.first_step
        return select(hessian.added > 0, hessian, hessian._replace(scale=or_one(first_scale)))

    def _linearised(self, search: Search, here: Probed) -> _Linearised:
        x, values, slopes = here
        units, limits = search.units, ranking_of(search).limits
        count = len(values) - 1

        norms = jnp.append(jnp.linalg.norm(slopes[:, 1:] * units[:, None], axis=0), jnp.ones_like(x))
        is_usable = (norms > 0) & jnp.isfinite(norms) & jnp.isfinite(jnp.append(values[1:], x))
        norms = jnp.where(is_usable, norms, 1)
        lower = jnp.append(limits.lower - values[1:], (search.lower - x) / units) / norms
        upper = jnp.append(limits.upper - values[1:], (search.upper - x) / units) / norms
        lower, upper = jnp.where(is_usable, lower, -jnp.inf), jnp.where(is_usable, upper, jnp.inf)
        if limits.polytope is not None:  # A probe that left it would be moved, and give a wrong slope.
            room = jnp.minimum(2 * (self._longest_probes(search, x) / units).max(), (upper - lower) / 2)
            lower, upper = lower + room, upper - room

        near = jnp.arange(count)
        most = max(self.settings.fewest_near, self.settings.near_a_variable * len(x))
        if count > most:
            slack = jnp.where(limits.lower == limits.upper, -jnp.inf, jnp.minimum(-lower, upper)[:count])
            _, near = lax.top_k(-slack, most)
        places = jnp.append(near, count + jnp.arange(len(x)))
        return _Linearised(
            jacobian=slopes.T[1 + near] * units / norms[near, None],
            lower=lower[places],
            upper=upper[places],
            places=places,
            norms=norms,
        )

    def _ask_step(self, search: Search, memory: SqpMemory, key: Array) -> Asked[SqpMemory]:
        memory = when(memory.tries == 0, lambda old: self._with_step(search, old), memory)
        lengths = jnp.asarray(self._tries, memory.moves.dtype)[memory.tries]
        return memory, memory.here.x[:, None] + times(memory.moves, lengths)

    def _with_step(self, search: Search, memory: SqpMemory) -> SqpMemory:
        units, count = search.units, ranking_of(search).rows
        hessian = self._learned(memory, units)
        jacobian, lower, upper, places, norms = self._linearised(search, memory.here)

        # Solve the quadratic model.
        gradient = units * memory.here.slopes[:, 0]
        guess = (memory.multipliers * norms)[places]
        step, pulls = quadratic.least_step(hessian, gradient, jacobian, lower, upper, guess)
        multipliers = put(jnp.zeros_like(norms), places, pulls) / norms
        # Where the linearised constraints conflict, their multipliers only grow.
        reached = jnp.append(times(jacobian, step), step)
        is_met = abs(reached - reached.clip(lower, upper)).max() <= self.settings.nearly_met * abs(step).max()

        # Set the two merits.
        needed = self.settings.margin * abs(multipliers[:count])
        stiffness = self.settings.stiffness * times(step, hessians.product(hessian, step)) / times(step, step)
        memory = memory._replace(
            last=memory.here,
            has_last=is_met,
            hessian=hessian,
            multipliers=jnp.where(is_met, multipliers, 0),
            weights=jnp.maximum(needed, jnp.where(memory.has_last, (memory.weights + needed) / 2, 0)),
            penalties=stiffness / norms[:count] ** 2,
        )

        # Iterates lie just outside curved constraints. Some rows step back, so that there is an answer.
        back = quadratic.restoring_step(jacobian, jnp.zeros_like(lower).clip(lower, upper), pulls != 0)
        return memory._replace(moves=jnp.column_stack([step, back]) * units[:, None])

    def _tell_step(self, search: Search, memory: SqpMemory, points: Array, table: Array) -> Told[SqpMemory]:
        exact = exact_rows(search, points, table)
        lengths = jnp.asarray(self._tries[:, 0], exact.dtype)[memory.tries]
        best, gained = _chosen_row(ranking_of(search), memory, exact, lengths)
        has_stepped = gained & (lengths[best] > 0)
        is_over = has_stepped | (memory.tries == len(self._tries) - 1)
        search = adopted(_with_point_offered(search, memory.here, is_over & ~has_stepped), points, table)
        after = memory._replace(
            here=select(gained, memory.here._replace(x=points[:, best], values=exact[best]), memory.here),
            has_last=memory.has_last & gained,
            hessian=select(gained, memory.hessian, hessians.identity(len(points), memory.hessian.scale)),
            chunk=_first_chunk(search),
            tries=int32(0),
            failures=memory.failures + ~has_stepped,
        )
        return search, select(is_over, after, memory._replace(tries=memory.tries + 1))


def _first_chunk(search: Search) -> Array:
    return int32(0 if search.trusts_jac is None else jnp.where(search.trusts_jac, _EXACT, 0))


def _tell_probes(search: Search, memory: SqpMemory, points: Array, table: Array) -> Told[SqpMemory]:
    here = memory.here
    moves = points - here.x[:, None]
    fitted = differences.slopes(moves, exact_rows(search, points, table) - here.values)
    slopes = jnp.where(moves.any(axis=1, keepdims=True), fitted, here.slopes)
    return search, memory._replace(here=here._replace(slopes=slopes), chunk=memory.chunk + 1)


def _tries_of(rows: int) -> np.ndarray:
    """For each batch of a step: how much of the step, and of the step back, each row takes."""
    forwards = rows - len(_BACK)
    first = [*_LENGTHS[:forwards], *np.geomspace(*_FINER_LENGTHS, max(0, forwards - len(_LENGTHS)))]
    shorter = sorted((length for length in _LENGTHS if length < min(first)), reverse=True)
    backs = [(0, length) for length in _BACK]
    tries = [(length, 0) for length in first] + backs
    if shorter:  # Should they all fail, the last batch steps back again, and the descent goes on from there.
        padding = -(len(shorter) + 1) % rows
        shorter += list(shorter[-1] * 0.1 ** np.arange(1, 1 + padding))
        tries += [(length, 0) for length in shorter] + backs[:1]
    return np.reshape(tries, (-1, rows, 2)).swapaxes(1, 2)


def _count_steps(search: Search, memory: SqpMemory) -> Array:
    """From a feasible point, there is no step back."""
    is_feasible = (violations(ranking_of(search), memory.here.values[1:]) == 0).all()
    return jnp.where(is_feasible & (memory.tries == 0), 1, 1 + len(_BACK))


def _chosen_row(ranking: Ranking, memory: SqpMemory, table: Array, lengths: Array) -> tuple[Array, Array]:
    """The longer of the two merits' choices, and whether it gains."""
    values = jnp.vstack([memory.here.values, table])
    penalised = values[:, 0] + (memory.weights * violations(ranking, values[:, 1:])).sum(axis=1)
    smooth = ranking._replace(multipliers=memory.multipliers[: ranking.rows], penalties=memory.penalties)
    # Across a constraint the Lagrangian may fall without end, so it is not trusted beyond the whole step.
    lagrangian = jnp.where(jnp.append(True, lengths <= 1), merit(smooth, values), jnp.inf)
    merits = jnp.stack([jnp.where(jnp.isnan(penalised), jnp.inf, penalised), lagrangian])
    gains = merits[:, 0] - merits.min(axis=1)
    choices = merits[:, 1:].argmin(axis=1)
    counts = (gains > rounding_of(merits[:, 0])) & jnp.append(True, memory.has_last)
    judge = jnp.argmax(jnp.where(counts, lengths[choices], -1))
    return choices[judge], counts[judge]


def _with_point_offered(search: Search, here: Probed, is_stuck: Array) -> Search:
    """Where no step gets nearer to an equality, it is rounding that makes the tolerance impossible."""
    ranking = ranking_of(search)
    limits = ranking.limits
    rounding = jnp.finfo(here.x.dtype).eps * times(abs(here.x), abs(here.slopes[:, 1:]))
    excused = jnp.where(is_stuck & (limits.lower == limits.upper) & ~limits.is_given, rounding, 0)
    return search._replace(
        ranking=offered(ranking, search.scales, here.values[None], lambda _: here.x, excused)
    )
