"""The globals and class attributes that an objective reads, carried to processes that import it afresh."""

import contextlib
import dis
import importlib
import pickle
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcc.storage.fingerprint import Fingerprint
from jaxcc.tracing.reach import is_users, names_in, origin_of, reachable

_LOOKUPS = {"getattr", "globals", "vars", "eval"}  # With these, code can read any name.
_MAINS = ("__main__", "__mp_main__")
_ABSENT = object()


class LostVariable(ValueError):
    """A worker cannot have the objective as it stood at the call."""


class Variable(NamedTuple):
    owner: str | bytes  # The name of a module, or a pickled class or function.
    name: str
    value: bytes | None  # Pickled, if it can be.
    digest: str  # If it cannot be.
    identity: int


def pickled(thing: object) -> bytes | None:
    try:
        return pickle.dumps(thing)
    except Exception:  # An object refuses with whatever error it likes.
        return None


def _globals_read(code: types.CodeType) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals_read(constant)


def _places(roots: tuple[object, ...], package: str) -> Iterator[tuple[Any, str, object]]:
    """The owner, name and value of each. A library's are its own, unless it holds the objective."""

    def is_own(thing: object) -> bool:
        return origin_of(thing) == "own" or (
            is_users(thing) and thing.__module__.partition(".")[0] == package
        )

    for thing in reachable(*roots):
        if not (isinstance(thing, type | types.FunctionType) and is_own(thing)):
            continue
        for name, value in list(vars(thing).items()):
            if not (name.startswith(("__", "_abc")) or hasattr(type(value), "__get__")):
                yield thing, name, value
        if isinstance(thing, type):
            continue
        mentioned, seen = set(names_in(thing.__code__)), set()
        waiting = [(thing.__globals__, set(_globals_read(thing.__code__)))]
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
    # multiprocessing gives the main module a copy of the globals that its functions really read.
    functions = (each for each in reachable(call) if isinstance(each, types.FunctionType))
    mains = [each.__globals__ for each in functions if each.__globals__.get("__name__") in _MAINS]
    loaded: dict[int, object] = {}  # Names that share an object still do.
    lost = []
    for owner, name, content, digest, identity in variables:
        try:
            holder = importlib.import_module(owner) if isinstance(owner, str) else pickle.loads(owner)
        except Exception:  # A map with a pickle of its own sends such code whole, with its globals.
            continue
        namespace = mains[0] if owner in _MAINS and mains else vars(holder)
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
        raise LostVariable(
            f"the objective reads {', '.join(lost)}, which cannot be pickled, and which differs in a worker "
            "that imports it afresh. Set it where its module is imported, or make it of plain data and of "
            "functions defined with def"
        )
