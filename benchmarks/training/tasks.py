"""Policies and classifiers, whose loss is on new episodes or a new minibatch in each round."""

import functools
import gzip
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

MOST_STEPS, EPISODES, TEST_EPISODES, MINIBATCH = 200, 2, 500, 64
FASHION = Path(os.environ.get("FASHION_MNIST_DIR", "/usr/share/datasets/fashion-mnist"))


class Task(NamedTuple):
    start: Callable  # From a key to the first weights.
    loss: Callable  # Of weights and a key.
    held_out: Callable  # The loss on fresh episodes, or on rows that training never saw.
    rounds: int
    width: int
    seeds: int
    steps: tuple  # The three that each peer tries.


def network(inputs, hidden, outputs):
    """One layer of tanh: its first weights, which are scaled by each layer's inputs, and its outputs."""
    sizes = inputs * hidden, hidden, hidden * outputs, outputs
    scales = np.repeat([inputs**-0.5, 0, hidden**-0.5, 0], sizes).astype("float32")

    def apply(weights, seen):
        first, bias, second, last_bias = jnp.split(weights, np.cumsum(sizes)[:-1])
        return jnp.tanh(seen @ first.reshape(inputs, -1) + bias) @ second.reshape(hidden, -1) + last_bias

    return lambda key: scales * jax.random.normal(key, scales.shape), apply


def policy(name):
    import gymnax

    env, settings = gymnax.make(name)
    actions = env.action_space(settings)
    is_discrete, inputs = hasattr(actions, "n"), env.observation_space(settings).shape[0]
    start, apply = network(inputs, 16, actions.n if is_discrete else actions.shape[0])

    def cost(weights, key):
        def step(carry, _):
            seen, state, was_done = carry
            outputs = apply(weights, seen.ravel())
            action = outputs.argmax() if is_discrete else actions.high * jnp.tanh(outputs)
            after, state, reward, done, *_ = env.step_env(key, state, action, settings)
            return (after.reshape(seen.shape), state, was_done | done), jnp.where(was_done, 0, reward)

        length = min(settings.max_steps_in_episode, MOST_STEPS)
        return -jax.lax.scan(step, (*env.reset(key, settings), False), length=length)[1].sum()

    def mean_cost(weights, key, episodes=EPISODES):
        return jax.vmap(cost, (None, 0))(weights, jax.random.split(key, episodes)).mean()

    held_out = functools.partial(mean_cost, key=jax.random.key(2**20), episodes=TEST_EPISODES)
    return Task(start, mean_cost, held_out, 200, 64, 10, (0.1, 0.3, 1.0))


def classifier(train, test, hidden, *settings):
    start, apply = network(train[0].shape[1], hidden, 10)

    def cross_entropy(weights, images, labels):
        return -jnp.mean(jnp.sum(jax.nn.one_hot(labels, 10) * jax.nn.log_softmax(apply(weights, images)), 1))

    def loss(weights, key):
        rows = jax.random.randint(key, (MINIBATCH,), 0, len(train[1]))
        return cross_entropy(weights, *(jnp.asarray(table)[rows] for table in train))

    return Task(start, loss, lambda weights: cross_entropy(weights, *test), *settings)


def digits(width):
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    parts = np.split(np.random.default_rng(0).permutation(len(labels)), [1400])
    train, test = ((images[rows].astype("float32") / 16, labels[rows]) for rows in parts)
    return classifier(train, test, 32, 800, width, 3, (0.02, 0.06, 0.2))


def fashion():
    def read(name, header):
        if not (file := FASHION / f"{name}-ubyte.gz").exists():
            raise SystemExit(
                f"{file} is missing: apt install dataset-fashion-mnist, or set FASHION_MNIST_DIR"
            )
        return np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8, offset=header)

    train, test = (
        (read(f"{part}-images-idx3", 16).reshape(-1, 784) / np.float32(255), read(f"{part}-labels-idx1", 8))
        for part in ("train", "t10k")
    )
    return classifier(train, test, 128, 500, 64, 1, (0.01, 0.03, 0.1))


TASKS = {
    "Pendulum": functools.partial(policy, "Pendulum-v1"),
    "Acrobot": functools.partial(policy, "Acrobot-v1"),
    "MountainCar": functools.partial(policy, "MountainCarContinuous-v0"),
    "Reacher": functools.partial(policy, "Reacher-misc"),
    "digits-16": functools.partial(digits, 16),
    "digits-64": functools.partial(digits, 64),
    "Fashion-MNIST": fashion,
}
