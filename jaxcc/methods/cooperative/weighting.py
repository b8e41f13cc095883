"""Adaptive weighting (Yang, Tang and Yao, 2008): scale whole groups of a vector, and search the scales.

A candidate is x with group j multiplied by w_j. The weights evolve by DE/rand/1/bin:

    mutant = c + 0.5 (a - b),    crossed with its parent at the rate 0.9
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.operators import crossover_mask, reflect, rotations, uniform_in
from jaxcc.parts.protocol import Asked, group_numbers
from jaxcc.parts.stage import Batch, Batches, Report, Stage, counter, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import put

TARGETS = 3  # The context vector, the worst member and a random member.
_SCALE, _CROSSOVER_RATE = 0.5, 0.9


class WeightsMemory(NamedTuple):
    target: Array
    generation: Array  # -1 until the target has a population of weights.
    members: Array  # Which member each target is; unused for the context vector.
    group_of: Array
    vector: Array
    lower: Array
    upper: Array
    weights: Array
    values: Array
    trials: Array
    best_before: Array
    attempts: Array
    successes: Array


def weight_ranges(x: Array, lower: Array, upper: Array, group_of: Array, groups: int) -> tuple[Array, Array]:
    """For each group, the widest interval of weights that keeps all of it in the box."""
    to_lower, to_upper = lower / x, upper / x
    least, most = jnp.minimum(to_lower, to_upper), jnp.maximum(to_lower, to_upper)
    least = jax.ops.segment_max(jnp.where(x == 0, -jnp.inf, least), group_of, groups)
    most = jax.ops.segment_min(jnp.where(x == 0, jnp.inf, most), group_of, groups)
    limited = jnp.isfinite(most - least)
    return jnp.where(limited, least, 1), jnp.where(limited, most, 1)


def _candidates(memory: WeightsMemory, weights: Array) -> Array:
    return memory.vector[:, None] * weights[memory.group_of]


def _ask_first(search: Search, memory: WeightsMemory, key: Array) -> Asked[WeightsMemory]:
    vector = jnp.where(memory.target == 0, search.x, search.population[:, memory.members[memory.target]])
    lower, upper = weight_ranges(vector, search.lower, search.upper, memory.group_of, len(memory.weights))
    weights = uniform_in(jax.random.uniform(key, memory.weights.shape, vector.dtype), lower, upper)
    memory = memory._replace(vector=vector, lower=lower, upper=upper, best_before=search.value)
    return memory._replace(weights=weights), _candidates(memory, weights)


def _tell_first(search: Search, memory: WeightsMemory, _: Array, values: Array) -> Told[WeightsMemory]:
    return search, memory._replace(values=values, generation=int32(0))


def _ask_trials(search: Search, memory: WeightsMemory, key: Array) -> Asked[WeightsMemory]:
    weights = memory.weights
    a, b, c = rotations(weights, draws.distinct(key, 0, 3, weights.shape[1]))
    mutant = reflect(c + _SCALE * (a - b), memory.lower[:, None], memory.upper[:, None])
    crossed = crossover_mask(key, 1, weights.shape, search.groups.total, jnp.float32(_CROSSOVER_RATE))
    trials = jnp.where(crossed, mutant, weights)
    return memory._replace(trials=trials), _candidates(memory, trials)


def _tell_trials(search: Search, memory: WeightsMemory, _: Array, values: Array) -> Told[WeightsMemory]:
    won = values <= memory.values
    weights, values = select(won, (memory.trials, values), (memory.weights, memory.values))
    memory = memory._replace(weights=weights, values=values, generation=memory.generation + 1)
    is_over = memory.generation >= search.generations
    return jax.lax.cond(is_over, _conclude, lambda *same: same, search, memory)


def _conclude(search: Search, memory: WeightsMemory) -> Told[WeightsMemory]:
    """End an attempt. Any better candidate is already the context vector."""
    best, member = jnp.argmin(memory.values), memory.members[memory.target]
    candidate = jnp.clip(memory.vector * memory.weights[memory.group_of, best], search.lower, search.upper)
    replaces = (memory.target > 0) & (memory.values[best] < search.row_values[member])
    own = search.population[:, member], search.row_values[member]
    column, value = select(replaces, (candidate, memory.values[best]), own)
    search = search._replace(population=search.population.at[:, member].set(column))
    search = search._replace(row_values=search.row_values.at[member].set(value))
    successes = memory.successes + (search.value < memory.best_before).astype(int)
    memory = memory._replace(target=memory.target + 1, attempts=memory.attempts + 1, successes=successes)
    return search, memory._replace(generation=int32(-1))


class AdaptiveWeighting(Stage):
    def init(self, search: Search) -> WeightsMemory:
        weights = jnp.ones((len(search.groups.edges) - 1, len(search.row_values)), search.x.dtype)
        place = int32(TARGETS), int32(-1), jnp.zeros(TARGETS, jnp.int32)  # All targets are done.
        problem = search.groups.order, search.x, weights[:, 0], weights[:, 0]
        evolution, tallies = (weights, search.row_values, weights, search.value), (counter(), counter())
        return WeightsMemory(*place, *problem, *evolution, *tallies)

    def begin(self, search: Search, memory: WeightsMemory, key: Array, budget: Budget) -> Told[WeightsMemory]:
        worst, anyone = jnp.argmax(search.row_values), draws.integers(key, 0, (), len(search.row_values))
        members = jnp.stack([int32(0), int32(worst), anyone])
        group_of = put(memory.group_of, search.groups.order, group_numbers(search.groups))
        return search, memory._replace(target=int32(0), members=members, group_of=group_of)

    def batches(self) -> Batches:
        def first_due(search: Search, memory: WeightsMemory) -> Array:
            return (memory.target < TARGETS) & (memory.generation < 0)

        first = Batch(self.shape.members, first_due, _ask_first, _tell_first, kind="setup")
        trials = Batch(first.size, lambda _, memory: memory.generation >= 0, _ask_trials, _tell_trials)
        return Batches(whole=(first, dataclasses.replace(trials, repeats=True)))

    def report(self, search: Search, memory: WeightsMemory) -> Report:
        return {"weighting_attempts": memory.attempts, "weighting_successes": memory.successes}


def adaptive_weighting() -> Stage:
    """DECC-G's last step: search one weight a group for the best, the worst and a random vector.

    Examples:
        >>> algorithm = jaxcc.cooperative(sizes=100, cycles=50, weighting=jaxcc.adaptive_weighting())
    """
    return AdaptiveWeighting()
