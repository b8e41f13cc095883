"""A small training task, and a user's loop for it."""

import jax
import numpy as np
from support import sphere

import jaxcc


def minibatch_loss(x, key):
    """Its mean is sphere(x - 1) + len(x) / 25."""
    return sphere(x - 1 + 0.2 * jax.random.normal(key, x.shape[-1:]))


def trained(solver, key, rounds, shared=True, watch=lambda state: state.wanted):
    def one_round(state, key):
        points, state = solver.ask(state)
        values = minibatch_loss(points, key)
        if not shared:
            values = jax.vmap(minibatch_loss)(points, jax.random.split(key, len(points)))
        state = solver.tell(state, values)
        return state, watch(state)

    return jax.lax.scan(one_round, solver.init(key), jax.random.split(jax.random.fold_in(key, 1), rounds))


def noisy_solver(algorithm="auto", width=64, rounds=200, dim=10):
    options = {"noisy": True, "batch_size": width, "max_evals": rounds * width}
    return jaxcc.solver(algorithm, x0=np.zeros(dim), spread=0.3, **options)
