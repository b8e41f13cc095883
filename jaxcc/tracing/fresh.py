"""Getting round what JAX remembers of earlier traces, so that a function is read as it stands now."""

import contextlib
import gc
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.jaxprs import opened
from jaxcc.problem.checks import is_x64
from jaxcc.tracing.reach import is_users, reachable

# JAX keeps the traces of inner functions, such as the body of a scan, by identity. A new number hides them.
_trace_number = jax.make_user_context(0)
_trace_numbers = itertools.count(1)
_TRACES_KEPT = 256  # Each takes some 30 kB, for as long as the functions that it called exist.
_NARROWED = {np.dtype(kind + "8"): np.dtype(kind + "4") for kind in "fiu"} | {np.dtype("c16"): np.dtype("c8")}


def fresh_jaxpr(fun: Callable[..., object], *shapes: object) -> Any:
    """`jax.make_jaxpr`, with every inner function traced again too."""
    number = next(_trace_numbers)
    if number % _TRACES_KEPT == 0:
        _drop_inner_traces(fun)
    with _trace_number(number):
        return jax.make_jaxpr(lambda *arguments: fun(*arguments))(*shapes)


def _drop_inner_traces(fun: Callable[..., object]) -> None:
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


def refresh_narrowed_copies(fun: Callable[..., object]) -> bool:
    """Bring JAX's 32-bit copies of the arrays that `fun` can read up to date. Whether any was stale.

    JAX finds such a copy by the identity of its array, in either mode, for as long as any trace holds it.
    """
    was_stale = False
    for array in reachable(fun):
        if type(array) is not np.ndarray or array.dtype not in _NARROWED:
            continue
        with np.errstate(over="ignore", under="ignore"):
            kept, now = _as_traced(array), array.astype(_NARROWED[array.dtype])
        if may_be_narrowed(kept) and is_x64():
            raise ValueError(
                f"the objective reads an array of shape {array.shape}, of which JAX kept a 32-bit copy "
                "before 64-bit mode was on. Turn that on at the start, or use a copy of the array"
            )
        if may_be_narrowed(kept) and not np.array_equal(kept, now, equal_nan=True):
            with contextlib.suppress(ValueError):  # Another JAX may keep a copy that cannot be changed.
                kept[...], was_stale = now, True
            if not np.array_equal(_as_traced(array), now, equal_nan=True):
                raise ValueError(
                    f"the objective reads an array of shape {array.shape}, which has changed since JAX made "
                    "a copy of it. Pass it in args, or use a new array"
                )
    return was_stale


def _as_traced(array: np.ndarray) -> Any:
    traced = jax.make_jaxpr(lambda: array)()
    return traced.consts[0] if traced.consts else getattr(opened(traced).outvars[0], "val", None)
