"""JAX's settings for one thread, as a value that can be noted in one place and entered in another."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax

_Value = TypeVar("_Value")
_NO_CHANGE = contextlib.nullcontext()


class Mode(NamedTuple):
    x64: bool
    device: jax.Device | str | None  # The default one.
    debug_nans: bool
    debug_infs: bool
    disable_jit: bool

    @classmethod
    def now(cls) -> "Mode":
        return cls(
            x64=jax.enable_x64.value,
            device=jax.default_device.value,
            debug_nans=jax.debug_nans.value,
            debug_infs=jax.debug_infs.value,
            disable_jit=jax.config.jax_disable_jit,  # type: ignore[attr-defined]
        )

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

    def entered_for(self, function: Callable[..., _Value]) -> Callable[..., _Value]:
        def in_mode(*arguments: object) -> _Value:
            with self.entered():
                return function(*arguments)

        return in_mode

    @contextlib.contextmanager
    def _entered(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.x64),
            jax.default_device(self.device),
            jax.debug_nans(self.debug_nans),
            jax.debug_infs(self.debug_infs),
            jax.disable_jit(self.disable_jit),
        ):
            yield
