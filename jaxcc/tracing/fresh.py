"""Tracing a function as it stands now, in spite of what JAX remembers from earlier traces."""

import contextlib
import gc
import itertools
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.jaxprs import opened
from jaxcc.problem.arrays import Function
from jaxcc.problem.dtypes import is_x64
from jaxcc.problem.uncompilable import Uncompilable
from jaxcc.tracing.reach import is_users, reachable

# JAX keeps the traces of inner functions, such as the body of a scan, by identity. A new number hides them.
_trace_number = jax.make_user_context(0)
_trace_numbers = itertools.count(1)
_TRACES_KEPT = 256  # Each takes some 30 kB, for as long as the functions that it called exist.
# For each 64-bit dtype, that of the copy which JAX makes unless 64-bit mode is on.
_NARROWED: dict[np.dtype, np.dtype] = {
    np.dtype("float64"): np.dtype("float32"),
    np.dtype("int64"): np.dtype("int32"),
    np.dtype("uint64"): np.dtype("uint32"),
    np.dtype("complex128"): np.dtype("complex64"),
}


def fresh_jaxpr(fun: Function, *shapes: object) -> Any:
    """`jax.make_jaxpr`, with every inner function traced again too."""
    with tracing_afresh(fun):
        return jax.make_jaxpr(lambda *arguments: fun(*arguments))(*shapes)


def tracing_afresh(fun: Function) -> contextlib.AbstractContextManager[object]:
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
    arrays = [each for each in reachable(fun) if type(each) is np.ndarray and each.dtype in _NARROWED]
    were_stale = [_refresh_copy(array) for array in arrays]
    return any(were_stale)


def _refresh_copy(array: np.ndarray) -> bool:
    with np.errstate(over="ignore", under="ignore"):
        kept = _as_traced(array)
        now = array.astype(_NARROWED[array.dtype])
    if not may_be_narrowed(kept):
        return False
    reads = f"the objective reads an array of shape {array.shape}"
    if is_x64():
        fault = f"{reads}, of which JAX kept a 32-bit copy before 64-bit mode was on"
        raise Uncompilable(fault, "Turn that on at the start, or use a copy of the array")
    if np.array_equal(kept, now, equal_nan=True):
        return False
    with contextlib.suppress(ValueError):  # Another JAX may keep a copy that cannot be changed.
        kept[...] = now
    if not np.array_equal(_as_traced(array), now, equal_nan=True):
        fault = f"{reads}, which has changed since JAX made a copy of it"
        raise Uncompilable(fault, "Pass it in args, or use a new array")
    return True


def _as_traced(array: np.ndarray) -> Any:
    traced = jax.make_jaxpr(lambda: array)()
    return traced.consts[0] if traced.consts else getattr(opened(traced).outvars[0], "val", None)
