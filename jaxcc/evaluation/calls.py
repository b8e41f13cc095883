"""One call of a Python objective, in a form that acts in another process as it would in the user's."""

import contextlib
import dataclasses
import dis
import gc
import os
import platform
import random
import types
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.evaluation.variables import Variable, pickled, set_variables
from jaxcc.problem.arrays import one_number
from jaxcc.problem.constraint_values import function_values, split_answer
from jaxcc.problem.constraints import Constraints
from jaxcc.problem.packing import Packing, in_form
from jaxcc.problem.slopes import as_slopes, value_and_gradient
from jaxcc.tracing.reach import is_users, reachable

_CONSTANT = (tuple, frozenset, type, np.generic, np.dtype, jax.Array, property, staticmethod, classmethod)
_last_search: list[str] = []  # In a worker: the search for which its generators were last seeded.


class Answer(NamedTuple):
    value: float
    given: Any  # The constraints' values that the objective returned.
    constraint_values: np.ndarray | None  # None if the constraints have yet to be called.
    slopes: np.ndarray | None = None  # Its gradient, and then those of any constraints, as rows.


@dataclasses.dataclass(frozen=True)
class Call:
    """The objective at a vector. Any constraints follow at once, since they may read what it has stored."""

    fun: Callable[..., object]
    args: tuple[object, ...]
    packing: Packing | None
    constraints: Constraints = ()
    given_rows: int = 0
    jac: Any = None

    def __call__(self, x: np.ndarray) -> float | Answer:
        """A point that needs its gradient comes as a matrix of one row, which any map can pass on."""
        wants_slopes, x = x.ndim > 1, x[0] if x.ndim > 1 else x
        own = x.copy() if self.constraints or wants_slopes else x  # The objective may change it.
        returned, slopes = self.returned(own, x if wants_slopes else None)
        value, given = split_answer(returned, self.given_rows)
        if self.constraints:
            return Answer(
                one_number(value), None, function_values(self.constraints, x, self.packing, given), slopes
            )
        return (
            Answer(one_number(value), given, None, slopes)
            if self.given_rows or wants_slopes
            else one_number(value)
        )

    def returned(self, x: np.ndarray, again: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        """By the objective. With a copy of `x`, the gradient comes too."""
        returned, gradient = self.fun(in_form(self.packing, x), *self.args), None
        if self.jac is True:
            returned, gradient = value_and_gradient(returned)
        if again is None:
            return returned, None
        gradient = gradient if self.jac is True else self.jac(in_form(self.packing, again.copy()), *self.args)
        return returned, np.array(as_slopes("jac", gradient, self.packing, x.shape), float)


def shares_state(call: Call) -> bool:
    """Whether the constraints can read anything that the objective may change."""

    def changeable(thing: object) -> object:
        if isinstance(thing, types.FunctionType):
            names = (each.opname for each in dis.get_instructions(thing))
            return thing.__globals__ if is_users(thing) and "STORE_GLOBAL" in names else None
        is_code = callable(thing) and not is_users(type(thing))
        return None if is_code or isinstance(thing, _CONSTANT) else thing

    changed = {id(changeable(thing)) for thing in reachable(call.fun, call.args)} - {id(None)}
    return any(
        id(getattr(thing, "__globals__", thing)) in changed
        for thing in reachable(*(c.rule for c in call.constraints))
    )


def _is_generator(thing: object) -> bool:
    kind = type(thing)
    is_torch = kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    return is_torch or issubclass(kind, np.random.BitGenerator | np.random.RandomState | random.Random)


def _seed_afresh(generators: Iterable[Any]) -> None:
    for generator in generators:
        # Some have no state to set. One that fails here is no worse off than it was.
        with contextlib.suppress(Exception):
            if isinstance(generator, np.random.BitGenerator):
                generator.state = type(generator)().state
            else:
                generator.seed()


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


@dataclasses.dataclass(frozen=True)
class Remote:
    """A call that keeps the user's precision wherever it runs, and whose copies draw different numbers."""

    call: Call
    x64: bool
    noisy: bool
    generators: tuple[object, ...]  # Those that are copied with the call.
    variables: tuple[Variable, ...]
    home: tuple[str, int] = dataclasses.field(default_factory=_process)
    search: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, call: Call, x64: bool, noisy: bool, variables: tuple[Variable, ...]) -> "Remote":
        # Without noise, a generator deeper down may be there to make the same data in every process.
        given = [each for each in call.args if _is_generator(each) or isinstance(each, np.random.Generator)]
        found = reachable(call.fun, call.args) if noisy else reachable(*given)
        return cls(
            call,
            x64,
            noisy,
            tuple(each for each in found if _is_generator(each) and pickled(each)),
            variables,
        )

    def __call__(self, x: np.ndarray) -> float | Answer:
        if _last_search != [self.search] and self.home != _process():
            with jax.enable_x64(self.x64):
                set_variables(self.variables, self.call)
            # Every worker seeds a module's generator alike on import, or inherits it by a fork.
            _seed_afresh(filter(_is_generator, gc.get_objects()) if self.noisy else self.generators)
            _last_search[:] = [self.search]
        with jax.enable_x64(self.x64):
            return self.call(x)

    def __reduce__(self) -> tuple[object, ...]:
        # Arguments are unpickled in order, so JAX arrays arrive, and modules load, in the user's mode.
        return _arrive, (_Mode(self.x64), *(getattr(self, field.name) for field in dataclasses.fields(self)))


class _Mode(NamedTuple):
    x64: bool

    def __reduce__(self) -> tuple[object, ...]:
        return _enter_mode, (self.x64,)


def _enter_mode(x64: bool) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    stack.enter_context(jax.enable_x64(x64))
    return stack


def _arrive(mode: contextlib.ExitStack, *fields: Any) -> Remote:
    mode.close()
    copy = Remote(*fields)
    _seed_afresh(copy.generators)
    return copy
