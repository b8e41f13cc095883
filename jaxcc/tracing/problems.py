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
from jaxcc.problem.arguments import check_nothing_wrapped, data_of
from jaxcc.problem.arrays import Function, PyTree, Vector, is_traced
from jaxcc.problem.caller import Caller
from jaxcc.problem.constraint_values import function_values, host_values, traced_values
from jaxcc.problem.description import Description
from jaxcc.problem.packing import in_form
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.problem import (
    Problem,
    check_dtype_holds,
    description_of,
    is_benchmark,
    parts_of,
    with_residuals,
)
from jaxcc.problem.residuals import UNCOUNTED, as_residuals, sum_of_squares
from jaxcc.problem.returned import one_number
from jaxcc.problem.structure import Structure, Terms, evaluate_structure
from jaxcc.tracing.direct import Sample, Samples, check_by_calls
from jaxcc.tracing.fresh import fresh_jaxpr
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.program import Program
from jaxcc.tracing.samples import sample_points, samples_of
from jaxcc.tracing.slopes import values_and_slopes
from jaxcc.tracing.traces import trace

_SAMPLE_TOTALS = (0.7, 30)  # Of each family of terms, at which a structure's `finish` is checked.
_Trace = Callable[..., tuple[Program, list[Array]]]  # `trace`, with its settings given.


def with_residuals_counted(problem: Problem) -> Problem:
    """By a trace, which evaluates nothing."""
    description = description_of(problem)
    if description.traits.residuals != UNCOUNTED:
        return problem
    fun, arguments = parts_of(problem)
    assert callable(fun)

    def residuals_at(x: Array, data: list[Array]) -> Array:
        key = jax.random.key(0) if description.traits.noisy else None
        return Caller(description, arguments.with_data(data)).value(fun, x, key).residuals

    check_dtype_holds(problem)
    x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
    traced = fresh_jaxpr(residuals_at, x, data_of(arguments, problem.dtype))
    return with_residuals(problem, traced.out_avals[0].size)


def objective_of(problem: Problem, *, twice: bool = True, gradient: bool = False) -> Objective:
    """The keywords are those of `trace`. It raises `Uncompilable` unless the objective is the user's own."""
    check_dtype_holds(problem)
    traced: _Trace = functools.partial(trace, twice=twice, gradient=gradient)
    given, arguments = parts_of(problem)
    description = description_of(problem)
    fun = functools.partial(_at_one_point, given) if isinstance(given, Structure) else given
    data = data_of(arguments, problem.dtype)
    words = np.zeros(2, np.uint32) if description.traits.noisy else None  # Of a key.

    def value(x: Any, words: Array | None, data: list[Array]) -> Vector | float:
        caller = Caller(description, arguments.with_data(data))
        key = None if words is None else key_from(words)
        return (_values_on_host if isinstance(x, np.ndarray) else _traced_values)(caller, fun, x, key)

    def with_slopes(x: Array, words: None, data: list[Array]) -> Array:
        caller = Caller(description, arguments.with_data(data))
        return values_and_slopes(caller, fun, kept_within(description.polytope, x))

    def objective(function: Function, samples: Samples | None) -> Objective:
        x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
        program, constants = traced(function, x, words, data, owner=fun)
        check_nothing_wrapped(arguments, constants)
        if samples is not None:
            check_by_calls(function, program, constants, samples, fun, description.traits.residuals)
        shares_key = description.traits.shares_key
        return Objective(program=program, data=(data, constants), structure=None, shares_key=shares_key)

    # Constraints read whole points, so with them structure saves nothing.
    if isinstance(given, Structure) and not description.constraints:
        # A benchmark's functions are ours, and never change.
        structure = given if is_benchmark(problem) else _traced_structure(given, description, traced)
        plain = Objective(program=None, data=None, structure=structure)
    else:
        plain = objective(value, samples_of(problem, arguments, words))
    sloped = objective(with_slopes, None) if description.traits.has_jac else None
    return dataclasses.replace(plain, sloped=sloped)


def _at_one_point(structure: Structure, x: Array) -> Array:
    return evaluate_structure(structure, jnp.asarray(x)[:, None])[0]


def _traced_values(caller: Caller, fun: Function, x: Array, key: Array | None) -> Array:
    """The objective's value, and then those of any constraints, and any residuals."""
    description = caller.description
    x = kept_within(description.polytope, x)
    value, given, _, residuals = caller.value(fun, x, key)
    if description.constraints:
        value = jnp.append(value, traced_values(description.constraints, x, description.packing, given))
    return value if residuals is None else jnp.append(value, residuals)


def _values_on_host(caller: Caller, fun: Function, x: np.ndarray, key: Array | None) -> np.ndarray | float:
    """The same as plain Python would get them, apart from residuals. Their sum stands for them."""
    description = caller.description
    constraints, packing = description.constraints, description.packing
    x = kept_within(description.polytope, x, np)
    keys = () if key is None else (key,)
    value, given, *_ = description.split(fun(in_form(packing, x.copy()), *keys, *caller.arguments.given()))
    if description.traits.residuals:
        value = sum_of_squares(as_residuals(value))
    if not constraints:
        return one_number(value)
    rows = host_values(constraints, x[None], [function_values(constraints, x, packing, given)])
    return np.append(one_number(value), rows)


def _traced_structure(structure: Structure, description: Description, traced: _Trace) -> Structure:
    """With a program in place of each of the user's functions."""
    totals = [(description.dtype.type(total),) * len(structure.terms) for total in _SAMPLE_TOTALS]
    finish, constants = traced(structure.finish, *totals[0], owner=structure.finish)
    check_by_calls(structure.finish, finish, constants, Samples(lambda _: totals), structure.finish)
    made = Structure(*(_traced_terms(terms, description, traced) for terms in structure.terms), finish=finish)
    made.constants = tuple(constants)
    return made


def _traced_terms(terms: Terms, description: Description, traced: _Trace) -> Terms:
    def value(x: Array, row: PyTree, shared: PyTree) -> Array:
        return jnp.asarray(terms.fun(x, *row, *shared), description.dtype)

    def samples_of_first(count: int) -> list[Sample]:
        if is_traced(terms, description):
            return []
        row = jax.tree.map(lambda column: np.asarray(column)[0], terms.data)
        variables = 0 if terms.variables is None else np.asarray(terms.variables)[0]
        return [(point[variables], row, terms.shared) for point in sample_points(description, count)]

    x = jax.ShapeDtypeStruct(() if terms.variables is None else terms.variables.shape[1:], description.dtype)
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), terms.data)
    program, constants = traced(value, x, row, terms.shared, owner=terms.fun)
    check_by_calls(value, program, constants, Samples(samples_of_first), terms.fun)
    made = copy.copy(terms)
    made.fun = program
    made.shared = (*terms.shared, constants)
    return made
