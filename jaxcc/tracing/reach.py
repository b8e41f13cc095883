"""What a user's function can read, and what it can change."""

import collections
import dis
import gc
import inspect
import itertools
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

# Libraries that hold none of a user's state.
_NUMERICAL = ("jax", "jaxlib", "jaxcc", "numpy", "scipy", "pandas", "torch", "builtins")
_STANDARD = sysconfig.get_path("stdlib")  # The folder of the standard library.
_INSTALLED = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))  # Those of packages.
_MOST_OBJECTS = 200_000  # That are looked at. The nearest come first.
# Types that hold nothing else, and types that cannot be changed in place.
_PLAIN = frozenset([int, float, complex, bool, str, bytes, type(None)])
_CONSTANT = (tuple, frozenset, type, np.generic, np.dtype, jax.Array, property, staticmethod, classmethod)


def _codes_in(code: types.CodeType) -> list[types.CodeType]:
    """With that of its inner functions."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [code, *itertools.chain(*map(_codes_in, inner))]


def instructions_in(code: types.CodeType) -> list[dis.Instruction]:
    return [step for each in _codes_in(code) for step in dis.get_instructions(each)]


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code mentions."""
    return [name for each in _codes_in(code) for name in each.co_names]


def origin_of(thing: object) -> Literal["core", "installed", "own"]:
    """Of a module, class or function. The standard library and the numerical ones are core."""
    is_module = isinstance(thing, types.ModuleType)
    name = str(getattr(thing, "__name__" if is_module else "__module__", None) or "")
    module = inspect.getmodule(thing)
    file = getattr(module, "__file__", None) or ""
    is_installed = file.startswith(_INSTALLED) or "-packages" in file
    is_built_in = getattr(getattr(module, "__spec__", None), "origin", None) == "built-in"
    is_standard = is_built_in or (file.startswith(_STANDARD) and not is_installed)
    if is_standard or name.partition(".")[0] in _NUMERICAL:
        return "core"
    return "installed" if is_installed else "own"


def is_users(thing: object) -> bool:
    """Whether it may hold the user's state. A user's model may well be an installed package."""
    return origin_of(thing) != "core"


def _named(namespace: dict[str, object], names: set[str]) -> Iterator[Any]:
    """Through modules too, as in `package.settings.table`."""
    waiting = [namespace]
    seen = {id(namespace)}
    while waiting:
        found = waiting.pop()
        for value in (found[name] for name in names if name in found):
            if not isinstance(value, types.ModuleType):
                yield value
            elif id(vars(value)) not in seen and is_users(value):
                seen.add(id(vars(value)))
                waiting.append(vars(value))


def _neighbours(thing: object) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        held = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, *vars(thing).values()]
        return [*held, *_named(thing.__globals__, set(names_in(thing.__code__)))] if is_users(thing) else held
    if isinstance(thing, type):
        return [*vars(thing).values(), *thing.__bases__] if is_users(thing) else []
    if isinstance(thing, types.ModuleType):
        return list(vars(thing).values()) if is_users(thing) else []
    return [] if isinstance(thing, types.FrameType | types.CodeType) else gc.get_referents(thing)


def reachable(*roots: object) -> list[Any]:
    """Through attributes, containers, closures and the globals that code mentions. Numbers are left out."""
    found: dict[int, Any] = {}
    waiting = collections.deque(roots)
    while waiting and len(found) < _MOST_OBJECTS:
        thing = waiting.popleft()
        if id(thing) not in found:
            found[id(thing)] = thing
            others = (each for each in _neighbours(thing) if type(each) not in _PLAIN)
            waiting.extend(itertools.islice(others, _MOST_OBJECTS))
    return list(found.values())


def may_change(writer: object, reader: object) -> bool:
    """Whether the code in `writer` can change anything in memory that the code in `reader` can read."""
    written, read = _changeable_by(writer), _readable_by(reader)
    return not set(map(id, written)).isdisjoint(map(id, read))


def _changeable_by(writer: object) -> list[object]:
    def is_changeable(thing: object) -> bool:
        return not (isinstance(thing, _CONSTANT) or (callable(thing) and not is_users(type(thing))))

    reached = reachable(writer)
    found = list(filter(is_changeable, reached))
    for function in _users_functions(reached):
        steps = {each.opname for each in instructions_in(function.__code__)}
        names = names_in(function.__code__)
        if "STORE_GLOBAL" in steps or "globals" in names:
            found.append(function.__globals__)
        if "STORE_ATTR" in steps or "setattr" in names:
            found += _modules_named_by(function)
            found += [each for each in reached if isinstance(each, type) and is_users(each)]
    return found


def _readable_by(reader: object) -> list[object]:
    found = reachable(reader)
    for function in _users_functions(found):
        found += [function.__globals__, *_modules_named_by(function)]
    return found


def _users_functions(things: list[object]) -> list[types.FunctionType]:
    return [each for each in things if isinstance(each, types.FunctionType) and is_users(each)]


def _modules_named_by(function: types.FunctionType) -> list[dict[str, object]]:
    """The namespaces of those that are the user's."""
    named = map(function.__globals__.get, names_in(function.__code__))
    return [vars(each) for each in named if isinstance(each, types.ModuleType) and is_users(each)]
