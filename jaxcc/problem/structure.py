"""Declared structure: an objective written as terms, so that a visit evaluates only those it moves."""

import copy
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arrays import PyTree, as_jax, as_numpy, is_traced
from jaxcc.problem.checks import as_tuple, one_of
from jaxcc.problem.hints import before_reducing
from jaxcc.problem.reductions import REDUCTIONS, Reduction
from jaxcc.problem.uncompilable import X64

T = TypeVar("T")
_HARMLESS_ERROR = 1e-3  # Of rounding an array of data, as a share of its range.


def register_attributes(data: Sequence[str], static: Sequence[str]) -> Callable[[type[T]], type[T]]:
    """Make a class a pytree that JAX rebuilds without the constructor, whose checks need real arrays."""

    def register(cls: type[T]) -> type[T]:
        def flatten(node: T) -> tuple[list[Any], tuple[object, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in data]
            return children, tuple(getattr(node, name) for name in static)

        def unflatten(constants: tuple[object, ...], children: Any) -> T:
            node = object.__new__(cls)
            vars(node).update(zip([*static, *data], [*constants, *children], strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register


def _as_arrays(name: str, values: object) -> tuple[object, ...]:
    def convert(given: object) -> Array:
        array = as_jax(name, given)
        if array.dtype == np.float32 and not is_traced(given):
            _check_survives_rounding(name, np.asarray(as_numpy(given), float), np.asarray(array, float))
        return array

    return jax.tree.map(convert, as_tuple(values), is_leaf=lambda node: isinstance(node, list))


@np.errstate(all="ignore")
def _check_survives_rounding(name: str, given: np.ndarray, rounded: np.ndarray) -> None:
    """Terms keep only the rounded data, so no later call of the user's function could show the loss."""
    given, rounded = given[np.isfinite(given)], rounded[np.isfinite(given)]
    error = abs(given - rounded).max(initial=0)
    if error > 1 and (error == np.inf or error > _HARMLESS_ERROR * np.ptp(given) > 0):
        fault = f"float32 cannot hold the terms' {name}, which runs from {given.min()} to {given.max()}"
        raise ValueError(f"{fault}: rescale it, subtract an offset, or call {X64}")


@register_attributes(data=("variables", "readers", "data", "shared"), static=("fun", "reduce"))
class Terms:
    """A family of terms with one formula, each reading a few variables.

    Args:
        fun: Maps `(x, *data, *shared)` to one number. `x` holds the variables of one term.
        variables: Which variables each term reads. `None`: term i reads the number `x[i]`. Shape `(T,)`:
            term t reads the number `x[variables[t]]`. Shape `(T, k)`: it reads a vector of k.
        data: An array, or a tuple of them, with one row a term. `fun` gets its term's row of each.
        shared: An array, or a tuple of them, that every term gets whole.
        reduce: How the terms combine: `"sum"`, `"product"` or `"max"`.

    Examples:
        >>> pairs = [[0, 1], [1, 2]]
        >>> springs = jaxcc.Terms(lambda x, rest: (x[1] - x[0] - rest) ** 2, pairs, data=np.array([1.0, 2.0]))
        >>> float(jaxcc.Problem(springs, lower=0, upper=9, dim=3)(np.array([0.0, 1.0, 5.0])))
        4.0
    """

    def __init__(
        self,
        fun: Callable[..., Array],
        variables: Any = None,
        *,
        data: object = (),
        shared: object = (),
        reduce: str = "sum",
    ) -> None:
        if not callable(fun):
            raise TypeError(f"Terms needs a function, got {type(fun).__name__}")
        one_of("reduce", reduce, REDUCTIONS)
        self.fun = fun
        self.reduce = reduce
        self.variables: Any = None if variables is None else np.asarray(variables)
        self.data = _as_arrays("data", data)
        self.shared = _as_arrays("shared", shared)
        self.readers: Any = None  # For each variable, the terms that read it. Needs the problem's size.


@register_attributes(data=("terms", "constants"), static=("finish",))
class Structure:
    """An objective made of families of terms. Pass it to `Problem` in place of a function.

    Args:
        *terms: The families.
        finish: Maps the reduced value of each family to the objective. The default adds them.

    Examples:
        >>> squares, largest = jaxcc.Terms(jnp.square), jaxcc.Terms(jnp.abs, reduce="max")
        >>> both = jaxcc.Structure(squares, largest, finish=lambda total, top: jnp.sqrt(total) + top)
        >>> float(jaxcc.Problem(both, lower=-5, upper=5, dim=2)(np.array([3.0, -4.0])))
        9.0
    """

    def __init__(self, *terms: Terms, finish: Callable[..., Array] | None = None) -> None:
        if not terms or not all(isinstance(family, Terms) for family in terms):
            raise TypeError("Structure needs one or more Terms")
        self.terms = terms
        self.finish = _add if finish is None else finish
        self.constants: tuple[Array, ...] = ()  # What `finish` reads, once it is traced.


def _add(*totals: Array) -> Array:
    return functools.reduce(operator.add, totals)


def with_readers(structure: Structure, dim: int) -> Structure:
    """Check a structure against the problem's size, and index its terms by variable."""
    return Structure(*(_terms_with_readers(terms, dim) for terms in structure.terms), finish=structure.finish)


def _terms_with_readers(terms: Terms, dim: int) -> Terms:
    bound = copy.copy(terms)
    count = dim
    if terms.variables is not None:
        variables = np.asarray(terms.variables)
        if variables.dtype.kind not in "iu" or variables.ndim not in (1, 2) or variables.size == 0:
            got = f"{variables.dtype} {variables.shape}"
            raise ValueError(f"variables must be integers of shape (T,) or (T, k), got {got}")
        if variables.min() < 0 or variables.max() >= dim:
            read = f"{variables.min()} to {variables.max()}"
            raise ValueError(f"terms read variables {read}; the problem has 0 to {dim - 1}")
        count = len(variables)
        bound.variables = jnp.asarray(variables, jnp.int32)
        bound.readers = jnp.asarray(_readers(variables.reshape(count, -1), dim), jnp.int32)
    for column in jax.tree.leaves(terms.data):
        if column.shape[:1] != (count,):
            raise ValueError(f"data needs one row for each of the {count} terms, got shape {column.shape}")
    return bound


def _readers(variables: np.ndarray, dim: int) -> np.ndarray:
    """A table whose row v lists the terms that read variable v, padded with the number of terms."""
    count = len(variables)
    pairs = np.unique(variables.astype(np.int64) * count + np.arange(count)[:, None])
    variable, term = np.divmod(pairs, count)
    rank = np.arange(len(pairs)) - np.searchsorted(variable, variable)
    table = np.full((dim, rank.max() + 1), count)
    table[variable, rank] = term
    return table


def count_terms(terms: Terms, dim: int) -> int:
    return dim if terms.variables is None else len(terms.variables)


def reduction_of(terms: Terms) -> Reduction:
    return REDUCTIONS[terms.reduce]


def term_values(terms: Terms, inputs: Array, data: PyTree) -> Array:
    """Values of shape (terms, points), from inputs whose first axis is terms and last is points."""

    def one_value(x: Array, row: PyTree) -> Array:
        value = jnp.asarray(terms.fun(x, *row, *terms.shared), inputs.dtype)
        if value.size != 1:
            raise ValueError(f"a term must return one number, got shape {value.shape}")
        return value.reshape(())

    return jax.vmap(jax.vmap(one_value, in_axes=(-1, None)))(inputs, data)


def every_term(terms: Terms, points: Array) -> Array:
    inputs = points if terms.variables is None else points[terms.variables]
    return before_reducing(term_values(terms, inputs, terms.data))


def finish_totals(structure: Structure, totals: Sequence[Array]) -> Array:
    values = jax.vmap(lambda *each: structure.finish(*each, *structure.constants))(*totals)
    if values.size != totals[0].size:
        raise ValueError(f"finish must return one number, got shape {values.shape[1:]}")
    return values.reshape(-1).astype(totals[0].dtype)


def evaluate_structure(structure: Structure, points: Array) -> Array:
    """The objective at each column of `points`."""
    totals = [reduction_of(terms).along(every_term(terms, points), axis=0) for terms in structure.terms]
    return finish_totals(structure, totals)
