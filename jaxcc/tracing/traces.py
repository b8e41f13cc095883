"""From a user's function to its program and its data.

A function's identity says nothing of what it computes: an attribute, a global or a closure may have changed
since the last call. So it is traced at every call, and compiled code is found by what the trace holds.
"""

import collections
import contextlib
import dataclasses
import weakref
from collections.abc import Callable

import jax
from jax import Array

from jaxcc.compiling.jaxprs import opened
from jaxcc.problem.arrays import Function, Vector, as_jax
from jaxcc.problem.numerics import full_precision
from jaxcc.tracing.fresh import fresh_jaxpr, may_be_narrowed, refresh_narrowed_copies
from jaxcc.tracing.generators import frozen_draws, generators_in, states_of
from jaxcc.tracing.program import Program, array_digest, program_of, same_arrays, size_class

_draw_nothing = collections.deque[str](maxlen=512)  # The digests of programs that have passed that check.


def trace(
    fun: Callable[..., Array], *shapes: object, owner: object, twice: bool, gradient: bool
) -> tuple[Program, list[Array]]:
    """The program of `fun` as it stands now, and the arrays that it read from elsewhere.

    Args:
        fun: Returns one array.
        *shapes: Of its arguments.
        owner: The user's function behind it.
        twice: Trace it again, to see that it draws nothing. Otherwise only a program that is new is.
        gradient: Whether the program will be differentiated in its first argument.
    """
    with full_precision():
        program, read = _traced(fun, shapes)
        if any(map(may_be_narrowed, (*read, *program.arrays))) and refresh_narrowed_copies(fun):
            program, read = _traced(fun, shapes)
        is_new = program.digest not in _draw_nothing
        if twice or is_new:
            _check_draws_nothing(fun, shapes, program, read)
        if is_new:
            _draw_nothing.append(program.digest)
        constants = [as_jax("an array that the objective reads", array) for array in read]
        program = dataclasses.replace(program, data_size=size_class([*read, *program.arrays]))
        if gradient and program.has_rules:
            program = dataclasses.replace(program, rules=_digest_of_gradient(fun, shapes))
    with contextlib.suppress(TypeError):  # Not everything has weak references.
        program = dataclasses.replace(program, owner=weakref.ref(getattr(owner, "__self__", owner)))
    return program, constants


def _traced(fun: Function, shapes: tuple[object, ...]) -> tuple[Program, list[Vector]]:
    traced = fresh_jaxpr(fun, *shapes)
    return program_of(opened(traced)), traced.consts


def _check_draws_nothing(
    fun: Function, shapes: tuple[object, ...], first: Program, read: list[Vector]
) -> None:
    """Two traces may happen to draw alike, as in a choice of two cases. A generator shows every draw."""
    generators = generators_in(fun)
    before = states_of(generators)
    second, read_again = _traced(fun, shapes)
    is_same = second.digest == first.digest and same_arrays(read, read_again)
    if not is_same or states_of(generators) != before:
        raise frozen_draws()


def _digest_of_gradient(fun: Callable[..., Array], shapes: tuple[object, ...]) -> str:
    program, read = _traced(jax.grad(lambda *arguments: fun(*arguments).sum()), shapes)
    return program.digest + "".join(map(array_digest, read))
