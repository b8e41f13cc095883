"""L-BFGS's model of the curvature: the last pairs of a step and its change of the gradient."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from jaxcc.parts.basics import int32
from jaxcc.problem.indexing import iota, put, take
from jaxcc.problem.numerics import times
from jaxcc.problem.reductions import sums


class Curvature(NamedTuple):
    steps: Array  # (pairs, variables), the newest at `added - 1`, cyclically.
    changes: Array  # Of the gradient.
    added: Array
    stiffness: Array  # From the newest pair; 0 if there is none.

    @property
    def pairs(self) -> int:
        return len(self.steps)


def unknown_curvature(pairs: int, dim: int, dtype: DTypeLike) -> Curvature:
    zeros = jnp.zeros((pairs, dim), dtype)
    return Curvature(steps=zeros, changes=zeros, added=int32(0), stiffness=jnp.zeros((), dtype))


def dot(first: Array, second: Array) -> Array:
    return jnp.vdot(first, second, precision=lax.Precision.HIGHEST)


def with_pair(curvature: Curvature, step: Array, change: Array, valid: Array) -> Curvature:
    """Only if the pair is valid, and shows that the function curves upwards."""
    along = dot(step, change)
    size = jnp.abs(change).max()
    stiffness = dot(change / size, change / size) * size * (size / along)  # Ordered so as not to overflow.
    valid &= (along > 0) & jnp.isfinite(stiffness)
    slot = jnp.where(valid, curvature.added % curvature.pairs, curvature.pairs)
    scale = lax.rsqrt(along)  # So that each pair's step times its change is 1.
    return Curvature(
        steps=put(curvature.steps, slot, step * scale),
        changes=put(curvature.changes, slot, change * scale),
        added=curvature.added + int32(valid),
        stiffness=jnp.where(valid, stiffness, curvature.stiffness),
    )


def forgotten(curvature: Curvature) -> Curvature:
    return curvature._replace(added=int32(0), stiffness=jnp.zeros_like(curvature.stiffness))


def in_better_units(curvature: Curvature, widths: Array) -> Curvature:
    """With a stiffness for each variable. Bounds may say less of its scale than the user's units do."""
    newest = (curvature.added - 1) % curvature.pairs
    step, change = take(curvature.steps, newest), take(curvature.changes, newest)
    squares = jnp.where(widths > 0, widths / widths.max(), 1) ** 2
    users_step, users_change, own_step, own_change = sums(
        step**2 * squares, change**2 / squares, step**2, change**2
    )
    # In the better units, the newest step is more nearly parallel to the change of the gradient.
    is_better = 2 * users_step * users_change < own_step * own_change
    return curvature._replace(stiffness=jnp.where(is_better, users_change * squares, curvature.stiffness))


def descent_direction(curvature: Curvature, gradient: Array, first_step: float) -> Array:
    """With no pairs, it is a step of that length down the gradient."""
    stiffness = jnp.where(curvature.added > 0, curvature.stiffness, jnp.abs(gradient).max() / first_step)
    curvature = curvature._replace(stiffness=stiffness)
    direction = -lax.platform_dependent(curvature, gradient, cpu=by_two_loops, default=by_two_solves)
    return jnp.where(jnp.isfinite(direction), direction, 0)


def by_two_loops(curvature: Curvature, gradient: Array) -> Array:
    """H g, by the recursion of Nocedal (1980)."""
    known = jnp.minimum(curvature.added, curvature.pairs)

    def backwards(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, weights = carry
        slot = (curvature.added - 1 - age) % curvature.pairs
        weight = dot(curvature.steps[slot], vector)
        return vector - weight * curvature.changes[slot], weights.at[slot].set(weight)

    no_weights = jnp.zeros(curvature.pairs, gradient.dtype)
    vector, weights = lax.fori_loop(int32(0), known, backwards, (gradient, no_weights))

    def forwards(index: Array, vector: Array) -> Array:
        slot = (curvature.added - known + index) % curvature.pairs
        return vector + (weights[slot] - dot(curvature.changes[slot], vector)) * curvature.steps[slot]

    return lax.fori_loop(int32(0), known, forwards, vector / curvature.stiffness)


def by_two_solves(curvature: Curvature, gradient: Array) -> Array:
    """Each loop is a triangular solve. On an accelerator, a loop would wait for the host at every pair."""
    age = iota(curvature.pairs)
    slots = (curvature.added - 1 - age) % curvature.pairs
    is_known = (age < curvature.added)[:, None]
    steps = jnp.where(is_known, take(curvature.steps, slots), 0)
    changes = jnp.where(is_known, take(curvature.changes, slots), 0)
    solve = functools.partial(solve_triangular, times(steps, changes.T), lower=True, unit_diagonal=True)
    weights = solve(times(steps, gradient))
    vector = (gradient - times(weights, changes)) / curvature.stiffness
    return vector + times(solve(weights - times(changes, vector), trans="T"), steps)
