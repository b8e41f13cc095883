"""The settings of JAX that hold for one thread, so that a search and its objective can each have theirs."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Mode(NamedTuple):
    x64: bool
    device: jax.Device | str | None  # The default one.
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool

    @classmethod
    def now(cls) -> "Mode":
        return cls._make([setting.value for setting in _SETTINGS])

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

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, self, strict=True):
                stack.enter_context(setting(value))
            yield


class _DisableJit:
    """`jax.disable_jit`, with a `value` as the other settings have."""

    __call__ = staticmethod(jax.disable_jit)

    @property
    def value(self) -> bool:
        return jax.config.jax_disable_jit  # type: ignore[attr-defined]


_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.debug_nans,
    jax.debug_infs,
    _DisableJit(),
)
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
