"""The formulas and the rotated blocks that the suites share. None loses digits near its optimum."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.hints import before_reducing
from jaxcc.problem.numerics import log, sin_pi, times, versine
from jaxcc.problem.structure import Structure, Terms

TITLES = {
    "elliptic": "elliptic",
    "rastrigin": "Rastrigin",
    "ackley": "Ackley",
    "schwefel": "Schwefel 1.2",
    "rosenbrock": "Rosenbrock",
}
# Each variable lies within plus or minus this.
BOUNDS = {"elliptic": 100.0, "rastrigin": 5.0, "ackley": 32.0, "schwefel": 100.0, "rosenbrock": 100.0}
_PREFIX_RUN = 25  # The side of the triangular products that make Schwefel's sums.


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
    return f"{suite}:f{number}:i{instance}" if instance else f"{suite}:f{number}"


def _sine(angle: Array) -> Array:
    turns = angle * (1 / math.pi)
    nearest = jnp.round(turns)
    return (1 - 4 * (nearest / 2 - jnp.floor(nearest / 2))) * sin_pi(turns - nearest)


def distort(base: str, z: Array, place: Array) -> Array:
    """The input of `base`. `place` runs from 0 to 1 over the entries."""
    if base == "sphere":
        return z
    positive = z > 0
    logarithm = log(jnp.where(z == 0, 1, jnp.abs(z)))
    first = jnp.where(positive, 10.0, 5.5).astype(z.dtype)
    second = jnp.where(positive, 7.9, 3.1).astype(z.dtype)
    ripple = 0.049 * (_sine(first * logarithm) + _sine(second * logarithm))
    if base == "elliptic":
        return z * jnp.exp(ripple)
    # The asymmetry is a power, and its base's logarithm is at hand.
    root = jnp.exp((logarithm + ripple) / 2)
    z = z * jnp.exp(ripple + jnp.where(positive, 0.2 * place * root * (logarithm + ripple), 0))
    return z if base == "schwefel" else z * 10 ** (place / 2)


def _squared_prefix_sums(z: Array) -> Array:
    """Schwefel 1.2. Small triangular products are much quicker than one long cumulative sum."""
    length = len(z)
    runs = jnp.pad(z, (0, -length % _PREFIX_RUN)).reshape(-1, _PREFIX_RUN)
    within = times(runs, np.triu(np.ones((_PREFIX_RUN, _PREFIX_RUN), z.dtype)))
    before = times(within[:, -1], np.triu(np.ones((len(runs), len(runs)), z.dtype), 1))
    return _sum((within + before[:, None]).ravel()[:length] ** 2)


def _sum(terms: Array) -> Array:
    return jnp.sum(before_reducing(terms))


@dataclasses.dataclass(frozen=True)
class Base:
    """A base function. CEC 2013 distorts its input, by an amount that depends on each entry's place."""

    name: str
    distorted: bool

    def prepare(self, z: Array, place: Array) -> Array:
        return distort(self.name, z, place) if self.distorted else z

    def of_vector(self, z: Array) -> Array:
        z = self.prepare(z, jnp.asarray(np.linspace(0, 1, len(z)), z.dtype))
        match self.name:
            case "elliptic":
                return _sum(elliptic_weights(len(z)).astype(z.dtype) * z * z)
            case "rastrigin":
                return _sum(rastrigin(z))
            case "ackley":
                return ackley(_sum(z * z) / len(z), _sum(versine(z)) / len(z))
            case _:
                return _squared_prefix_sums(z)


@dataclasses.dataclass(frozen=True)
class _BlockTerm:
    base: Base

    def __call__(self, x: Array, shift: Array, weight: Array, rotation: Array | None = None) -> Array:
        return weight * self.base.of_vector(x - shift if rotation is None else times(x - shift, rotation))


@dataclasses.dataclass(frozen=True)
class _EntryTerm:
    base: Base
    formula: str

    def __call__(self, x: Array, shift: Array, place: Array, weight: Array) -> Array:
        formula = {"square": jnp.square, "rastrigin": rastrigin, "versine": versine}[self.formula]
        return weight * formula(self.base.prepare(x - shift, place))


def block_terms(
    base: Base, variables: np.ndarray, shifts: np.ndarray, weights: np.ndarray, rotation: np.ndarray | None
) -> Terms:
    """Blocks of one size, one a row. Each is a row vector times `rotation`."""
    shared = () if rotation is None else rotation
    return Terms(_BlockTerm(base), variables, data=(shifts, weights), shared=shared)


def _with_ackley_rest(*totals: Array) -> Array:
    *blocks, mean_square, mean_versine = totals
    return sum(blocks, ackley(mean_square, mean_versine))


def assemble(blocks: Sequence[Terms], base: Base, rest: np.ndarray, shift: np.ndarray) -> Structure:
    """The sum of the blocks and of `base`, unrotated, on the variables in `rest`."""
    if len(rest) == 0:
        return Structure(*blocks)

    def entries(formula: str, weights: np.ndarray) -> Terms:
        data = (shift[rest], np.linspace(0, 1, len(rest)), weights)
        return Terms(_EntryTerm(base, formula), rest if blocks else None, data=data)

    ones = np.ones(len(rest))
    if base.name == "ackley":
        means = entries("square", ones / len(rest)), entries("versine", ones / len(rest))
        return Structure(*blocks, *means, finish=_with_ackley_rest)
    weights = elliptic_weights(len(rest)) if base.name == "elliptic" else ones
    return Structure(*blocks, entries("rastrigin" if base.name == "rastrigin" else "square", weights))
