"""A subcomponent optimiser of your own: classic DE/rand/1/bin."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxcc


@dataclasses.dataclass(frozen=True)
class ClassicDE:
    scale: float = 0.5
    crossover: float = 0.9

    def init(self, population):
        return None

    def ask(self, memory, key, group):
        x = group.population  # One member a column.
        donor_key, crossover_key = jax.random.split(key)
        order = jax.random.permutation(donor_key, x.shape[1])
        a, b, c = (x[:, jnp.roll(order, shift)] for shift in range(3))
        crossed = jax.random.bernoulli(crossover_key, self.crossover, x.shape)
        return memory, jnp.where(crossed, a + self.scale * (b - c), x)

    def tell(self, memory, group, trials, values):
        won = values <= group.values
        population = jnp.where(won, trials, group.population)
        return memory, group._replace(population=population, values=jnp.minimum(values, group.values))


algorithm = jaxcc.cooperative(optimizer=ClassicDE(), sizes=5, generations=10, name="classic-de")
print(jaxcc.minimize(jaxcc.suites.cec2008(1, dim=100), algorithm=algorithm, max_evals=200_000))
