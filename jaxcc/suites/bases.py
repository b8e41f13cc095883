"""The formulas that the suites share, written so that none loses digits near its optimum."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.numerics import versine
from jaxcc.problem.structure import Terms

TITLES = {
    "elliptic": "elliptic",
    "rastrigin": "Rastrigin",
    "ackley": "Ackley",
    "schwefel": "Schwefel 1.2",
    "rosenbrock": "Rosenbrock",
}


def rastrigin(z: Array) -> Array:
    """One term."""
    return z * z + 10 * versine(z)


def ackley(mean_square: Array, mean_versine: Array) -> Array:
    """From the means of z^2 and of 1 - cos(2 pi z)."""
    return -20 * jnp.expm1(-0.2 * jnp.sqrt(mean_square)) - math.e * jnp.expm1(-mean_versine)


def rosenbrock(offset: Array, next_offset: Array) -> Array:
    """One term, from the distances of two neighbours to the optimum, z - 1."""
    return 100 * (offset * (offset + 2) - next_offset) ** 2 + offset * offset


def elliptic_weights(length: int) -> np.ndarray:
    return 1e6 ** np.linspace(0, 1, length)


def _rosenbrock_pair(x: Array, optimum: Array, weight: Array) -> Array:
    return weight * rosenbrock(x[0] - optimum[0], x[1] - optimum[1])


def rosenbrock_terms(chains: np.ndarray, optimum: np.ndarray, weight: float = 1.0) -> Terms:
    """Rosenbrock along each row of `chains`."""
    pairs = np.stack([chains[:, :-1].ravel(), chains[:, 1:].ravel()], axis=1)
    return Terms(_rosenbrock_pair, pairs, data=optimum[pairs], shared=np.float64(weight))


def benchmark_name(suite: str, number: int, instance: int = 0) -> str:
    return f"{suite}:f{number}" + (f":i{instance}" if instance else "")
