"""Functions built from rotated blocks and a separable rest, as in CEC 2010 and 2013."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.numerics import before_reducing, times, versine
from jaxcc.problem.structure import Structure, Terms
from jaxcc.suites import bases
from jaxcc.suites.transforms import distort

BOUNDS = {"rastrigin": 5.0, "ackley": 32.0}  # 100 for the other bases.
_PREFIX_RUN = 25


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

    def _prepare(self, z: Array, place: Array) -> Array:
        return distort(self.name, z, place) if self.distorted else z

    def of_vector(self, z: Array) -> Array:
        z = self._prepare(z, jnp.asarray(np.linspace(0, 1, len(z)), z.dtype))
        match self.name:
            case "elliptic":
                return _sum(bases.elliptic_weights(len(z)).astype(z.dtype) * z * z)
            case "rastrigin":
                return _sum(bases.rastrigin(z))
            case "ackley":
                return bases.ackley(_sum(z * z) / len(z), _sum(versine(z)) / len(z))
            case _:
                return _squared_prefix_sums(z)

    def of_entry(self, x: Array, shift: Array, place: Array, weight: Array, formula: str) -> Array:
        z = self._prepare(x - shift, place)
        return weight * {"square": jnp.square, "rastrigin": bases.rastrigin, "versine": versine}[formula](z)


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
        return self.base.of_entry(x, shift, place, weight, self.formula)


def block_terms(
    base: Base, variables: np.ndarray, shifts: np.ndarray, weights: np.ndarray, rotation: np.ndarray | None
) -> Terms:
    """Blocks of one size, one a row. Each is a row vector times `rotation`."""
    return Terms(
        _BlockTerm(base), variables, data=(shifts, weights), shared=() if rotation is None else rotation
    )


def _with_ackley_rest(*totals: Array) -> Array:
    return sum(totals[:-2], bases.ackley(*totals[-2:]))


def assemble(blocks: Sequence[Terms], base: Base, rest: np.ndarray, shift: np.ndarray) -> Structure:
    """The sum of the blocks and of `base`, unrotated, on the variables in `rest`."""
    if len(rest) == 0:
        return Structure(*blocks)

    def entries(formula: str, weights: np.ndarray) -> Terms:
        data = (shift[rest], np.linspace(0, 1, len(rest)), weights)
        return Terms(_EntryTerm(base, formula), rest if blocks else None, data=data)

    ones = np.ones(len(rest))
    match base.name:
        case "ackley":
            means = entries("square", ones / len(rest)), entries("versine", ones / len(rest))
            return Structure(*blocks, *means, finish=_with_ackley_rest)
        case "rastrigin":
            return Structure(*blocks, entries("rastrigin", ones))
        case "elliptic":
            return Structure(*blocks, entries("square", bases.elliptic_weights(len(rest))))
        case _:
            return Structure(*blocks, entries("square", ones))
