"""A Flax policy learns gymnax's Acrobot from noisy episodes, with no bounds on its weights.

evosax's Sep-CMA-ES gets the same start and the same number of episodes. It needs `pip install ".[examples]"`.
"""

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES

import jaxcc

EPISODES, STEPS, RUNS, SPREAD, SAMPLES = 20_000, 200, 4, 0.5, 50
env, settings = gymnax.make("Acrobot-v1")
policy = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(3)])
start = policy.init(jax.random.key(0), jnp.zeros(6))


def episode_return(weights, key):
    """Each step until the tip is swung up costs 1. The start is random, which makes the return noisy."""

    def step(carry, key):
        seen, state, was_done = carry
        action = jnp.argmax(policy.apply(weights, seen))
        seen, state, reward, done, *_ = env.step(key, state, action, settings)
        return (seen, state, was_done | done), jnp.where(was_done, 0, reward)

    keys = jax.random.split(key, 1 + STEPS)
    return jax.lax.scan(step, (*env.reset(keys[0], settings), False), keys[1:])[1].sum()


def train_with_evosax(key):
    strategy = Sep_CMA_ES(population_size=SAMPLES, solution=start)
    params = strategy.default_params.replace(std_init=SPREAD)

    def generation(state, key):
        ask_key, episode_key, tell_key = jax.random.split(key, 3)
        samples, state = strategy.ask(ask_key, state, params)
        returns = jax.vmap(episode_return)(samples, jax.random.split(episode_key, SAMPLES))
        return strategy.tell(tell_key, samples, -returns, state, params)[0], None

    keys = jax.random.split(key, 1 + EPISODES // SAMPLES)
    return strategy.get_mean(jax.lax.scan(generation, strategy.init(keys[0], start, params), keys[1:])[0])


@jax.vmap
def test_return(weights):
    return jax.vmap(episode_return, (None, 0))(weights, jax.random.split(jax.random.key(1), 2000)).mean()


if __name__ == "__main__":
    result = jaxcc.minimize(
        episode_return, x0=start, spread=SPREAD, noisy=True, maximize=True, max_evals=EPISODES, runs=RUNS
    )
    theirs = jax.jit(jax.vmap(train_with_evosax))(jax.random.split(jax.random.key(2), RUNS))
    with np.printoptions(precision=1):
        print(f"jaxcc reports {result.fun}, with standard errors of {result.stderr}")
        print(f"Mean return of each run's policy on 2000 new episodes, after {EPISODES:,} of training:")
        print(f"  jaxcc:  {test_return(result.x)}")
        print(f"  evosax: {test_return(theirs)}")
