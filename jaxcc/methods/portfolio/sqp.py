"""Sequential quadratic programming on finite differences (after Han, 1977, and Powell, 1978).

Under constraints, it takes the place of the portfolio's quasi-Newton search. The probes that give the
gradient also give the Jacobian. Each step minimises a quadratic model of the Lagrangian within the linearised
constraints, and one batch tries many lengths of it. Two merits judge them, and the longer choice is taken:

    f + sum(weight violation), with each weight a little above its multiplier, which leads to feasible points
    the augmented Lagrangian with the step's multipliers, which allows long steps along curved constraints

It keeps to its own path, and restarts when that ends. Steps are measured in widths of the box.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.cycle.ranking import adopted, exact_rows, merit, offered, violations
from jaxcc.parts import differences, draws, quadratic
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Batches, Tell, int32, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told, polytope_of, ranking_of
from jaxcc.problem.numerics import times

_STARTING = -1  # In place of a chunk of probes.
_FIRST_STEP = 0.1
_LEAST_SIZE = 0.01  # That a variable is taken to have, for the length of its probes.
_LENGTHS = (1, 0.5, 0.25, 0.1, 1.5, 0.7, 0.03, 0.01, 2.5, 1e-3, 1e-4, 4, 1e-6, 0.35, 0.85, 1.2)
_BACK = (1, 1.5)
_MARGIN = 1.3  # Of a weight over its multiplier.
_MOST_FAILURES = 3  # Steps that fail in a row. Each starts the Hessian afresh.
_NEAREST_START = 1e-4  # To the answer, for a restart.
_STEPS_TO_PAY = 5
_STARTS_ON_TRUST = 5
_PRIOR = 4
_STIFFNESS = 0.3  # Of a penalty, over the Hessian's curvature along the step.


class Probed(NamedTuple):
    """A point, with an entry for its value and for each row of the constraints."""

    x: Array
    values: Array
    slopes: Array  # (variables, entries), in the search's units.


class SqpMemory(NamedTuple):
    here: Probed
    last: Probed
    has_last: Array
    hessian: quadratic.Hessian
    multipliers: Array  # Of the rows, and then of the bounds.
    weights: Array
    penalties: Array
    chunk: Array  # The next batch of probes. After the last one, the step is due.
    failures: Array
    starts: Array
    is_ahead: Array  # Whether one of its steps found the answer, as that stood at its last step.
    known_best: Array  # The least feasible value that it has started from or reached.


def _units(search: Search) -> Array:
    return jnp.where(search.upper > search.lower, search.upper - search.lower, 1)


def _longest_probes(search: Search, x: Array) -> Array:
    widths = search.upper - search.lower
    lengths = float(jnp.finfo(x.dtype).eps) ** 0.5 * abs(x).clip(_LEAST_SIZE * widths, widths)
    return jnp.maximum(lengths, 2 * float(jnp.finfo(x.dtype).eps) * abs(x))


def _probe_lengths(search: Search, memory: SqpMemory) -> Array:
    """Once the curvature is known, the length at which it and rounding spoil a difference equally."""
    (x, values, slopes), longest = memory.here, _longest_probes(search, memory.here.x)
    rounding = float(jnp.finfo(x.dtype).eps) * (abs(values[0]) + times(abs(slopes[:, 0]), abs(x)))
    balanced = 2 * jnp.sqrt(rounding / quadratic.diagonal_of(memory.hessian)) * _units(search)
    return jnp.where(memory.hessian.added > 0, jnp.fmin(jnp.fmax(balanced, longest / 1000), longest), longest)


def _ask_starts(rows: int, search: Search, memory: SqpMemory, key: Array) -> tuple[SqpMemory, Array]:
    """The best point, if it is news. Otherwise points around it, at any distance."""
    found, dtype = ranking_of(search).found, search.x.dtype
    is_news = (memory.starts == 0) | (found.is_feasible & (found.value < memory.known_best))
    reach = _NEAREST_START ** draws.uniform(key, 0, ()) ** 2 * (search.upper - search.lower)
    moves = (2 * draws.uniform(key, 1, (len(found.x), rows)) - 1) * reach[:, None]
    centre = jnp.where(found.value < jnp.inf, found.x, search.x)[:, None]
    return memory, centre + jnp.where(is_news & (np.arange(rows) == 0), 0, moves).astype(dtype)


def _tell_starts(search: Search, memory: SqpMemory, points: Array, table: Array) -> Told[SqpMemory]:
    ranking, own = ranking_of(search), exact_rows(search, points, table)
    best = jnp.argmin(merit(ranking, own))
    fresh = _first_memory(search)._replace(
        here=memory.here._replace(x=points[:, best], values=own[best]),
        chunk=int32(0),
        starts=memory.starts + 1,
        is_ahead=memory.is_ahead & (ranking.found.value >= memory.known_best),
        known_best=jnp.where(ranking.found.is_feasible, ranking.found.value, jnp.inf),
    )
    return adopted(search, points, table), fresh


def _ask_probes(rows: int, search: Search, memory: SqpMemory, key: Array) -> tuple[SqpMemory, Array]:
    x, lengths = memory.here.x, _probe_lengths(search, memory)
    width = probe_layout(len(x), rows)[1]
    variables = jnp.minimum(memory.chunk * width, len(x) - width) + np.arange(rows, dtype=np.int32) % width
    # On the same side each time, errors cancel in the Hessian's update.
    lengths = jnp.where(x + lengths <= search.upper, lengths, -lengths)
    is_moved = jnp.arange(len(x))[:, None] == variables
    return memory, differences.probes(x, lengths, is_moved, width, further=polytope_of(search) is None)


def _tell_probes(search: Search, memory: SqpMemory, points: Array, table: Array) -> Told[SqpMemory]:
    x, values, slopes = memory.here
    moves = points - x[:, None]
    fitted = differences.slopes(moves, exact_rows(search, points, table) - values)
    slopes = jnp.where(moves.any(axis=1, keepdims=True), fitted, slopes)
    return search, memory._replace(here=Probed(x, values, slopes), chunk=memory.chunk + 1)


def _learned(memory: SqpMemory, units: Array) -> quadratic.Hessian:
    (x, values, slopes), last = memory.here, memory.last
    step = (x - last.x) / units
    change = units * times(slopes - last.slopes, jnp.append(1, memory.multipliers[: len(values) - 1]))
    curvature = times(step, change) / times(step, step)
    is_first = (memory.hessian.added == 0) | quadratic.is_full(memory.hessian)
    scale = jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, memory.hessian.scale)
    hessian = select(is_first, quadratic.identity(len(x), scale), memory.hessian)
    hessian = select(memory.has_last, quadratic.updated(hessian, step, change), memory.hessian)
    first_scale = jnp.linalg.norm(units * slopes[:, 0]) / _FIRST_STEP
    unlearned = hessian._replace(scale=jnp.where(first_scale > 0, first_scale, 1))
    return select(hessian.added > 0, hessian, unlearned)


def _ask_step(rows: int, search: Search, memory: SqpMemory, key: Array) -> tuple[SqpMemory, Array]:
    (x, values, slopes), units, limits = memory.here, _units(search), ranking_of(search).limits
    hessian, count = _learned(memory, units), len(values) - 1
    jacobian = slopes[:, 1:].T * units
    norms = jnp.append(jnp.linalg.norm(jacobian, axis=1), jnp.ones_like(x))
    is_usable = (norms > 0) & jnp.isfinite(norms) & jnp.isfinite(jnp.append(values[1:], x))
    norms = jnp.where(is_usable, norms, 1)
    lower = jnp.append(limits.lower - values[1:], (search.lower - x) / units) / norms
    upper = jnp.append(limits.upper - values[1:], (search.upper - x) / units) / norms
    lower, upper = jnp.where(is_usable, lower, -jnp.inf), jnp.where(is_usable, upper, jnp.inf)
    if limits.polytope is not None:  # A probe that left it would be moved, and give a wrong slope.
        room = jnp.minimum(2 * (_longest_probes(search, x) / units).max(), (upper - lower) / 2)
        lower, upper = lower + room, upper - room
    jacobian /= norms[:count, None]
    gradient, guess = units * slopes[:, 0], memory.multipliers * norms
    step, multipliers = quadratic.least_step(hessian, gradient, jacobian, lower, upper, guess)
    reached = jnp.append(times(jacobian, step), step)
    # Where the linearised constraints conflict, their multipliers only grow.
    is_met = abs(reached - reached.clip(lower, upper)).max() <= 0.01 * abs(step).max()
    multipliers /= norms
    needed = _MARGIN * abs(multipliers[:count])
    stiffness = _STIFFNESS * times(step, quadratic.product(hessian, step)) / times(step, step)
    memory = memory._replace(
        last=memory.here,
        has_last=is_met,
        hessian=hessian,
        penalties=stiffness / norms[:count] ** 2,
        multipliers=jnp.where(is_met, multipliers, 0),
        weights=jnp.maximum(needed, jnp.where(memory.has_last, (memory.weights + needed) / 2, 0)),
    )
    # Iterates lie just outside curved constraints. Two rows step back, so that there is an answer.
    back = quadratic.restoring_step(jacobian, jnp.zeros_like(lower).clip(lower, upper), multipliers != 0)
    moves = (step[:, None] * _lengths(rows, x.dtype)).at[:, -2:].set(back[:, None] * np.array(_BACK, x.dtype))
    return memory, x[:, None] + moves * units[:, None]


def _lengths(rows: int, dtype: DTypeLike) -> Array:
    finer = np.geomspace(0.003, 0.6, max(0, rows - 2 - len(_LENGTHS)))
    return jnp.array([*_LENGTHS[: rows - 2], *finer, 0, 0], dtype)


def _tell_step(search: Search, memory: SqpMemory, points: Array, table: Array) -> Told[SqpMemory]:
    ranking, own = ranking_of(search), exact_rows(search, points, table)

    values = jnp.vstack([memory.here.values, own])
    penalised = values[:, 0] + (memory.weights * violations(ranking, values[:, 1:])).sum(axis=1)
    smooth = ranking._replace(multipliers=memory.multipliers[: ranking.rows], penalties=memory.penalties)
    lengths = _lengths(len(own), own.dtype)
    # Across a constraint the Lagrangian may fall without end, so it is not trusted beyond the whole step.
    lagrangian = jnp.where(jnp.append(True, lengths <= 1), merit(smooth, values), jnp.inf)
    merits = jnp.stack([jnp.where(jnp.isnan(penalised), jnp.inf, penalised), lagrangian])
    gains, places = merits[:, 0] - merits.min(axis=1), merits[:, 1:].argmin(axis=1)
    counts = (gains > rounding_of(merits[:, 0])) & jnp.append(True, memory.has_last)
    judge = jnp.argmax(jnp.where(counts, lengths[places], -1))
    best, gained = places[judge], counts[judge]
    failures = jnp.where(gained & (lengths[best] > 0), 0, memory.failures + 1)
    is_own = (ranking.found.x[:, None] == points).all(axis=0).any() & ranking.found.is_feasible
    # Where no step gets nearer to an equality, it is rounding that makes the tolerance impossible.
    (x, values, slopes), limits = memory.here, ranking.limits
    rounding = jnp.finfo(x.dtype).eps * times(abs(x), abs(slopes[:, 1:]))
    excused = jnp.where((failures > 0) & (limits.lower == limits.upper) & ~limits.is_given, rounding, 0)
    search = search._replace(ranking=offered(ranking, search.scales, values[None], lambda _: x, excused))
    return adopted(search, points, table), memory._replace(
        here=select(gained, memory.here._replace(x=points[:, best], values=own[best]), memory.here),
        has_last=memory.has_last & gained,
        hessian=select(gained, memory.hessian, quadratic.identity(len(points), memory.hessian.scale)),
        chunk=int32(jnp.where(failures >= _MOST_FAILURES, _STARTING, 0)),
        failures=failures,
        is_ahead=is_own | (memory.is_ahead & (ranking.found.value >= memory.known_best)),
        known_best=jnp.where(is_own, ranking.found.value, memory.known_best),
    )


def _first_memory(search: Search) -> SqpMemory:
    x, rows, unknown = search.x, ranking_of(search).rows, jnp.full_like(search.value, jnp.inf)
    nowhere = Probed(x, jnp.zeros(1 + rows, x.dtype), jnp.zeros((len(x), 1 + rows), x.dtype))
    return SqpMemory(
        here=nowhere,
        last=nowhere,
        has_last=jnp.array(False),
        hessian=quadratic.identity(len(x), jnp.ones_like(unknown)),
        multipliers=jnp.zeros(rows + len(x), x.dtype),
        weights=jnp.zeros(rows, x.dtype),
        penalties=jnp.zeros(rows, x.dtype),
        chunk=int32(_STARTING),
        failures=int32(0),
        starts=int32(0),
        is_ahead=jnp.array(False),
        known_best=unknown,
    )


class Sqp(Method):
    def init(self, search: Search) -> SqpMemory:
        return _first_memory(search)

    def batches(self) -> Batches:
        rows = self.shape.rows
        chunks = probe_layout(self.shape.dim, rows)[0]

        def batch(first: int, last: int, ask: Callable[..., tuple[Memory, Array]], tell: Tell) -> Batch:
            def due(search: Search, memory: SqpMemory) -> Array:
                return (memory.chunk >= first) & (memory.chunk <= last)

            ask = functools.partial(ask, rows)
            return Batch(rows, due, ask, tell, repeats=first < last, takes_table=True)

        starts = batch(_STARTING, _STARTING, _ask_starts, _tell_starts)
        probes = batch(0, chunks - 1, _ask_probes, _tell_probes)
        return Batches(whole=(starts, probes, batch(chunks, chunks, _ask_step, _tell_step)))

    def needs(self) -> Needs:
        step = (probe_layout(self.shape.dim, self.shape.rows)[0] + 1) * self.shape.rows
        return Needs(step, _STEPS_TO_PAY * step)

    def prior(self, search: Search, budget: Budget) -> Array:
        return jnp.full_like(search.value, _PRIOR)

    def potential(self, search: Search, memory: SqpMemory) -> Array:
        """Where others find better points than it does, differences are probably of no use."""
        is_beaten = (memory.starts > _STARTS_ON_TRUST) & ~memory.is_ahead
        return jnp.where(is_beaten, -jnp.ones_like(search.value), jnp.inf)

    def can_pause(self, search: Search, memory: SqpMemory) -> Array:
        return memory.chunk <= 0
