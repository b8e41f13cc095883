"""Other optimisers behind one interface: prepare(objective, bound, dim, evals, runs) gives solve(seed).

`solve` returns each run's best value. Objectives map rows of points to values.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

MEMBERS = 50


def _evosax(make, from_population, objective, bound, dim, evals, runs):
    strategy = make(population_size=MEMBERS, solution=jnp.zeros(dim))
    params = strategy.default_params
    if not from_population:
        params = params.replace(std_init=0.6 * bound)  # 0.3 of the width, as CMA-ES's authors advise.

    def one_run(key):
        first_key, init_key, loop_key = jax.random.split(key, 3)
        first = jax.random.uniform(first_key, (MEMBERS, dim), minval=-bound, maxval=bound)
        values = objective(first)
        start = (first, values) if from_population else (first[jnp.argmin(values)],)

        def generation(carry, key):
            state, best = carry
            ask_key, tell_key = jax.random.split(key)
            points, state = strategy.ask(ask_key, state, params)
            inside = jnp.clip(points, -bound, bound)
            values = objective(inside)
            if from_population:
                state, _ = strategy.tell(tell_key, inside, values, state, params)
            else:
                # CMA-ES must be told its own samples; a penalty on the clipped part draws it back to the box.
                outside = jnp.mean(((points - inside) / bound) ** 2, axis=1)
                spread = jnp.subtract(*jnp.percentile(values, jnp.array([75, 25])))
                penalty = spread * outside / jnp.maximum(outside.mean(), 1e-30)
                state, _ = strategy.tell(tell_key, points, values + penalty, state, params)
            return (state, jnp.fmin(best, jnp.nanmin(values))), None

        carry = strategy.init(init_key, *start, params), values.min()
        return jax.lax.scan(generation, carry, jax.random.split(loop_key, evals // MEMBERS - 1))[0][1]

    compiled = jax.jit(jax.vmap(one_run)).lower(jax.random.split(jax.random.key(0), runs)).compile()
    return lambda seed: np.asarray(compiled(jax.random.split(jax.random.key(seed), runs)))


def evosax_de(*task):
    from evosax.algorithms import DifferentialEvolution

    return _evosax(DifferentialEvolution, True, *task)


def evosax_sep_cma(*task):
    from evosax.algorithms import Sep_CMA_ES

    return _evosax(Sep_CMA_ES, False, *task)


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


def _sansde_trials(rng, x, best, bound):
    """One generation with no learning, which is all that a DECC-ML visit gets."""
    a, b, c, d = (x[np.roll(order, shift)] for order in [rng.permutation(MEMBERS)] for shift in range(4))
    each = (MEMBERS, 1)
    scale = abs(np.where(rng.random(each) < 0.5, rng.normal(0.5, 0.3, each), rng.standard_cauchy(each)))
    mutant = np.where(rng.random(each) < 0.5, x + scale * (best - x + a - b + c - d), c + scale * (a - b))
    excess = (abs(mutant) - bound) % (2 * bound)
    mutant = np.where(abs(mutant) > bound, np.sign(mutant) * (bound - excess), mutant)
    crossed = rng.random(x.shape) < rng.normal(0.5, 0.1, each)
    crossed[np.arange(MEMBERS), rng.integers(x.shape[1], size=MEMBERS)] |= ~crossed.any(axis=1)
    return np.where(crossed, mutant, x)


def numpy_decc_ml(objective, bound, dim, evals, runs):
    """DECC-ML as one would first write it. Its budget counts trials, and it evaluates whole points."""

    def one_run(rng):
        population = rng.uniform(-bound, bound, (MEMBERS, dim))
        context, best, before, trials = population[0], np.inf, -np.inf, 0

        def score(group, columns):
            nonlocal context, best
            points = np.tile(context, (MEMBERS, 1))
            points[:, group] = columns
            values = objective(points)
            if values.min() < best:
                context, best = points[values.argmin()], values.min()
            return values

        while trials < evals:
            score(slice(None), population)
            if not best < before:
                size = rng.choice([5, 10, 25, 50, 100])
            before = best
            for group in np.split(rng.permutation(dim), range(size, dim, size))[
                : (evals - trials) // MEMBERS
            ]:
                parents = population[:, group]
                values = score(group, parents)
                children = _sansde_trials(rng, parents, parents[values.argmin()], bound)
                population[:, group] = np.where(
                    (score(group, children) <= values)[:, None], children, parents
                )
                trials += MEMBERS
        return best

    return lambda seed: np.array([one_run(np.random.default_rng([seed, run])) for run in range(runs)])
