"""A model H of the inverse Hessian, learned by BFGS from pairs of a step s and its change y of the gradient.

    H = V' H0 V + W,    V -> V (I - y s'),    W -> (I - s y') W (I - y s') + s s',    where s'y = 1

With few variables V and W are whole matrices. With many, only the last pairs are kept, as in L-BFGS.
Either way the diagonal H0 stays apart, and so can be chosen anew in each iteration.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxcc.parts.basics import int32, select
from jaxcc.problem.indexing import iota, put, take
from jaxcc.problem.numerics import times


def dot(first: Array, second: Array) -> Array:
    return jnp.vdot(first, second, precision=lax.Precision.HIGHEST)


class Whole(NamedTuple):
    unexplored: Array  # V.
    learned: Array  # W.
    added: Array  # Pairs. With none, the matrices mean nothing.

    def with_pair(self, step: Array, change: Array, is_valid: Array) -> "Whole":
        is_first = self.added == 0
        unexplored = jnp.where(is_first, jnp.eye(len(step), dtype=step.dtype), self.unexplored)
        learned = jnp.where(is_first, 0, self.learned)
        turned = times(learned, change)
        half = (1 + dot(change, turned)) / 2 * step - turned
        updated = Whole(
            unexplored=unexplored - jnp.outer(times(unexplored, change), step),
            learned=learned + (jnp.outer(half, step) + jnp.outer(step, half)),
            added=self.added + 1,
        )
        return select(is_valid, updated, self)

    def times(self, diagonal: Array, vector: Array) -> Array:
        """H times the vector, where H0 has this diagonal."""
        rest = times(diagonal * times(self.unexplored, vector), self.unexplored)
        return jnp.where(self.added > 0, rest + times(self.learned, vector), diagonal * vector)


class Pairs(NamedTuple):
    steps: Array  # (pairs, variables), the newest at `added - 1`, cyclically.
    changes: Array
    added: Array

    def with_pair(self, step: Array, change: Array, is_valid: Array) -> "Pairs":
        slot = jnp.where(is_valid, self.added % len(self.steps), len(self.steps))
        return Pairs(
            put(self.steps, slot, step), put(self.changes, slot, change), self.added + int32(is_valid)
        )

    def times(self, diagonal: Array, vector: Array) -> Array:
        return lax.platform_dependent(self, diagonal, vector, cpu=by_two_loops, default=by_two_solves)


Curvature = Whole | Pairs


def unknown_curvature(dim: int, pairs: int | None, dtype: DTypeLike) -> Curvature:
    """With no number of pairs, it is whole."""
    zeros = jnp.zeros((pairs or dim, dim), dtype)
    return Pairs(zeros, zeros, int32(0)) if pairs else Whole(zeros, zeros, int32(0))


def by_two_loops(pairs: Pairs, diagonal: Array, vector: Array) -> Array:
    """By the recursion of Nocedal (1980)."""
    room = len(pairs.steps)
    known = jnp.minimum(pairs.added, room)

    def backwards(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, weights = carry
        slot = (pairs.added - 1 - age) % room
        weight = dot(pairs.steps[slot], vector)
        return vector - weight * pairs.changes[slot], weights.at[slot].set(weight)

    vector, weights = lax.fori_loop(int32(0), known, backwards, (vector, jnp.zeros(room, vector.dtype)))

    def forwards(index: Array, vector: Array) -> Array:
        slot = (pairs.added - known + index) % room
        return vector + (weights[slot] - dot(pairs.changes[slot], vector)) * pairs.steps[slot]

    return lax.fori_loop(int32(0), known, forwards, diagonal * vector)


def by_two_solves(pairs: Pairs, diagonal: Array, vector: Array) -> Array:
    """Each loop is a triangular solve. On an accelerator, a loop would wait for the host at every pair."""
    age = iota(len(pairs.steps))
    slots = (pairs.added - 1 - age) % len(pairs.steps)
    is_known = (age < pairs.added)[:, None]
    steps = jnp.where(is_known, take(pairs.steps, slots), 0)
    changes = jnp.where(is_known, take(pairs.changes, slots), 0)
    solve = functools.partial(solve_triangular, times(steps, changes.T), lower=True, unit_diagonal=True)
    weights = solve(times(steps, vector))
    vector = diagonal * (vector - times(weights, changes))
    return vector + times(solve(weights - times(changes, vector), trans="T"), steps)
