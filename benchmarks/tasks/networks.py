"""Networks with more weights than there are evaluations to spare.

Each maps a seed to (objective, x0, spread). The weights have no bounds, and the least value is taken as 0.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np


def _network(rng, sizes, activation):
    """Returns the outputs as a function of weights and inputs, first weights, and their spread."""
    shapes = list(itertools.pairwise(sizes))
    ends = np.cumsum([rows * columns for rows, columns in shapes])

    def outputs(weights, inputs):
        *hidden, last = map(jnp.reshape, jnp.split(weights, ends[:-1]), shapes)
        for layer in hidden:
            inputs = activation(inputs @ layer)
        return inputs @ last

    spread = 1 / np.sqrt(max(sizes))
    return outputs, spread * rng.normal(size=ends[-1]), spread


def _classifier(rng, samples, labels, hidden, activation):
    outputs, x0, spread = _network(rng, (samples.shape[1], *hidden, 10), activation)
    wanted = np.eye(10)[labels]

    def cross_entropy(weights):
        return -jnp.mean(jnp.sum(wanted * jax.nn.log_softmax(outputs(weights, samples)), axis=1))

    return cross_entropy, x0, spread


def _on_made_up_data(seed, count, inputs, hidden, activation):
    rng = np.random.default_rng(30 + seed)
    samples = rng.normal(size=(count, inputs))
    return _classifier(rng, samples, (samples @ rng.normal(size=(inputs, 10))).argmax(1), hidden, activation)


def relu_network(seed):
    """A classifier with 4736 weights."""
    return _on_made_up_data(seed, 64, 64, [64], jax.nn.relu)


def sign_network(seed):
    """The same with steps for activations, so that its first layer has no gradient."""
    return _on_made_up_data(seed, 64, 64, [64], jnp.sign)


def digits(seed):
    """A classifier with 3552 weights, on 200 of the handwritten digits that come with scikit-learn."""
    from sklearn.datasets import load_digits

    rng, (images, labels) = np.random.default_rng(31 + seed), load_digits(return_X_y=True)
    chosen = rng.permutation(len(labels))[:200]
    return _classifier(rng, images[chosen] / 16, labels[chosen], [48], jnp.tanh)


def deep_regression(seed):
    """Fit 9472 weights in four layers to the outputs of another such network."""
    rng = np.random.default_rng(32 + seed)
    outputs, x0, spread = _network(rng, (16, 64, 64, 64, 4), jnp.tanh)
    samples = rng.normal(size=(32, 16))
    wanted = np.asarray(outputs(2 * spread * rng.normal(size=len(x0)), samples))
    return (lambda weights: jnp.mean((outputs(weights, samples) - wanted) ** 2)), x0, spread


def wide_network(seed):
    """A classifier with 20,480 weights."""
    return _on_made_up_data(seed, 16, 150, [128], jax.nn.relu)


NETWORKS = {
    task.__name__: task for task in (relu_network, sign_network, digits, deep_regression, wide_network)
}
