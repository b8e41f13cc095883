"""Sequential quadratic programming on finite differences (after Han, 1977, and Powell, 1978).

Under constraints, it takes the place of the portfolio's quasi-Newton search. The probes that give the
gradient also give the Jacobian. Each step minimises a quadratic model of the Lagrangian within the linearised
constraints, and one batch tries many lengths of it. Two merits judge them, and the longer choice is taken:

    f + sum(weight violation), with each weight a little above its multiplier, which leads to feasible points
    the augmented Lagrangian with the step's multipliers, which allows long steps along curved constraints

With `jac`, one point gives all the slopes. It keeps to its own path, which `hops.py` starts.
Steps are measured in widths of the box.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcc.cycle.ranking import adopted, exact_rows, merit, offered, violations
from jaxcc.methods.searches.descent import quadratic
from jaxcc.parts import differences
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import AfterStep, Method, Needs, unchanged
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Sloped, int32, rounding_of, select
from jaxcc.parts.state import Ask, Budget, Search, Tell, Told, polytope_of, ranking_of
from jaxcc.problem.indexing import put
from jaxcc.problem.numerics import eps_of, or_one, times

_EXACT = -1  # In place of a chunk of probes: the batch that calls `jac`.
_FIRST_STEP = 0.1
_LEAST_SIZE = 0.01  # That a variable is taken to have, for the length of its probes.
_LENGTHS = (1, 0.5, 0.25, 0.1, 1.5, 0.7, 0.03, 0.01, 2.5, 1e-3, 1e-4, 4, 1e-6, 0.35, 0.85, 1.2)
_BACK = (1, 1.5)
_MARGIN = 1.3  # Of a weight over its multiplier.
_MOST_FAILURES = 3  # Steps that fail in a row. Each starts the Hessian afresh.
_STEPS_TO_PAY = 5
_NEARLY_FEASIBLE = 1e-6  # In variations of the constraints.
_PRIOR = 4
_FEWEST_NEAR, _NEAR_A_VARIABLE = 200, 2  # Of very many constraints, a step heeds only the nearest.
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
    hops: Memory = None


def _longest_probes(search: Search, x: Array) -> Array:
    widths = search.widths
    lengths = eps_of(x) ** 0.5 * abs(x).clip(_LEAST_SIZE * widths, widths)
    return jnp.maximum(lengths, 2 * eps_of(x) * abs(x))


def _probe_lengths(search: Search, memory: SqpMemory) -> Array:
    """Once the curvature is known, the length at which it and rounding spoil a difference equally."""
    (x, values, slopes), longest = memory.here, _longest_probes(search, memory.here.x)
    rounding = eps_of(x) * (abs(values[0]) + times(abs(slopes[:, 0]), abs(x)))
    balanced = 2 * jnp.sqrt(rounding / quadratic.diagonal_of(memory.hessian)) * search.units
    return jnp.where(memory.hessian.added > 0, jnp.fmin(jnp.fmax(balanced, longest / 1000), longest), longest)


def _ask_probes(rows: int, search: Search, memory: SqpMemory, key: Array) -> Asked[SqpMemory]:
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


def _tell_exact(chunks: int, search: Search, memory: SqpMemory, _: Array, told: Sloped) -> Told[SqpMemory]:
    """Probes stand in for slopes that are not finite."""
    is_sound = jnp.isfinite(told.slopes).all()
    here = memory.here._replace(slopes=jnp.where(is_sound, told.slopes[0], 0))
    return search, memory._replace(here=here, chunk=int32(is_sound) * chunks)


def _first_chunk(search: Search) -> Array:
    return int32(0 if search.trusts_jac is None else jnp.where(search.trusts_jac, _EXACT, 0))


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
    unlearned = hessian._replace(scale=or_one(first_scale))
    return select(hessian.added > 0, hessian, unlearned)


def _ask_step(rows: int, search: Search, memory: SqpMemory, key: Array) -> Asked[SqpMemory]:
    (x, values, slopes), units, limits = memory.here, search.units, ranking_of(search).limits
    hessian, count = _learned(memory, units), len(values) - 1
    norms = jnp.append(jnp.linalg.norm(slopes[:, 1:] * units[:, None], axis=0), jnp.ones_like(x))
    is_usable = (norms > 0) & jnp.isfinite(norms) & jnp.isfinite(jnp.append(values[1:], x))
    norms = jnp.where(is_usable, norms, 1)
    lower = jnp.append(limits.lower - values[1:], (search.lower - x) / units) / norms
    upper = jnp.append(limits.upper - values[1:], (search.upper - x) / units) / norms
    lower, upper = jnp.where(is_usable, lower, -jnp.inf), jnp.where(is_usable, upper, jnp.inf)
    if limits.polytope is not None:  # A probe that left it would be moved, and give a wrong slope.
        room = jnp.minimum(2 * (_longest_probes(search, x) / units).max(), (upper - lower) / 2)
        lower, upper = lower + room, upper - room
    near, most = jnp.arange(count), max(_FEWEST_NEAR, _NEAR_A_VARIABLE * len(x))
    if count > most:
        slack = jnp.where(limits.lower == limits.upper, -jnp.inf, jnp.minimum(-lower, upper)[:count])
        near = lax.top_k(-slack, most)[1]
    jacobian = slopes.T[1 + near] * units / norms[near, None]
    near = jnp.append(near, count + jnp.arange(len(x)))
    lower, upper, guess = lower[near], upper[near], (memory.multipliers * norms)[near]
    step, pulls = quadratic.least_step(hessian, units * slopes[:, 0], jacobian, lower, upper, guess)
    reached = jnp.append(times(jacobian, step), step)
    # Where the linearised constraints conflict, their multipliers only grow.
    is_met = abs(reached - reached.clip(lower, upper)).max() <= 0.01 * abs(step).max()
    multipliers = put(jnp.zeros_like(norms), near, pulls) / norms
    needed = _MARGIN * abs(multipliers[:count])
    stiffness = _STIFFNESS * times(step, quadratic.product(hessian, step)) / times(step, step)
    weights = jnp.maximum(needed, jnp.where(memory.has_last, (memory.weights + needed) / 2, 0))
    memory = memory._replace(last=memory.here, has_last=is_met, hessian=hessian, weights=weights)
    penalties = stiffness / norms[:count] ** 2
    memory = memory._replace(penalties=penalties, multipliers=jnp.where(is_met, multipliers, 0))
    # Iterates lie just outside curved constraints. Two rows step back, so that there is an answer.
    back = quadratic.restoring_step(jacobian, jnp.zeros_like(lower).clip(lower, upper), pulls != 0)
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
    # Where no step gets nearer to an equality, it is rounding that makes the tolerance impossible.
    (x, values, slopes), limits = memory.here, ranking.limits
    rounding = jnp.finfo(x.dtype).eps * times(abs(x), abs(slopes[:, 1:]))
    excused = jnp.where((failures > 0) & (limits.lower == limits.upper) & ~limits.is_given, rounding, 0)
    search = search._replace(ranking=offered(ranking, search.scales, values[None], lambda _: x, excused))
    here = select(gained, memory.here._replace(x=points[:, best], values=own[best]), memory.here)
    hessian = select(gained, memory.hessian, quadratic.identity(len(points), memory.hessian.scale))
    memory = memory._replace(here=here, has_last=memory.has_last & gained, hessian=hessian)
    return adopted(search, points, table), memory._replace(chunk=_first_chunk(search), failures=failures)


class Sqp(Method):
    def init(self, search: Search) -> SqpMemory:
        x, rows = search.x, ranking_of(search).rows
        nowhere = Probed(x, jnp.zeros(1 + rows, x.dtype), jnp.zeros((len(x), 1 + rows), x.dtype))
        hessian, zeros = quadratic.identity(len(x), jnp.ones_like(search.value)), jnp.zeros(rows, x.dtype)
        of_rows = jnp.zeros(rows + len(x), x.dtype), zeros, zeros
        no, chunk = jnp.array(False), _first_chunk(search)
        return SqpMemory(nowhere, nowhere, no, hessian, *of_rows, chunk, failures=int32(0))

    def restarted(self, search: Search, memory: SqpMemory, x: Array, row: Array, is_hop: Array) -> Told:
        return search, self.init(search)._replace(here=Probed(x, row, memory.here.slopes), hops=memory.hops)

    def reached(self, search: Search, memory: SqpMemory) -> tuple[Array, Array, Array]:
        """Its value is what it expects on the constraints, and infinite if it sees no way there."""
        (x, values, _), ranking = memory.here, ranking_of(search)
        broken = violations(ranking, values[1:])
        has_way = memory.has_last | (broken <= _NEARLY_FEASIBLE * ranking.variation).all()
        value = values[0] + (memory.weights * broken).sum()
        return x, jnp.where(has_way & ~jnp.isnan(value), value, jnp.inf), memory.failures >= _MOST_FAILURES

    def batches(self, then: AfterStep = unchanged) -> Batches:
        rows = self.shape.rows
        chunks = probe_layout(self.shape.dim, rows)[0]

        def batch(first: int, last: int, size: int, ask: Ask, tell: Tell) -> Batch:
            def due(search: Search, memory: SqpMemory) -> Array:
                return (memory.chunk >= first) & (memory.chunk <= last)

            plain = Batch(size, due, ask, tell, repeats=first < last, takes_table=True)
            return dataclasses.replace(plain, takes_slopes=first == _EXACT)

        tell_exact, ask_step = functools.partial(_tell_exact, chunks), functools.partial(_ask_step, rows)
        exact = batch(_EXACT, _EXACT, 1, lambda _, memory, key: (memory, memory.here.x[:, None]), tell_exact)
        probes = batch(0, chunks - 1, rows, functools.partial(_ask_probes, rows), _tell_probes)
        step = batch(chunks, chunks, rows, ask_step, lambda *told: then(*_tell_step(*told)))
        step = dataclasses.replace(step, factorises=True)
        return Batches(whole=(*[exact] * self.shape.traits.has_jac, probes, step))

    def needs(self) -> Needs:
        probes = probe_layout(self.shape.dim, self.shape.rows)[0] * self.shape.rows
        step = (1 if self.shape.traits.has_jac else probes) + self.shape.rows
        return Needs(step, _STEPS_TO_PAY * step)

    def prior(self, search: Search, budget: Budget) -> Array:
        return jnp.full_like(search.value, _PRIOR)

    def can_pause(self, search: Search, memory: SqpMemory) -> Array:
        return memory.chunk <= 0
