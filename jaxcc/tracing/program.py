"""Users' functions, traced into a program and its data.

A function's identity says nothing of what it computes: an attribute, a global or a closure may have changed
since the last call. So it is traced at every call, and compiled code is found by what the trace holds.
"""

import collections
import contextlib
import dataclasses
import hashlib
import inspect
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcc.compiling.jaxprs import equations, opened, without_key
from jaxcc.compiling.kept import is_nested
from jaxcc.compiling.mode import Mode
from jaxcc.problem.arrays import Function, Uncompilable, Vector, as_jax, is_traced
from jaxcc.problem.numerics import full_precision
from jaxcc.tracing.direct import Compiled, Sample, check_values, frozen_draws
from jaxcc.tracing.reach import (
    fresh_jaxpr,
    generators_in,
    may_be_narrowed,
    refresh_narrowed_copies,
    states_of,
    tracing_afresh,
)

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_passed = collections.deque[Hashable](maxlen=512)  # The checks that need not be made again.
_SAMPLES, _FEW_SAMPLES = 8, 3  # The second is for a costly program.
_COSTLY = 100_000  # Operations a point.
_UNKNOWN_TRIPS = 100  # Of a while loop.


class Samples(NamedTuple):
    make: Callable[[int], list[Sample]]  # So many, or none if they would be traced.
    summary: Hashable = None  # Of their sizes. With another, rounding may do other harm.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What a function computes. Call it with the function's arguments, and then the trace's constants."""

    jaxpr: core.Jaxpr
    digest: str  # The same in every process with this version of JAX.
    callbacks: tuple[object, ...]  # Python objects that it calls as it runs, which no digest can cover.
    has_rules: bool  # For derivatives. Only the digest of a gradient covers them.
    arrays: tuple[Vector, ...]  # Those that inner functions hold. Their owner may change them in place.
    rules: str = ""  # That digest, where the program is differentiated.
    owner: Any = None  # A weak reference to the user's function.

    def __call__(self, *arguments: Any) -> jax.Array:
        leaves, count = jax.tree.leaves(arguments), len(self.jaxpr.invars)
        return jax.core.eval_jaxpr(self.jaxpr, leaves[count:], *leaves[:count])[0]

    @property
    def holds_users_objects(self) -> bool:
        return bool(self.callbacks) or self.has_rules or any(array.size > 1 for array in self.arrays)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program) or (self.digest, self.rules) != (other.digest, other.rules):
            return False
        try:
            return self.callbacks == other.callbacks and _same_arrays(self.arrays, other.arrays)
        except (TypeError, ValueError):  # A callback that holds arrays may have no usable ==.
            return False


def array_digest(value: object) -> str:
    if isinstance(value, jax.core.Tracer):
        return "traced"
    array = np.asarray(without_key(value))
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return f"{array.dtype}{array.shape}{hashlib.sha256(content.data).hexdigest()}"


class _Reader:
    """Reads all of a trace into a digest. JAX's own printout leaves out arrays, and holds addresses."""

    def __init__(self) -> None:
        self.callbacks: list[object] = []
        self.arrays: list[np.ndarray | jax.Array] = []
        self.has_rules = False
        self._digests: dict[int, str] = {}

    def digest(self, jaxpr: core.Jaxpr) -> str:
        if id(jaxpr) not in self._digests:
            self._digests[id(jaxpr)] = hashlib.sha256("\n".join(self._lines(jaxpr)).encode()).hexdigest()
        return self._digests[id(jaxpr)]

    def _lines(self, jaxpr: core.Jaxpr) -> Iterator[str]:
        numbers: dict[object, int] = {}

        def name_of(atom: object) -> str | int:
            if isinstance(atom, core.Literal):
                return self._text(atom.val)
            return numbers.setdefault(atom, len(numbers))

        def named(atoms: Any) -> list[str]:
            return [f"{name_of(atom)}:{atom.aval}" for atom in atoms]

        yield f"{named(jaxpr.constvars)}{named(jaxpr.invars)}"
        for equation in jaxpr.eqns:
            name, settings = equation.primitive.name, equation.params
            if name in _DERIVATIVE_RULES:
                self.has_rules, settings = True, {"call": settings["call_jaxpr"]}
            # A policy of jax.checkpoint changes no value.
            texts = [f"{key}={self._text(settings[key])}" for key in sorted(settings) if key != "policy"]
            yield f"{name}{texts}{named(equation.invars)}{named(equation.outvars)}"
        yield str(named(jaxpr.outvars))

    def _text(self, value: object) -> str:
        if hasattr(value, "eqns") and hasattr(value, "consts"):
            return self.digest(opened(value)) + self._text(tuple(value.consts))
        if isinstance(value, core.Jaxpr):
            return self.digest(value)
        if isinstance(value, tuple | list):
            return str([self._text(entry) for entry in value])
        if isinstance(value, np.ndarray | jax.Array):
            self.arrays.append(value)
            return array_digest(value)
        is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)  # A mesh is also a decorator.
        if not is_code and " at 0x" not in (text := repr(value)):
            return text
        if isinstance(value, type):
            return value.__name__
        # JAX's own helpers, such as the combiner of a reduction, come with a trace of what they do.
        if not (hasattr(value, "__name__") and str(getattr(value, "__module__", "")).startswith("jax.")):
            self.callbacks.append(value)
        return type(value).__name__


def _read(jaxpr: core.Jaxpr) -> Program:
    reader = _Reader()
    digest = reader.digest(jaxpr)
    return Program(jaxpr, digest, tuple(reader.callbacks), reader.has_rules, tuple(reader.arrays))


def _same_arrays(first: Sequence[object], second: Sequence[object]) -> bool:
    return all(a is b or array_digest(a) == array_digest(b) for a, b in zip(first, second, strict=True))


def _check_draws_nothing(fun: Function, shapes: tuple, program: Program, constants: list) -> None:
    """Two traces may happen to draw alike, as in a choice of two cases. A generator shows every draw."""
    generators = generators_in(fun)
    before, again = states_of(generators), fresh_jaxpr(fun, *shapes)
    is_same = _read(opened(again)).digest == program.digest and _same_arrays(constants, again.consts)
    if not is_same or states_of(generators) != before:
        raise frozen_draws()


def check_by_calls(fun: Function, program: Program, constants: list, samples: Samples, owner: Any) -> None:
    """Compare what `trace` gave with direct calls, unless it has passed before.

    Callbacks may count or cost, so a function that has any is not called.
    """
    key: Any = program.digest, getattr(inspect.unwrap(owner), "__code__", type(owner)), samples.summary
    if key in _passed or program.callbacks or is_traced(constants):
        return
    if listed := samples.make(_FEW_SAMPLES if is_costly(program) else _SAMPLES):
        dtypes = _float_types(program.jaxpr)
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

        def checked(*arguments: object) -> jax.Array:
            return program(*arguments)

        compiled = Compiled(jax.jit(checked), constants, dtypes[0], eps)
        outside_any_trace = jax.ensure_compile_time_eval() if is_nested() else contextlib.nullcontext()
        with outside_any_trace, full_precision(), Mode.unchecked().entered():
            try:
                check_values(fun, compiled, listed)
            except Uncompilable:  # An inner `jit` or `scan` may hold what a global was before.
                with tracing_afresh(fun):
                    check_values(fun, compiled, listed)
        _passed.append(key)


def _float_types(jaxpr: core.Jaxpr) -> list[np.dtype]:
    """That it computes in. The first is that of its point."""
    variables = [jaxpr.invars[0], *(each for equation in equations(jaxpr) for each in equation.outvars)]
    dtypes = (getattr(each.aval, "dtype", bool) for each in variables)
    return [np.dtype(dtype) for dtype in dict.fromkeys(dtypes) if jnp.issubdtype(dtype, jnp.floating)]


def trace(
    fun: Callable[..., jax.Array],
    *shapes: object,
    owner: object,
    twice: bool,
    gradient: bool,
) -> tuple[Program, list[jax.Array]]:
    """The program of `fun` as it stands now, and the arrays that it read from elsewhere.

    Args:
        fun: Returns one array.
        *shapes: Of its arguments.
        owner: The user's function behind it.
        twice: Trace it again, to see that it draws nothing. Otherwise only a program that is new is.
        gradient: Whether the program will be differentiated in its first argument.
    """
    with full_precision():
        traced = fresh_jaxpr(fun, *shapes)
        program = _read(opened(traced))
        if any(map(may_be_narrowed, (*traced.consts, *program.arrays))) and refresh_narrowed_copies(fun):
            traced = fresh_jaxpr(fun, *shapes)
            program = _read(opened(traced))
        if twice or program.digest not in _passed:
            _check_draws_nothing(fun, shapes, program, traced.consts)
            _passed.extend({program.digest} - set(_passed))
        constants = [as_jax("an array that the objective reads", constant) for constant in traced.consts]
        if gradient and program.has_rules:
            slope = fresh_jaxpr(jax.grad(lambda *arguments: fun(*arguments).sum()), *shapes)
            rules = _read(opened(slope)).digest + "".join(map(array_digest, slope.consts))
            program = dataclasses.replace(program, rules=rules)
    with contextlib.suppress(TypeError):  # Not everything has weak references.
        program = dataclasses.replace(program, owner=weakref.ref(getattr(owner, "__self__", owner)))
    return program, constants


def size_of(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def operations(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if inner:
            trips = equation.params["length"] if name == "scan" else _UNKNOWN_TRIPS if name == "while" else 1
            total += trips * sum(map(operations, inner))
        elif name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            shape = getattr(equation.invars[0].aval, "shape", ())
            products = size_of(equation.outvars[0]) * math.prod(shape[axis] for axis in summed)
            total += products / 8  # In vectors.
        else:
            total += sum(map(size_of, equation.outvars))
    return total


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The most numbers that any step of the program makes."""
    return max((size_of(each) for equation in equations(jaxpr) for each in equation.outvars), default=1)


def is_costly(program: Program) -> bool:
    """Whether a batch takes so long that the search's own work is next to nothing beside it."""
    return operations(program.jaxpr) >= _COSTLY
