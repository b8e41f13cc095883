"""The globals and class attributes that an objective reads, for a worker that imports it afresh."""

import importlib
import pickle
import types
from collections.abc import Iterator
from typing import NamedTuple

from jaxcc.evaluation.lambdas import MAINS, main_globals
from jaxcc.evaluation.protocol import pickled
from jaxcc.storage.fingerprint import Fingerprint
from jaxcc.tracing.reach import instructions_in, is_users, names_in, origin_of, reachable

_LOOKUPS = {"getattr", "globals", "vars", "eval"}  # With these, code can read any name.
_ABSENT = object()  # Stands for a variable that a worker lacks.


class LostVariable(ValueError):
    """A worker cannot have the objective as it stood at the call."""


class Variable(NamedTuple):
    owner: str | bytes  # The name of a module, or a pickled class or function.
    name: str
    value: bytes | None  # Pickled, if it can be.
    digest: str  # If it cannot be, but can be compared.
    identity: int  # Of its value, in the user's process.


def variables_of(fun: object, *others: object, with_empty: bool) -> tuple[Variable, ...]:
    """As they stand now. A user's own pool may fill those that are empty here, through its initializer."""
    found: dict[tuple[str | bytes, str], Variable] = {}
    package = str(getattr(fun, "__module__", "")).partition(".")[0]
    for holder, name, value in _places((fun, *others), package):
        owner = holder if isinstance(holder, str) else pickled(holder)
        is_empty = value is None or (type(value) in (dict, list) and not value)
        if owner is not None and (owner, name) not in found and (with_empty or not is_empty):
            found[owner, name] = _variable(owner, name, value)
    return tuple(found.values())


def _variable(owner: str | bytes, name: str, value: object) -> Variable:
    content = pickled(value)
    # What holds a lock, a file or a pool is each process's own. It is not compared.
    digest = "" if content or (seen := Fingerprint(value)).unread else seen.digest
    return Variable(owner=owner, name=name, value=content, digest=digest, identity=id(value))


def _places(roots: tuple[object, ...], package: str) -> Iterator[tuple[object, str, object]]:
    """The holder, name and value of each. A library's are its own, unless it holds the objective."""

    def is_own(thing: object) -> bool:
        is_its_package = is_users(thing) and thing.__module__.partition(".")[0] == package
        return origin_of(thing) == "own" or is_its_package

    for thing in reachable(*roots):
        if not (isinstance(thing, type | types.FunctionType) and is_own(thing)):
            continue
        for name, value in list(vars(thing).items()):
            if not (name.startswith(("__", "_abc")) or hasattr(type(value), "__get__")):
                yield thing, name, value
        if isinstance(thing, types.FunctionType):
            yield from _globals_read_by(thing)


def _globals_read_by(function: types.FunctionType) -> Iterator[tuple[object, str, object]]:
    """In its own module, and in those of the user's that it names."""
    mentioned = set(names_in(function.__code__))
    loaded = {each.argval for each in instructions_in(function.__code__) if each.opname == "LOAD_GLOBAL"}
    reads_any = bool(mentioned & _LOOKUPS)
    waiting = [(function.__globals__, loaded)]
    seen = set()
    while waiting:
        namespace, names = waiting.pop()
        for name, value in list(namespace.items()):
            if not (name in names or (reads_any and not name.startswith("_"))):
                continue
            if not isinstance(value, types.ModuleType):
                yield namespace.get("__name__"), name, value
            elif origin_of(value) == "own" and value not in seen:
                seen.add(value)
                waiting.append((vars(value), mentioned))


def set_variables(variables: tuple[Variable, ...], call: object) -> None:
    """In a worker, replace those that differ."""
    main = main_globals(call)
    loaded: dict[int, object] = {}  # Names that share an object still do.
    lost = [each.name for each in variables if not _set_variable(each, main, loaded)]
    if lost:
        raise LostVariable(
            f"the objective reads {', '.join(lost)}, which cannot be pickled, and which differs in a "
            "worker that imports it afresh. Set it where its module is imported, or make it of plain data "
            "and of functions defined with def"
        )


def _set_variable(variable: Variable, main: dict[str, object] | None, loaded: dict[int, object]) -> bool:
    """False if it differs, and cannot be replaced."""
    owner, name, content, digest, identity = variable
    try:
        holder = importlib.import_module(owner) if isinstance(owner, str) else pickle.loads(owner)
    except Exception:  # A map with a pickle of its own sends such code whole, with its globals.
        return True
    namespace = main if owner in MAINS and main else vars(holder)
    own = namespace.get(name, _ABSENT)
    if content is None:
        return not digest or Fingerprint(own).digest == digest
    if own is not _ABSENT and pickled(own) == content:
        return True
    try:
        value = loaded.setdefault(identity, pickle.loads(content))
        setattr(holder, name, value)
    except Exception:
        return False
    if isinstance(namespace, dict):
        namespace[name] = value
    return True
