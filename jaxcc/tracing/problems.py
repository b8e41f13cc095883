"""From a user's problem to its `Objective`, as it stands at the call."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.jaxprs import key_from
from jaxcc.problem.arguments import Arguments, check_nothing_wrapped, data_of
from jaxcc.problem.arrays import Function, PyTree, is_traced, one_number
from jaxcc.problem.constraint_values import function_values, host_values, traced_values
from jaxcc.problem.description import Description
from jaxcc.problem.packing import in_form
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.problem import (
    Caller,
    Problem,
    check_dtype_holds,
    description_of,
    has_default_dtype,
    is_benchmark,
    parts_of,
)
from jaxcc.problem.scales import Scales
from jaxcc.problem.structure import Structure, Terms, evaluate_structure
from jaxcc.tracing.direct import Sample
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.program import Samples, check_by_calls, trace
from jaxcc.tracing.slopes import values_and_slopes

_NEAR = 0.1  # Of the box. One sample lies so near its middle, where values often differ most from the rest.
_LARGE = 2**12  # Data beyond this has lost half its digits in float32.


def objective_of(problem: Problem, *, twice: bool = True, gradient: bool = False) -> Objective:
    """The keywords are those of `trace`. It raises `Uncompilable` unless the objective is the user's own."""
    check_dtype_holds(problem)
    traced = functools.partial(trace, twice=twice, gradient=gradient)
    (given, arguments), description = parts_of(problem), description_of(problem)
    fun = functools.partial(_at_one_point, given) if isinstance(given, Structure) else given
    data = data_of(arguments, problem.dtype)
    words = np.zeros(2, np.uint32) if description.traits.noisy else None

    def value(x: Any, words: Array | None, data: list[Array]) -> Any:
        caller, key = Caller(description, arguments, data), None if words is None else key_from(words)
        return (_values_on_host if isinstance(x, np.ndarray) else _traced_values)(caller, fun, x, key)

    def with_slopes(x: Array, words: None, data: list[Array]) -> Array:
        x = kept_within(description.polytope, x)
        return values_and_slopes(Caller(description, arguments, data), fun, x)

    def objective(function: Callable[..., Array], samples: Samples | None) -> Objective:
        x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
        program, constants = traced(function, x, words, data, owner=fun)
        check_nothing_wrapped(arguments, constants)
        if samples is not None:
            check_by_calls(function, program, constants, samples, fun)
        return Objective(program, (data, constants), None, shares_key=description.traits.shares_key)

    # Constraints read whole points, so with them structure saves nothing.
    if isinstance(given, Structure) and not description.constraints:
        # A benchmark's functions are ours, and never change.
        plain = Objective(None, None, given if is_benchmark(problem) else _frozen(given, description, traced))
    else:
        plain = objective(value, _samples(problem, arguments, words))
    sloped = objective(with_slopes, None) if description.traits.has_jac else None
    return dataclasses.replace(plain, sloped=sloped)


def _at_one_point(structure: Structure, x: Array) -> Array:
    return evaluate_structure(structure, jnp.asarray(x)[:, None])[0]


def _traced_values(caller: Caller, fun: Function, x: Array, key: Array | None) -> Array:
    """The objective's value, and then those of any constraints."""
    description = caller.description
    x = kept_within(description.polytope, x)
    found, others = caller.value(fun, x, key)
    if description.constraints:
        return jnp.append(found, traced_values(description.constraints, x, description.packing, others))
    return found


def _values_on_host(caller: Caller, fun: Function, x: np.ndarray, key: Array | None) -> Any:
    """The same, as plain Python would get them."""
    description, keys = caller.description, () if key is None else (key,)
    constraints, packing = description.constraints, description.packing
    x = kept_within(description.polytope, x, np)
    arguments = jax.tree.unflatten(jax.tree.structure(caller.arguments), caller.data)
    found, others = description.split(fun(in_form(packing, x.copy()), *keys, *arguments.given()))
    if not constraints:
        return one_number(found)
    rows = host_values(constraints, x[None], [function_values(constraints, x, packing, others)])
    return np.append(one_number(found), rows)


def _samples(problem: Problem, arguments: Arguments, words: np.ndarray | None) -> Samples | None:
    """Unless the user asks for float32, the points are in float64, so that any harm of rounding shows."""
    description, leaves = description_of(problem), jax.tree.leaves(arguments)
    if is_traced(description, leaves):
        return None
    dtype = np.float64 if has_default_dtype(problem) else problem.dtype

    def make(count: int) -> list[Sample]:
        return [(x.astype(dtype), words, leaves) for x in _sample_points(description, count)]

    on_host = (np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.Array))
    with np.errstate(all="ignore"):
        has_large_data = any((abs(leaf) > _LARGE).any() for leaf in on_host if leaf.dtype == np.float64)
    box = float(np.min(description.lower)), float(np.max(description.upper))
    return Samples(make, (np.dtype(dtype), box, has_large_data))


def _sample_points(description: Description, count: int) -> np.ndarray:
    """A few points of the box, always the same. The search never sees them."""
    scales = jax.device_get(description.scales or Scales(description.lower, description.upper))
    lower, upper = scales.lower, scales.upper
    if scales.spread is not None:
        lower, upper = lower.clip(scales.x0 - scales.spread), upper.clip(max=scales.x0 + scales.spread)
    shares = np.random.default_rng(0).random((count, len(lower)), lower.dtype)
    shares[0] = 0.5 + _NEAR * (shares[0] - 0.5)
    with np.errstate(all="ignore"):
        points = lower + shares * (upper - lower)
        if scales.logs is not None:
            points = np.where(scales.logs, lower ** (1 - shares) * upper**shares, points).clip(lower, upper)
    return points if scales.whole is None else np.where(scales.whole, points.round(), points)


def _frozen(structure: Structure, description: Description, traced: Callable[..., Any]) -> Structure:
    """With a program in place of each of the user's functions."""
    dtype = description.dtype

    def traced_terms(terms: Terms) -> Terms:
        def value(x: Array, row: PyTree, shared: PyTree) -> Array:
            return jnp.asarray(terms.fun(x, *row, *shared), dtype)

        def make(count: int) -> list[Sample]:
            if is_traced(terms, description):
                return []
            first = jax.tree.map(lambda column: np.asarray(column)[0], terms.data)
            variables = 0 if terms.variables is None else np.asarray(terms.variables)[0]
            return [(point[variables], first, terms.shared) for point in _sample_points(description, count)]

        x = jax.ShapeDtypeStruct(() if terms.variables is None else terms.variables.shape[1:], dtype)
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), terms.data)
        frozen = copy.copy(terms)
        frozen.fun, constants = traced(value, x, row, terms.shared, owner=terms.fun)
        check_by_calls(value, frozen.fun, constants, Samples(make), terms.fun)
        frozen.shared = (*terms.shared, constants)
        return frozen

    totals = [(dtype.type(total),) * len(structure.terms) for total in (0.7, 30)]
    finish, constants = traced(structure.finish, *totals[0], owner=structure.finish)
    check_by_calls(structure.finish, finish, constants, Samples(lambda _: totals), structure.finish)
    frozen = Structure(*map(traced_terms, structure.terms), finish=finish)
    frozen.constants = tuple(constants)
    return frozen
