"""One call of a Python objective, in a form that acts in another process as it would in the user's.

A process that imports it afresh is also sent the globals and class attributes that it reads.
"""

import contextlib
import dataclasses
import dis
import gc
import importlib
import os
import pickle
import platform
import types
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.evaluation.lambdas import MAINS, main_globals
from jaxcc.evaluation.protocol import pickled
from jaxcc.problem.arrays import Function, one_number
from jaxcc.problem.constraint_values import as_slopes, function_values, split_pair, value_and_gradient
from jaxcc.problem.constraints import Constraints
from jaxcc.problem.packing import Packing, in_form
from jaxcc.storage.fingerprint import Fingerprint
from jaxcc.tracing.reach import codes_in, is_generator, is_users, names_in, origin_of, reachable

_last_search: list[str] = []  # In a worker: the search for which its generators were last seeded.
_LOOKUPS = {"getattr", "globals", "vars", "eval"}  # With these, code can read any name.
_ABSENT = object()


class Answer(NamedTuple):
    value: float
    given: Any  # The constraints' values that the objective returned.
    constraint_values: np.ndarray | None  # None if the constraints have yet to be called.
    slopes: np.ndarray | None = None  # Its gradient, and then those of any constraints, as rows.


@dataclasses.dataclass(frozen=True)
class Call:
    """The objective at a vector. Any constraints follow at once, since they may read what it has stored."""

    fun: Function
    args: tuple[object, ...]
    packing: Packing | None
    constraints: Constraints = ()
    given_rows: int = 0
    jac: Any = None

    def __call__(self, x: np.ndarray) -> float | Answer:
        """A point that needs its gradient has a second axis, and a third if its value is known."""
        # So any map can pass it on.
        if x.ndim > 2:
            return Answer(np.nan, None, None, self.gradient(x[0, 0]))
        wants_slopes, x = x.ndim > 1, x[0] if x.ndim > 1 else x
        own = x.copy() if self.constraints or wants_slopes else x  # The objective may change it.
        returned, slopes = self.returned(own, x if wants_slopes else None)
        value, given = split_pair(returned, self.given_rows)
        if self.constraints:
            rows = function_values(self.constraints, x, self.packing, given)
            return Answer(one_number(value), None, rows, slopes)
        is_bare = not (self.given_rows or wants_slopes)
        return one_number(value) if is_bare else Answer(one_number(value), given, None, slopes)

    def returned(self, x: np.ndarray, again: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        """By the objective. With a copy of `x`, the gradient comes too."""
        returned, gradient = self.fun(in_form(self.packing, x), *self.args), None
        if self.jac is True:
            returned, gradient = value_and_gradient(returned)
        if again is None:
            return returned, None
        return returned, self._as_slopes(gradient, x) if self.jac is True else self.gradient(again)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._as_slopes(self.jac(in_form(self.packing, x.copy()), *self.args), x)

    def _as_slopes(self, gradient: object, x: np.ndarray) -> np.ndarray:
        return np.array(as_slopes("jac", gradient, self.packing, x.shape), float)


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


class LostVariable(ValueError):
    """A worker cannot have the objective as it stood at the call."""


class Variable(NamedTuple):
    owner: str | bytes  # The name of a module, or a pickled class or function.
    name: str
    value: bytes | None  # Pickled, if it can be.
    digest: str  # If it cannot be.
    identity: int


def _places(roots: tuple[object, ...], package: str) -> Iterator[tuple[Any, str, object]]:
    """The owner, name and value of each. A library's are its own, unless it holds the objective."""

    def is_own(thing: object) -> bool:
        is_its_package = is_users(thing) and thing.__module__.partition(".")[0] == package
        return origin_of(thing) == "own" or is_its_package

    for thing in reachable(*roots):
        if not (isinstance(thing, type | types.FunctionType) and is_own(thing)):
            continue
        for name, value in list(vars(thing).items()):
            if not (name.startswith(("__", "_abc")) or hasattr(type(value), "__get__")):
                yield thing, name, value
        if isinstance(thing, type):
            continue
        mentioned, seen = set(names_in(thing.__code__)), set()
        steps = (each for code in codes_in(thing.__code__) for each in dis.get_instructions(code))
        waiting = [(thing.__globals__, {each.argval for each in steps if each.opname == "LOAD_GLOBAL"})]
        while waiting:
            namespace, names = waiting.pop()
            for name, value in list(namespace.items()):
                if name not in names and (name.startswith("_") or not mentioned & _LOOKUPS):
                    continue
                if not isinstance(value, types.ModuleType):
                    yield namespace.get("__name__"), name, value
                elif origin_of(value) == "own" and value not in seen:
                    seen.add(value)
                    waiting.append((vars(value), mentioned))


def variables_of(fun: object, *others: object, with_empty: bool) -> tuple[Variable, ...]:
    """As they stand now. A user's own pool may fill those that are empty here, through its initializer."""
    found: dict[tuple[str | bytes, str], Variable] = {}
    package = str(getattr(fun, "__module__", "")).partition(".")[0]
    for holder, name, value in _places((fun, *others), package):
        owner = holder if isinstance(holder, str) else pickled(holder)
        is_empty = value is None or (type(value) in (dict, list) and not value)
        if owner is not None and (owner, name) not in found and (with_empty or not is_empty):
            content = pickled(value)
            # What holds a lock, a file or a pool is each process's own. It is not compared.
            digest = "" if content or (seen := Fingerprint(value)).unread else seen.digest
            found[owner, name] = Variable(owner, name, content, digest, id(value))
    return tuple(found.values())


def set_variables(variables: tuple[Variable, ...], call: object) -> None:
    """In a worker, replace those that differ."""
    main = main_globals(call)
    loaded: dict[int, object] = {}  # Names that share an object still do.
    lost = []
    for owner, name, content, digest, identity in variables:
        try:
            holder = importlib.import_module(owner) if isinstance(owner, str) else pickle.loads(owner)
        except Exception:  # A map with a pickle of its own sends such code whole, with its globals.
            continue
        namespace = main if owner in MAINS and main else vars(holder)
        own = namespace.get(name, _ABSENT)
        if content is None:
            lost += [name] * (bool(digest) and Fingerprint(own).digest != digest)
        elif own is _ABSENT or pickled(own) != content:
            with contextlib.suppress(Exception):  # It then stays as the import made it.
                value = loaded.setdefault(identity, pickle.loads(content))
                setattr(holder, name, value)
                if isinstance(namespace, dict):
                    namespace[name] = value
                continue
            lost.append(name)
    if lost:
        fault = f"the objective reads {', '.join(lost)}, which cannot be pickled, and which differs in a"
        advice = "Set it where its module is imported, or make it of plain data and of functions defined with"
        raise LostVariable(f"{fault} worker that imports it afresh. {advice} def")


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
        given = [each for each in call.args if is_generator(each) or isinstance(each, np.random.Generator)]
        found = reachable(call.fun, call.args) if noisy else reachable(*given)
        return cls(call, x64, noisy, tuple(filter(pickled, filter(is_generator, found))), variables)

    def __call__(self, x: np.ndarray) -> float | Answer:
        if _last_search != [self.search] and self.home != _process():
            with jax.enable_x64(self.x64):
                set_variables(self.variables, self.call)
            # Every worker seeds a module's generator alike on import, or inherits it by a fork.
            _seed_afresh(filter(is_generator, gc.get_objects()) if self.noisy else self.generators)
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
