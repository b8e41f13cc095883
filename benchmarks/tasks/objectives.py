"""Tasks shaped like users' own. Each maps a seed to (objective, bound, dim, least value); the box is +-bound.

Where the least value is not known, the best that is known stands in for it.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))


def accuracy(seed):
    """Plateaus: a classifier's error rate has no gradient anywhere."""
    rng = np.random.default_rng(12 + seed)
    samples = rng.normal(size=(400, 40))
    labels = (samples @ rng.normal(size=(40, 5))).argmax(1)
    return (lambda w: jnp.mean((samples @ w.reshape(40, 5)).argmax(1) != labels)), 2, 200, 0


def minimax_filter(seed):
    """Kinks: the worst ripple of a low-pass filter."""
    edge = 0.3 + 0.01 * (seed % 7)
    grid = np.pi * np.concatenate([np.linspace(0, edge, 120), np.linspace(edge + 0.04, 1, 240)])
    basis, wanted = np.cos(np.outer(grid, np.arange(100))), grid < (edge + 0.02) * np.pi
    return (lambda taps: jnp.max(jnp.abs(basis @ taps - wanted))), 1, 100, 0


def jitter(seed):
    """Roughness: a solver's tolerance disturbs the fourth digit."""
    optimum = np.random.default_rng(14 + seed).uniform(-3, 3, 200)

    def objective(x):
        smooth = jnp.sum(jnp.cumsum(x - optimum) ** 2 / 200 + (x - optimum) ** 2)
        return smooth * (1 + 1e-3 * jnp.sin(1e9 * jnp.sum(x)))

    return objective, 5, 200, 0


def rounded(seed):
    """Lost digits: a float64 search around a program that works in float32."""
    rng = np.random.default_rng(15 + seed)
    matrix = rng.normal(size=(240, 120)) / 11
    data = matrix @ rng.uniform(-2, 2, 120)
    matrix, data = matrix.astype("float32"), data.astype("float32")
    return (lambda x: jnp.sum((matrix @ x.astype("float32") - data) ** 2)), 5, 120, 0


def controller(seed):
    """The example: a neural network swings up a pendulum."""
    import neural_controller as example

    unravel = ravel_pytree(jax.tree.map(jnp.asarray, example.BLANK))[1]
    return (lambda x: example.cost(unravel(x))), example.BOUND, 200, 0


def cluster_in_a_plane(seed):
    """The example: 100 atoms. The least energy is the lowest that we have seen."""
    import cluster_energy as example

    return (lambda x: example.energy(x.reshape(2, -1).T)), example.BOUND, 200, -293.7


def cluster_in_space(seed):
    """38 Lennard-Jones atoms. The least known energy is from Wales and Doye (1997)."""
    first, second = np.triu_indices(38, 1)

    def energy(x):
        atoms = x.reshape(38, 3)
        closeness = 1 / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** 3
        return 4 * jnp.sum(closeness * (closeness - 1))

    return energy, 2.5, 114, -173.928


def robust_fit(seed):
    """Kinks: least absolute deviations."""
    rng = np.random.default_rng(20 + seed)
    matrix = rng.normal(size=(300, 100))
    data = matrix @ rng.uniform(-2, 2, 100)
    return (lambda x: jnp.mean(jnp.abs(matrix @ x - data))), 5, 100, 0


def mixed_units(seed):
    """Scales: a coupled least-squares fit whose variables' effects span three decades."""
    rng = np.random.default_rng(21 + seed)
    matrix = rng.normal(size=(300, 120)) * rng.permutation(np.geomspace(1, 1e3, 120)) / 100
    optimum = rng.uniform(-3, 3, 120)
    return (lambda x: jnp.sum((matrix @ (x - optimum)) ** 2)), 5, 120, 0


def deblurring(seed):
    """Smooth and ill-conditioned: undo a blur."""
    places = np.arange(200)
    blur = np.exp(-(((places[:, None] - places) / 2) ** 2))
    signal = np.random.default_rng(22 + seed).uniform(-0.8, 0.8, 200)
    return (lambda x: jnp.sum((blur @ (x - signal)) ** 2)), 1, 200, 0


def quantised(seed):
    """Steps: the settings are rounded to a tenth before they are used."""
    rng = np.random.default_rng(23 + seed)
    matrix, optimum = rng.normal(size=(200, 100)) / 10, rng.integers(-30, 30, 100)
    return (lambda x: jnp.sum((matrix @ (jnp.round(10 * x) - optimum)) ** 2)), 5, 100, 0


def small_network(seed):
    """Not convex: fit a network with one hidden layer to another's outputs."""
    rng = np.random.default_rng(24 + seed)
    inputs = rng.normal(size=(100, 9))

    def outputs(weights):
        return jnp.tanh(inputs @ weights[:108].reshape(9, 12) / 3) @ weights[108:]

    wanted = np.asarray(outputs(rng.uniform(-1, 1, 120)))
    return (lambda weights: jnp.mean((outputs(weights) - wanted) ** 2)), 2, 120, 0


def resonances(seed):
    """Many minima: each variable tunes a resonator, with weak coupling between neighbours."""
    optimum = np.random.default_rng(25 + seed).uniform(-4, 4, 200)

    def objective(x):
        detuning = x - optimum
        return jnp.sum(detuning**2 + 8 * jnp.sin(2 * detuning) ** 2) + 0.2 * jnp.sum(jnp.diff(detuning) ** 2)

    return objective, 5, 200, 0


TASKS = {
    task.__name__: task
    for task in (
        accuracy,
        minimax_filter,
        jitter,
        rounded,
        controller,
        cluster_in_a_plane,
        cluster_in_space,
        robust_fit,
        mixed_units,
        deblurring,
        quantised,
        small_network,
        resonances,
    )
}
