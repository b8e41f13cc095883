"""How the search is compiled: `jax.jit`, with the options of XLA that suit it on a CPU."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.devices import is_for_cpu

_XLA_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,  # The older ones compile many small operations twice as fast.
    "xla_cpu_experimental_ynn_fusion_type": "",  # No reductions in a library, which one kernel cannot call.
    "xla_cpu_parallel_codegen_split_count": 1,  # Each part would repeat some of the work.
}
_NOT_OPTIMISED = ("xla_backend_optimization_level", 0)  # For a run too brief to earn back the optimising.
_tracing = threading.RLock()


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Threads that trace together only take turns. One at a time, each reaches XLA sooner."""
    # A trace makes many objects and next to no garbage, so Python's collector waits until it is over.
    with _tracing:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@functools.cache
def accepted(*settings: tuple[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA takes. They come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(settings))
    except jax.errors.JaxRuntimeError:
        return dict(each for each in settings if len(settings) > 1 and accepted(each))
    return dict(settings)


def search_jit(function: Callable[..., object], optimised: bool = True, **options: Any) -> Any:
    """`jax.jit` for the search's many small operations."""
    if not is_for_cpu():
        return jax.jit(function, **options)
    with jax.disable_jit(False):
        settings = accepted(*_XLA_OPTIONS.items()) | ({} if optimised else accepted(_NOT_OPTIMISED))
    return jax.jit(function, compiler_options=settings, **options)
