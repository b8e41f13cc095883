"""The formulas that the suites share, written so that none loses digits near its optimum."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.numerics import versine
from jaxcc.problem.structure import Terms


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


def shifted_square(x: Array, shift: Array) -> Array:
    return (x - shift) ** 2


def weighted_square(x: Array, shift: Array, weight: Array) -> Array:
    return weight * (x - shift) ** 2


def shifted_rastrigin(x: Array, shift: Array) -> Array:
    return rastrigin(x - shift)


def _weighted_versine(x: Array, shift: Array, weight: Array) -> Array:
    return weight * versine(x - shift)


def ackley_terms(variables: np.ndarray | None, shift: np.ndarray) -> tuple[Terms, Terms]:
    """The two means that `ackley` takes."""
    share = np.float64(1 / len(shift))
    return (
        Terms(weighted_square, variables, data=shift, shared=share),
        Terms(_weighted_versine, variables, data=shift, shared=share),
    )


def _rosenbrock_pair(x: Array, optimum: Array) -> Array:
    return rosenbrock(x[0] - optimum[0], x[1] - optimum[1])


def rosenbrock_terms(chains: np.ndarray, optimum: np.ndarray) -> Terms:
    """Rosenbrock along each row of `chains`."""
    pairs = np.stack([chains[:, :-1].ravel(), chains[:, 1:].ravel()], axis=1)
    return Terms(_rosenbrock_pair, pairs, data=optimum[pairs])


def benchmark_name(suite: str, number: int, instance: int = 0) -> str:
    return f"{suite}:f{number}" + (f":i{instance}" if instance else "")
