"""Adaptive weighting (Yang, Tang and Yao, 2008): scale whole groups of a vector, and search the scales.

A candidate is x with group j multiplied by w_j. The weights evolve by DE/rand/1/bin:

    mutant = c + 0.5 (a - b),    crossed with its parent at the rate 0.9
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.optimizers.evolution import crossover_mask, reflect, rotations, uniform_in
from jaxcc.parts.protocol import group_numbers
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, select
from jaxcc.parts.state import Budget, SearchState

TARGETS = 3  # The context vector, the worst member and a random member.
_SCALE, _CROSSOVER_RATE = 0.5, 0.9


class WeightingMemory(NamedTuple):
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
    least = jax.ops.segment_max(
        jnp.where(x == 0, -jnp.inf, jnp.minimum(to_lower, to_upper)), group_of, groups
    )
    most = jax.ops.segment_min(jnp.where(x == 0, jnp.inf, jnp.maximum(to_lower, to_upper)), group_of, groups)
    limited = jnp.isfinite(most - least)
    return jnp.where(limited, least, 1), jnp.where(limited, most, 1)


def _candidates(memory: WeightingMemory, weights: Array) -> Array:
    return memory.vector[:, None] * weights[memory.group_of]


def _ask_first(search: SearchState, memory: WeightingMemory, key: Array) -> tuple[WeightingMemory, Array]:
    vector = jnp.where(memory.target == 0, search.x, search.population[:, memory.members[memory.target]])
    lower, upper = weight_ranges(vector, search.lower, search.upper, memory.group_of, len(memory.weights))
    weights = uniform_in(jax.random.uniform(key, memory.weights.shape, vector.dtype), lower, upper)
    memory = memory._replace(
        vector=vector, lower=lower, upper=upper, weights=weights, best_before=search.value
    )
    return memory, _candidates(memory, weights)


def _tell_first(
    search: SearchState, memory: WeightingMemory, _: Array, values: Array
) -> tuple[SearchState, WeightingMemory]:
    return search, memory._replace(values=values, generation=int32(0))


def _ask_trials(search: SearchState, memory: WeightingMemory, key: Array) -> tuple[WeightingMemory, Array]:
    weights = memory.weights
    a, b, c = rotations(weights, draws.distinct(key, 0, 3, weights.shape[1]))
    mutant = reflect(c + _SCALE * (a - b), memory.lower[:, None], memory.upper[:, None])
    trials = jnp.where(
        crossover_mask(key, 1, weights.shape, search.groups.total, jnp.float32(_CROSSOVER_RATE)),
        mutant,
        weights,
    )
    return memory._replace(trials=trials), _candidates(memory, trials)


def _tell_trials(
    search: SearchState, memory: WeightingMemory, _: Array, values: Array
) -> tuple[SearchState, WeightingMemory]:
    won = values <= memory.values
    return search, memory._replace(
        weights=jnp.where(won, memory.trials, memory.weights),
        values=jnp.where(won, values, memory.values),
        generation=memory.generation + 1,
    )


def _conclude(search: SearchState, memory: WeightingMemory) -> tuple[SearchState, WeightingMemory]:
    """End an attempt. Any better candidate is already the context vector."""
    best, member = jnp.argmin(memory.values), memory.members[memory.target]
    candidate = jnp.clip(memory.vector * memory.weights[memory.group_of, best], search.lower, search.upper)
    replaces = (memory.target > 0) & (memory.values[best] < search.row_values[member])
    column, value = select(
        replaces, (candidate, memory.values[best]), (search.population[:, member], search.row_values[member])
    )
    search = search._replace(
        population=search.population.at[:, member].set(column),
        row_values=search.row_values.at[member].set(value),
    )
    return search, memory._replace(
        target=memory.target + 1,
        generation=int32(-1),
        attempts=memory.attempts + 1,
        successes=memory.successes + (search.value < memory.best_before).astype(int),
    )


@dataclasses.dataclass(frozen=True)
class AdaptiveWeighting:
    def init(self, search: SearchState) -> WeightingMemory:
        weights = jnp.ones((len(search.groups.edges) - 1, len(search.row_values)), search.x.dtype)
        return WeightingMemory(
            target=int32(TARGETS),
            generation=int32(-1),
            members=jnp.zeros(TARGETS, jnp.int32),
            group_of=search.groups.order,
            vector=search.x,
            lower=weights[:, 0],
            upper=weights[:, 0],
            weights=weights,
            values=search.row_values,
            trials=weights,
            best_before=search.value,
            attempts=counter(),
            successes=counter(),
        )

    def begin(
        self, search: SearchState, memory: WeightingMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, WeightingMemory]:
        worst, anyone = jnp.argmax(search.row_values), draws.integers(key, 0, (), len(search.row_values))
        return search, memory._replace(
            target=int32(0),
            members=jnp.stack([int32(0), int32(worst), anyone]),
            group_of=memory.group_of.at[search.groups.order].set(group_numbers(search.groups)),
        )

    def batches(self, dim: int, members: int) -> Batches:
        def first_due(search: SearchState, memory: WeightingMemory) -> Array:
            return (memory.target < TARGETS) & (memory.generation < 0)

        def trials_due(search: SearchState, memory: WeightingMemory) -> Array:
            return memory.generation >= 0

        def tell(
            search: SearchState, memory: WeightingMemory, points: Array, values: Array
        ) -> tuple[SearchState, WeightingMemory]:
            told = _tell_trials(search, memory, points, values)
            return jax.lax.cond(
                told[1].generation >= search.generations, _conclude, lambda *same: same, *told
            )

        first = Batch(members, first_due, _ask_first, _tell_first, kind="setup")
        return Batches(whole=(first, Batch(members, trials_due, _ask_trials, tell, repeats=True)))

    def report(self, search: SearchState, memory: WeightingMemory) -> dict[str, Any]:
        return {"weighting_attempts": memory.attempts, "weighting_successes": memory.successes}


def adaptive_weighting() -> Stage:
    """DECC-G's last step: search one weight a group for the best, the worst and a random vector.

    Examples:
        >>> algorithm = jaxcc.cooperative(sizes=100, cycles=50, weighting=jaxcc.adaptive_weighting())
    """
    return AdaptiveWeighting()
