"""What a user's function can read, and getting round what JAX remembers of that from earlier traces."""

import collections
import contextlib
import dis
import gc
import inspect
import itertools
import random
import sysconfig
import types
from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np

from jaxcc.compiling.jaxprs import opened
from jaxcc.problem.arrays import Function, Uncompilable
from jaxcc.problem.checks import is_x64

_NUMERICAL = ("jax", "jaxlib", "jaxcc", "numpy", "scipy", "pandas", "torch", "builtins")
_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
_MOST_OBJECTS = 200_000  # The nearest come first.
_CONSTANT = (tuple, frozenset, type, np.generic, np.dtype, jax.Array, property, staticmethod, classmethod)
_PLAIN = frozenset([int, float, complex, bool, str, bytes, type(None)])
# JAX keeps the traces of inner functions, such as the body of a scan, by identity. A new number hides them.
_trace_number = jax.make_user_context(0)
_trace_numbers = itertools.count(1)
_TRACES_KEPT = 256  # Each takes some 30 kB, for as long as the functions that it called exist.
_NARROWED = {np.dtype(kind + "8"): np.dtype(kind + "4") for kind in "fiu"} | {np.dtype("c16"): np.dtype("c8")}


def codes_in(code: types.CodeType) -> list[types.CodeType]:
    """With that of its inner functions."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [code, *itertools.chain(*map(codes_in, inner))]


def names_in(code: types.CodeType) -> list[str]:
    """The globals and attributes that the code mentions."""
    return [name for each in codes_in(code) for name in each.co_names]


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


def may_change(writer: object, reader: object) -> bool:
    """Whether the code in `writer` can change anything in memory that the code in `reader` can read."""

    def functions_among(things: list[Any]) -> list[types.FunctionType]:
        return [each for each in things if isinstance(each, types.FunctionType) and is_users(each)]

    def steps_of(function: types.FunctionType) -> set[str]:
        return {each.opname for code in codes_in(function.__code__) for each in dis.get_instructions(code)}

    def modules_of(function: types.FunctionType) -> list[object]:
        named = map(function.__globals__.get, names_in(function.__code__))
        return [vars(each) for each in named if isinstance(each, types.ModuleType) and is_users(each)]

    def is_changeable(thing: object) -> bool:
        return not (isinstance(thing, _CONSTANT) or (callable(thing) and not is_users(type(thing))))

    written, read = reachable(writer), reachable(reader)
    changed = list(filter(is_changeable, written))
    for function in functions_among(written):
        steps, names = steps_of(function), names_in(function.__code__)
        changed += [function.__globals__] * ("STORE_GLOBAL" in steps or "globals" in names)
        if "STORE_ATTR" in steps or "setattr" in names:
            changed += modules_of(function) + [x for x in written if isinstance(x, type) and is_users(x)]
    for function in functions_among(read):
        read += [function.__globals__, *modules_of(function)]
    return not set(map(id, changed)).isdisjoint(map(id, read))


def is_generator(thing: object) -> bool:
    """Of random numbers."""
    kind = type(thing)
    is_torch = kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    return is_torch or issubclass(kind, np.random.BitGenerator | np.random.RandomState | random.Random)


def generators_in(fun: Function) -> list[Any]:
    """Those that it can read, with the global ones of NumPy and Python."""
    return [np.random, random, *filter(is_generator, reachable(fun))]


def states_of(generators: list[Any]) -> list[str]:
    def state_of(generator: Any) -> object:
        if isinstance(generator, random.SystemRandom):
            return None
        getter = getattr(generator, "getstate", getattr(generator, "get_state", None))
        return generator.state if getter is None else getter()

    with np.printoptions(threshold=1000):
        return [repr(state_of(generator)) for generator in generators]


def fresh_jaxpr(fun: Function, *shapes: object) -> Any:
    """`jax.make_jaxpr`, with every inner function traced again too."""
    with tracing_afresh(fun):
        return jax.make_jaxpr(lambda *arguments: fun(*arguments))(*shapes)


def tracing_afresh(fun: Function) -> Any:
    """A context in which JAX remembers no earlier trace of what `fun` calls."""
    number = next(_trace_numbers)
    if number % _TRACES_KEPT == 0:
        _drop_inner_traces(fun)
    return _trace_number(number)


def _drop_inner_traces(fun: Function) -> None:
    """Those of `jax.numpy`, which is made of jitted functions, and of all that `fun` can call."""
    jitted = type(jax.jit(fun))
    wrapped = (getattr(each, "__wrapped__", None) for each in gc.get_objects() if type(each) is jitted)
    of_jax = (each for each in wrapped if str(getattr(each, "__module__", "")).startswith("jax."))
    own = (each for each in reachable(fun) if callable(each) and is_users(each))
    function: Any
    for function in itertools.chain(of_jax, own):
        # Traces go by the function alone. Compiled code goes by the options too, so under these it stays.
        with contextlib.suppress(TypeError, ValueError):  # Not all that is callable can be jitted.
            jax.jit(function, compiler_options={"unused": True}).clear_cache()  # type: ignore[attr-defined]


def may_be_narrowed(constant: object) -> bool:
    return isinstance(constant, np.ndarray) and constant.dtype in _NARROWED.values()


def refresh_narrowed_copies(fun: Function) -> bool:
    """Bring JAX's 32-bit copies of the arrays that `fun` can read up to date. Whether any was stale."""
    # JAX finds such a copy by the identity of its array, in either mode, for as long as any trace holds it.
    was_stale = False
    for array in reachable(fun):
        if type(array) is not np.ndarray or array.dtype not in _NARROWED:
            continue
        with np.errstate(over="ignore", under="ignore"):
            kept, now = _as_traced(array), array.astype(_NARROWED[array.dtype])
        if may_be_narrowed(kept) and is_x64():
            fault = f"the objective reads an array of shape {array.shape}, of which JAX kept a 32-bit copy"
            advice = "Turn that on at the start, or use a copy of the array"
            raise Uncompilable(f"{fault} before 64-bit mode was on", advice)
        if may_be_narrowed(kept) and not np.array_equal(kept, now, equal_nan=True):
            with contextlib.suppress(ValueError):  # Another JAX may keep a copy that cannot be changed.
                kept[...], was_stale = now, True
            if not np.array_equal(_as_traced(array), now, equal_nan=True):
                fault = f"the objective reads an array of shape {array.shape}, which has changed since"
                raise Uncompilable(f"{fault} JAX made a copy of it", "Pass it in args, or use a new array")
    return was_stale


def _as_traced(array: np.ndarray) -> Any:
    traced = jax.make_jaxpr(lambda: array)()
    return traced.consts[0] if traced.consts else getattr(opened(traced).outvars[0], "val", None)
