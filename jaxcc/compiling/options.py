"""How the search is traced and compiled: JAX's settings for one thread, and XLA's options for a CPU."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxcc.compiling.jaxprs import equations

_tracing = threading.RLock()
_XLA_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",  # No reductions in a library, which one kernel cannot call.
    "xla_cpu_parallel_codegen_split_count": 1,  # Each part would repeat some of the work.
}
_NOT_OPTIMISED = "xla_backend_optimization_level", 0
# What XLA can put in one kernel. It calls a library for the rest, such as sorts and decompositions.
_KERNEL_NAMES = """
    abs add and argmax argmin atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cummax cumsum custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq erf erf_inv exp expm1 floor gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not optimization_barrier or pad platform_index pow random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt scan scatter scatter-add select_n shift_left shift_right_arithmetic shift_right_logical sign sin
    slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
"""
# In these versions, XLA fails on a scatter within one kernel.
_KERNELS_TAKE_SCATTERS = not (0, 11, 1) <= jax.__version_info__ < (0, 12, 1)
_KERNEL_PRIMITIVES = frozenset(_KERNEL_NAMES.split())


class Mode(NamedTuple):
    x64: bool
    device: jax.Device | str | None  # The default one.
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool

    @classmethod
    def now(cls) -> "Mode":
        values: Any = (setting.value for setting in _SETTINGS[:-1])
        return cls._make([*values, jax.config.jax_disable_jit])  # type: ignore[attr-defined]

    @classmethod
    def unchecked(cls) -> "Mode":
        """The state of a search holds NaN and infinities by design."""
        return cls.now()._replace(debug_nans=False, debug_infs=False)

    @classmethod
    def for_search(cls) -> "Mode":
        """An engine also stays compiled while a user debugs the objective."""
        return cls.unchecked()._replace(disable_jit=False)

    def entered(self) -> contextlib.AbstractContextManager[None]:
        return _NO_CHANGE if self == self.now() else self._entered()

    def entered_for(self, function: Callable[..., object]) -> Callable[..., object]:
        def in_mode(*arguments: object) -> object:
            with self.entered():
                return function(*arguments)

        return in_mode

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, self, strict=True):
                stack.enter_context(setting(value))
            yield


_SETTINGS: Any = jax.enable_x64, jax.default_device, jax.debug_nans, jax.debug_infs, jax.disable_jit
_NO_CHANGE = contextlib.nullcontext()


def default_device() -> jax.Device:
    """The one that a program with no placed arguments is compiled for."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_accelerator() -> bool:
    """Whether what is traced now should have few launches, for a GPU or a TPU, rather than little work."""
    return (default_device().platform if jax.default_device.value else jax.default_backend()) != "cpu"


def host_device() -> jax.Device:
    """For a search whose points go to Python: the CPU, unless the user has set a default device."""
    if jax.default_device.value is None:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave it out.
            return jax.local_devices(backend="cpu")[0]
    return default_device()


def on_device(device: jax.Device) -> contextlib.AbstractContextManager[None]:
    return _NO_CHANGE if device == default_device() else jax.default_device(device)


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


def is_for_cpu() -> bool:
    return default_device().platform == "cpu"


@functools.cache
def accepted(*settings: tuple[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA takes. They come and go, and it refuses one that it does not know."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(settings))
    except jax.errors.JaxRuntimeError:
        return dict(each for each in settings if len(settings) > 1 and accepted(each))
    return dict(settings)


def search_jit(function: Callable[..., object], optimised: bool = True, **options: Any) -> Any:
    """`jax.jit` for the search's many small operations, which XLA's older emitters compile twice as fast."""
    if not is_for_cpu():
        return jax.jit(function, **options)
    with jax.disable_jit(False):
        settings = accepted(*_XLA_OPTIONS.items()) | ({} if optimised else accepted(_NOT_OPTIMISED))
    return jax.jit(function, compiler_options=settings, **options)


def fits_one_kernel(jaxpr: core.Jaxpr) -> bool:
    def fits(equation: core.JaxprEqn) -> bool:
        if equation.primitive.name == "dot_general":  # Matrices are far quicker in the library.
            return sum(length > 1 for length in getattr(equation.outvars[0].aval, "shape", ())) < 2
        return equation.primitive.name in _KERNEL_PRIMITIVES

    return is_for_cpu() and _KERNELS_TAKE_SCATTERS and all(map(fits, equations(jaxpr)))


def as_one_kernel(function: Callable[..., object]) -> Callable[..., Any]:
    """`function`, marked to become one kernel under `search_jit`."""
    # Otherwise XLA runs each of its hundred small kernels as a task of a thread pool, which costs more.

    def marked(inner: Callable[..., object], **marks: str) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: object) -> object:
            leaves, tree = jax.tree.flatten(jax.jit(inner)(*arguments))
            given = {id(leaf) for leaf in jax.tree.leaves(arguments)}
            made = next(number for number, leaf in enumerate(leaves) if id(leaf) not in given)
            leaves[made] = set_xla_metadata(leaves[made], inlineable="false", **marks)
            return jax.tree.unflatten(tree, leaves)

        return call

    # XLA aborts on a kernel with an argument that it has optimised away. A call within uses them all.
    return marked(marked(function), xla_cpu_small_call="true")
