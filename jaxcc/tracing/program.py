"""A traced function apart from its data, known by a digest of all that it computes."""

import dataclasses
import hashlib
import math
import sys
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcc.compiling.jaxprs import opened, without_key
from jaxcc.problem.arrays import Vector

_LARGE = 2**12  # Data beyond this has lost half its digits in float32.
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")  # The primitives that hold a user's.


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """What a function computes. Call it with the function's arguments, and then the trace's constants."""

    jaxpr: core.Jaxpr
    digest: str  # The same in every process with this version of JAX.
    callbacks: tuple[object, ...]  # Python objects that it calls as it runs, which no digest can cover.
    has_rules: bool  # For derivatives. Only the digest of a gradient covers them.
    arrays: tuple[Vector, ...]  # Those that inner functions hold. Their owner may change them in place.
    rules: str = ""  # That digest, where the program is differentiated.
    data_size: int = 0  # The `size_class` of the arrays that it read. It is no part of what it computes.
    owner: weakref.ref[object] | None = None  # The user's function.

    def __call__(self, *arguments: Any) -> jax.Array:
        leaves = jax.tree.leaves(arguments)
        count = len(self.jaxpr.invars)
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
            return self.callbacks == other.callbacks and same_arrays(self.arrays, other.arrays)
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

        def named(atoms: Sequence[core.Var | core.Literal]) -> list[str]:
            return [f"{name_of(atom)}:{atom.aval}" for atom in atoms]

        yield f"{named(jaxpr.constvars)}{named(jaxpr.invars)}"
        for equation in jaxpr.eqns:
            name, settings = equation.primitive.name, equation.params
            if name in _DERIVATIVE_RULES:
                self.has_rules = True
                settings = {"call": settings["call_jaxpr"]}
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


def program_of(jaxpr: core.Jaxpr) -> Program:
    reader = _Reader()
    digest = reader.digest(jaxpr)
    return Program(
        jaxpr=jaxpr,
        digest=digest,
        callbacks=tuple(reader.callbacks),
        has_rules=reader.has_rules,
        arrays=tuple(reader.arrays),
    )


def size_class(arrays: Iterable[object]) -> int:
    """0 unless NumPy's floats among them are large. It then rises by one for each factor of 16."""
    floats = (each for each in arrays if isinstance(each, np.ndarray | np.floating | float))
    sizes = (np.abs(np.asarray(each)) for each in floats if np.result_type(each).kind == "f")
    largest = max((float(np.fmax.reduce(each, axis=None, initial=0)) for each in sizes), default=0)
    return 0 if largest <= _LARGE else math.ceil(math.log(min(largest, sys.float_info.max), 16))


def same_arrays(first: Sequence[object], second: Sequence[object]) -> bool:
    return all(a is b or array_digest(a) == array_digest(b) for a, b in zip(first, second, strict=True))
