"""Whole numbers, log scales, spreads and noise: python -m benchmarks.tasks.described"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES

import jaxcc

RUNS = 3


def whole_numbers():
    rng, whole = np.random.default_rng(2), np.arange(200) < 100
    coupling = np.eye(200) + 0.3 * rng.normal(size=(200, 200)) / np.sqrt(200)
    best = np.where(whole, rng.integers(-8, 9, 200), rng.uniform(-8, 8, 200))
    result = jaxcc.minimize(
        lambda x: jnp.sum((coupling @ (x - best)) ** 2),
        -10,
        10,
        200,
        integrality=whole,
        target=1e-16,
        runs=RUNS,
    )
    print(
        f"whole numbers: {(result.x != best)[:, whole].sum()} wrong, errors {result.fun}, nfev {result.nfev}"
    )


def rates():
    best = np.geomspace(1e-8, 1e2, 50)
    result = jaxcc.minimize(
        lambda x: jnp.sum((x / best - 1) ** 2), 1e-9, 1e3, 50, log_scale=True, target=1e-14, runs=RUNS
    )
    print(f"rates: largest relative error {abs(result.x / best - 1).max():.2g}, nfev {result.nfev}")


def noise(evals=200_000):
    centre = np.random.default_rng(2).uniform(-3, 3, 100)

    def true(x):
        return ((x - centre) ** 2).sum(axis=-1)

    result = jaxcc.minimize(
        lambda x, key: true(x) + jax.random.normal(key), -5, 5, 100, noisy=True, max_evals=evals, runs=RUNS
    )
    print(f"noise: true {true(result.x)}, reported {result.fun}, stderr {result.stderr}")

    def sep_cma_es(samples, key):
        strategy = Sep_CMA_ES(population_size=samples, solution=jnp.zeros(100))
        params = strategy.default_params.replace(std_init=2.0)

        def generation(state, key):
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            points, state = strategy.ask(ask_key, state, params)
            values = true(points) + jax.random.normal(noise_key, (samples,))
            return strategy.tell(tell_key, points, values, state, params)[0], None

        first = strategy.init(key, jnp.zeros(100), params)
        return jax.lax.scan(generation, first, jax.random.split(key, evals // samples))[0].mean

    for samples in (17, 50, 200, 500):
        means = [jax.jit(sep_cma_es, static_argnums=0)(samples, jax.random.key(run)) for run in range(RUNS)]
        print(f"  Sep-CMA-ES with {samples} samples: true {true(np.array(means))}")


def time_limit():
    for engine, limit in (("stepwise", 5), ("fused", 40)):
        began = time.monotonic()
        jaxcc.minimize(jnp.std, -5, 5, 100, max_evals=1e12, time_limit=limit, engine=engine)
        print(f"time limit of {limit} s, {engine}: returned after {time.monotonic() - began:.2f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jaxcc.enable_cache()
    for experiment in (whole_numbers, rates, noise, time_limit):
        experiment()
