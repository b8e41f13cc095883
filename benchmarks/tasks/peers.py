"""Other optimisers behind one interface: prepare(objective, bound, dim, evals, runs) gives solve(seed).

`solve` returns each run's best value. Objectives map rows of points to values.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

MEMBERS = 50


def _with_penalty(values, points, inside, bound):
    """CMA-ES must be told its own samples; a penalty on the clipped part draws it back to the box."""
    outside = jnp.mean(((points - inside) / bound) ** 2, axis=1)
    spread = jnp.subtract(*jnp.percentile(values, jnp.array([75, 25])))
    return values + spread * outside / jnp.maximum(outside.mean(), 1e-30)


def evosax_de(objective, bound, dim, evals, runs):
    from evosax.algorithms import DifferentialEvolution

    strategy = DifferentialEvolution(population_size=MEMBERS, solution=jnp.zeros(dim))
    params = strategy.default_params

    def one_run(key):
        first_key, init_key, loop_key = jax.random.split(key, 3)
        first = jax.random.uniform(first_key, (MEMBERS, dim), minval=-bound, maxval=bound)
        values = objective(first)

        def generation(carry, key):
            state, best = carry
            ask_key, tell_key = jax.random.split(key)
            points, state = strategy.ask(ask_key, state, params)
            inside = jnp.clip(points, -bound, bound)
            values = objective(inside)
            state, _ = strategy.tell(tell_key, inside, values, state, params)
            return (state, jnp.fmin(best, jnp.nanmin(values))), None

        carry = strategy.init(init_key, first, values, params), values.min()
        return jax.lax.scan(generation, carry, jax.random.split(loop_key, evals // MEMBERS - 1))[0][1]

    compiled = jax.jit(jax.vmap(one_run)).lower(jax.random.split(jax.random.key(0), runs)).compile()
    return lambda seed: np.asarray(compiled(jax.random.split(jax.random.key(seed), runs)))


def scipy_de(objective, bound, dim, evals, runs):
    def one_run(rng):
        return scipy.optimize.differential_evolution(
            lambda columns: np.asarray(objective(columns.T)),
            [(-bound, bound)] * dim,
            init=rng.uniform(-bound, bound, (MEMBERS, dim)),
            maxiter=evals // MEMBERS - 1,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=rng,
        ).fun

    return lambda seed: np.array([one_run(np.random.default_rng([seed, run])) for run in range(runs)])


def evosax_history(name, objective, bound, dim, evals, runs, samples):
    """Each run's best value after each generation, from a uniform start with a step of 0.15 of the width."""
    from evosax import algorithms

    strategy = getattr(algorithms, name)(population_size=samples, solution=jnp.zeros(dim))
    params = strategy.default_params.replace(std_init=0.3 * bound)

    def one_run(key):
        first_key, init_key, loop_key = jax.random.split(key, 3)

        def generation(state, key):
            ask_key, tell_key = jax.random.split(key)
            points, state = strategy.ask(ask_key, state, params)
            inside = jnp.clip(points, -bound, bound)
            values = objective(inside).astype(points.dtype)
            state, _ = strategy.tell(
                tell_key, points, _with_penalty(values, points, inside, bound), state, params
            )
            return state, jnp.nanmin(values)

        state = strategy.init(
            init_key, jax.random.uniform(first_key, (dim,), minval=-bound, maxval=bound), params
        )
        return jax.lax.scan(generation, state, jax.random.split(loop_key, evals // samples))[1]

    solve = jax.jit(one_run)
    return np.fmin.accumulate([solve(key) for key in jax.random.split(jax.random.key(0), runs)], axis=1)
