"""The device that code is traced and compiled for."""

import contextlib

import jax


def default_device() -> jax.Device:
    """The one that a program with no placed arguments is compiled for."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_for_cpu() -> bool:
    return default_device().platform == "cpu"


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
    return contextlib.nullcontext() if device == default_device() else jax.default_device(device)
