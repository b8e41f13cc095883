"""A grouping that evaluates points of its own: DG2 (Omidvar, Yang, Mei, Li and Yao, 2017).

Variables i and j interact if moving i changes the value by another amount once j has moved too. Each moves
from its lower bound to the middle of its range, so D variables take D (D + 1) / 2 + 1 evaluations.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxcc


def pairs_of(dim):
    """The two variables that each test moves, where `dim` stands for none."""
    return jnp.asarray(np.column_stack([(dim, dim), np.triu_indices(dim + 1, 1)]))


def interactions(values):
    """From the value of each pair, with a threshold that lies between two bounds on their rounding."""
    both, first, second, neither = values[:-1, :-1], values[:-1, -1:], values[-1:, :-1], values[-1, -1]
    change, unit = abs((both - second) - (first - neither)), jnp.finfo(values.dtype).eps / 2
    least = 2 * unit * jnp.maximum(abs(neither) + abs(both), abs(first) + abs(second))
    largest = jnp.maximum(jnp.maximum(abs(neither), abs(both)), jnp.maximum(abs(first), abs(second)))
    most, is_pair = len(both) ** 0.5 * unit * largest, ~jnp.eye(len(both), dtype=bool)
    apart, linked = (change < least).sum(where=is_pair), (change > most).sum(where=is_pair)
    return is_pair & (change > (apart * least + linked * most) / jnp.maximum(apart + linked, 1))


def labels_of(is_linked):
    """The first variable of each one's group, or -1 for one that is separable."""
    dim = len(is_linked)

    def spread(_, labels):
        return jnp.minimum(labels, jnp.where(is_linked, labels, dim).min(axis=1))

    return jnp.where(is_linked.any(axis=1), jax.lax.fori_loop(0, dim, spread, jnp.arange(dim)), -1)


@dataclasses.dataclass(frozen=True)
class DG2:
    points: int = 50  # In a batch.

    def init(self, population):
        dim = len(population)
        return {"told": 0, "values": jnp.zeros((dim + 1, dim + 1), population.dtype)}

    def pending(self, memory):
        return jnp.maximum(pairs_of(len(memory["values"]) - 1).shape[1] - memory["told"], 0)

    def moved(self, memory):
        """The next batch's pairs. Past the last test, they lie outside the table of values."""
        dim, tests = len(memory["values"]) - 1, memory["told"] + jnp.arange(self.points)
        return pairs_of(dim).at[:, tests].get(mode="fill", fill_value=dim + 1)

    def ask(self, memory, key, context):
        is_moved = (jnp.arange(len(context.x))[:, None, None] == self.moved(memory)).any(axis=1)
        return memory, context.lower[:, None] + is_moved * (context.upper - context.lower)[:, None] / 2

    def tell(self, memory, context, points, values):
        first, second = self.moved(memory)
        table = memory["values"].at[first, second].set(values).at[second, first].set(values)
        return {"told": memory["told"] + self.points, "values": table}

    def split(self, memory, key, survey, size):
        labels = labels_of(interactions(memory["values"]))
        order = jnp.argsort(labels)
        return memory, jaxcc.cut(order, size, labels[order])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    blocks = np.random.default_rng(0).permutation(60).reshape(6, 10)

    def objective(x):
        return jnp.sum(jnp.cumsum(x[blocks] - 1, axis=1) ** 2)

    for grouping in (jaxcc.random_grouping(), DG2()):
        algorithm = jaxcc.cooperative(grouping=grouping, sizes=10, generations=50)
        result = jaxcc.minimize(objective, -5, 5, 60, algorithm=algorithm, max_evals=100_000)
        print(f"{type(grouping).__name__}: {result.fun:.1e}")
