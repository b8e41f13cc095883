"""A Flax classifier is trained on its error rate, which has no gradient, in a scan of our own.

Each round draws a new minibatch, and four seeds run at once. It needs `pip install ".[examples]"`.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

import jaxcc

SEEDS, ROUNDS, POINTS, MINIBATCH = 4, 500, 64, 128
model = nn.Sequential([nn.Dense(8), nn.relu, nn.Dense(1)])


def draw_examples(key, count):
    """Points of the plane, labelled by whether they lie in a ring."""
    inputs = jax.random.uniform(key, (count, 2), minval=-2, maxval=2)
    return inputs, jnp.abs(jnp.linalg.norm(inputs, axis=1) - 1.1) < 0.6


def error_rate(weights, inputs, labels):
    return jnp.mean((model.apply(weights, inputs)[:, 0] > 0) != labels)


def train(key):
    model_key, solver_key, data_key = jax.random.split(key, 3)
    start = model.init(model_key, jnp.zeros(2))  # Each seed has its own.
    # A minibatch makes the values noisy, so the solver must not trust a lucky one.
    solver = jaxcc.solver(x0=start, spread=2, noisy=True, batch_size=POINTS, max_evals=ROUNDS * POINTS)

    def one_round(state, key):
        candidates, state = solver.ask(state)
        errors = jax.vmap(error_rate, (0, None, None))(candidates, *draw_examples(key, MINIBATCH))
        return solver.tell(state, errors), None

    state, _ = jax.lax.scan(one_round, solver.init(solver_key), jax.random.split(data_key, ROUNDS))
    return start, solver.result(state)


starts, results = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), SEEDS))
test_set = draw_examples(jax.random.key(1), 10_000)
for name, weights in (("before", starts), ("after", results.x)):
    errors = jax.vmap(error_rate, (0, None, None))(weights, *test_set)
    print(f"Error rates on new examples, {name}:", *(f"{error:.2f}" for error in errors))
