"""Adaptive weighting (Yang, Tang and Yao, 2008): scale whole groups of a vector, and search the scales.

A candidate is x with group j multiplied by w_j. The weights evolve by DE/rand/1/bin:

    mutant = c + 0.5 (a - b),    crossed with its parent at the rate 0.9
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.operators import crossover_mask, reflect, rotations, uniform_in
from jaxcc.parts.protocol import Asked, group_numbers
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import put

# The vectors that are weighted in a cycle: the context vector, the worst member and a random one.
TARGETS = 3
_SCALE = 0.5  # F, of the differential evolution.
_CROSSOVER_RATE = 0.9  # CR, likewise.
_NO_WEIGHTS = -1  # In place of a generation: the target has no population of weights yet.


class WeightsMemory(NamedTuple):
    target: Array  # The one being weighted. TARGETS once all are done.
    generation: Array  # Done for this target, or _NO_WEIGHTS.
    members: Array  # Which member each target is; unused for the context vector.
    group_of: Array  # Each variable's group.
    vector: Array  # The target.
    lower: Array  # The least weight of each group.
    upper: Array  # The greatest.
    weights: Array  # Their population, shape (groups, members).
    values: Array  # Of those.
    trials: Array  # The weights that await their values.
    best_before: Array  # The context vector's value when this attempt began.
    attempts: Array
    successes: Array  # The attempts that lowered it.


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
    memory = memory._replace(
        vector=vector, lower=lower, upper=upper, weights=weights, best_before=search.value
    )
    return memory, _candidates(memory, weights)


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
    return jax.lax.cond(is_over, _concluded, lambda *same: same, search, memory)


def _concluded(search: Search, memory: WeightsMemory) -> Told[WeightsMemory]:
    """End an attempt. Any better candidate is already the context vector, and may now replace its member."""
    best = jnp.argmin(memory.values)
    candidate = jnp.clip(memory.vector * memory.weights[memory.group_of, best], search.lower, search.upper)
    member = memory.members[memory.target]
    replaces = (memory.target > 0) & (memory.values[best] < search.row_values[member])
    incumbent = search.population[:, member], search.row_values[member]
    column, value = select(replaces, (candidate, memory.values[best]), incumbent)
    search = search._replace(
        population=search.population.at[:, member].set(column),
        row_values=search.row_values.at[member].set(value),
    )
    return search, memory._replace(
        target=memory.target + 1,
        generation=int32(_NO_WEIGHTS),
        attempts=memory.attempts + 1,
        successes=memory.successes + (search.value < memory.best_before).astype(int),
    )


class AdaptiveWeighting(Stage):
    def init(self, search: Search) -> WeightsMemory:
        most_groups = len(search.groups.edges) - 1
        weights = jnp.ones((most_groups, self.shape.members), search.x.dtype)
        return WeightsMemory(
            target=int32(TARGETS),
            generation=int32(_NO_WEIGHTS),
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

    def begin(self, search: Search, memory: WeightsMemory, key: Array, budget: Budget) -> Told[WeightsMemory]:
        worst = int32(jnp.argmax(search.row_values))
        anyone = draws.integers(key, 0, (), self.shape.members)
        return search, memory._replace(
            target=int32(0),
            members=jnp.stack([int32(0), worst, anyone]),
            group_of=put(memory.group_of, search.groups.order, group_numbers(search.groups)),
        )

    def batches(self) -> Batches:
        first = Batch(
            size=self.shape.members,
            due=lambda _, memory: (memory.target < TARGETS) & (memory.generation < 0),
            ask=_ask_first,
            tell=_tell_first,
            kind="setup",
        )
        trials = Batch(
            size=self.shape.members,
            due=lambda _, memory: memory.generation >= 0,
            ask=_ask_trials,
            tell=_tell_trials,
            repeats=True,
        )
        return Batches(whole=(first, trials))

    def report(self, search: Search, memory: WeightsMemory) -> Report:
        return {"weighting_attempts": memory.attempts, "weighting_successes": memory.successes}


def adaptive_weighting() -> Stage:
    """DECC-G's last step: search one weight a group for the best, the worst and a random vector.

    Examples:
        >>> algorithm = jaxcc.cooperative(sizes=100, cycles=50, weighting=jaxcc.adaptive_weighting())
    """
    return AdaptiveWeighting()
