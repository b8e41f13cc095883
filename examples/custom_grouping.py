"""A grouping of your own: runs of neighbours, for a problem whose variables form a chain."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxcc


@dataclasses.dataclass(frozen=True)
class Neighbours:
    def init(self, population):
        return None  # Nothing to remember from one cycle to the next.

    def split(self, memory, key, survey, size):
        dim = len(survey.x)
        offset = jax.random.randint(key, (), 0, dim)  # So that the cuts fall somewhere new each cycle.
        return memory, jaxcc.cut(jnp.roll(jnp.arange(dim), offset), size)


problem = jaxcc.suites.cec2008(7, dim=100)
for grouping in (jaxcc.random_grouping(), Neighbours()):
    algorithm = jaxcc.cooperative(grouping=grouping, sizes=5, generations=5)
    result = jaxcc.minimize(problem, algorithm=algorithm, max_evals=200_000, runs=4)
    print(f"{type(grouping).__name__}: mean {result.fun.mean():.1f}")
