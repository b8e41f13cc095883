"""A search of your own on whole vectors: a (1 + 10) evolution strategy, which takes a turn in each cycle."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxcc


@dataclasses.dataclass(frozen=True)
class OnePlusTen:
    generations: int = 200  # In a turn.

    def init(self, context):
        return {"step": 0.1, "value": context.value}

    def ask(self, memory, key, context):
        noise = jax.random.normal(key, (len(context.x), 10), context.x.dtype)
        points = context.x[:, None] + memory["step"] * (context.upper - context.lower)[:, None] * noise
        return memory | {"value": context.value}, points

    def tell(self, memory, context, points, values):
        # Rechenberg's rule: steps grow if more than a fifth of them succeed.
        return memory | {"step": memory["step"] * jnp.exp((jnp.mean(values < memory["value"]) - 0.2) / 2)}


for search in (None, OnePlusTen()):
    algorithm = jaxcc.decc(local_search=search)
    result = jaxcc.minimize(
        lambda x: jnp.sum((x - 1) ** 2), -5, 5, 100, algorithm=algorithm, max_evals=20_000
    )
    print(f"{search}: {result.fun:.3e}")
