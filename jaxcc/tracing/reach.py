"""The Python objects that a user's function can read, found without calling it."""

import collections
import gc
import inspect
import itertools
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, Literal

_NUMERICAL = ("jax", "jaxlib", "jaxcc", "numpy", "scipy", "pandas", "torch", "builtins")
_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
_MOST_OBJECTS = 200_000  # The nearest come first.
_PLAIN = frozenset([int, float, complex, bool, str, bytes, type(None)])


def names_in(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that the code mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def origin_of(thing: object) -> Literal["core", "installed", "own"]:
    """Of a module, class or function. The standard library and the numerical ones are core."""
    is_module = isinstance(thing, types.ModuleType)
    name = str(getattr(thing, "__name__" if is_module else "__module__", None) or "")
    module = inspect.getmodule(thing)
    file = getattr(module, "__file__", None) or ""
    is_installed = file.startswith(_INSTALLED) or "-packages" in file
    is_built_in = getattr(getattr(module, "__spec__", None), "origin", None) == "built-in"
    if (
        is_built_in
        or name.partition(".")[0] in _NUMERICAL
        or (file.startswith(_STANDARD) and not is_installed)
    ):
        return "core"
    return "installed" if is_installed else "own"


def is_users(thing: object) -> bool:
    """Whether it may hold the user's state. A user's model may well be an installed package."""
    return origin_of(thing) != "core"


def _named(namespace: dict[str, object], names: set[str]) -> Iterator[Any]:
    """Through modules too, as in `package.settings.table`."""
    waiting, seen = [namespace], {id(namespace)}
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
