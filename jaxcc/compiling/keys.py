"""The key of a compiled program on disk. It must cover all that shapes the program."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcc.system.resources import cores, processor

_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
_NO_EFFECT = ("compilation_cache", "persistent_cache", "jax_log_", "jax_logging", "jax_explain")


class _Unknown(Exception):
    """Of something whose behaviour our source does not fix, such as a user's part."""


def key_of(*description: Any) -> str | None:
    """For a program that this describes, as this thread would compile it. None if it must not be kept."""
    try:
        return hashlib.sha256(repr((_text(description), _installation(), _settings())).encode()).hexdigest()
    except (_Unknown, OSError):
        return None


def _text(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return repr(value)
    if kind is jax.ShapeDtypeStruct:
        return value.shape, str(value.dtype), value.weak_type
    if isinstance(value, np.generic):
        return repr(value)
    if kind is jax.tree_util.PyTreeDef:
        return _text(value.unflatten(range(value.num_leaves)))
    if kind in (tuple, list):
        return kind.__name__, list(map(_text, value))
    if kind is dict:
        return "dict", list(map(_text, value.items()))
    if kind.__module__.partition(".")[0] == "jaxcc":
        name = kind.__module__, kind.__qualname__
        if isinstance(value, tuple):
            return name, list(map(_text, value))
        if dataclasses.is_dataclass(value):
            return name, [_text(getattr(value, field.name)) for field in dataclasses.fields(value)]
    raise _Unknown


@functools.cache
def _installation() -> tuple[Any, ...]:
    files = sorted(_PACKAGE.rglob("*.py"))
    source = hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    # After an edit or an upgrade, the files no longer say what this process runs.
    if not files or any(file.stat().st_mtime > _IMPORTED_AT for file in files):
        raise _Unknown
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return source, versions, platform.system(), platform.libc_ver(), processor()


def _settings() -> tuple[Any, ...]:
    device = program_device()
    if device.platform != "cpu" or jax.process_count() > 1:  # Keeping programs is tested nowhere else.
        raise _Unknown
    config = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _NO_EFFECT)
    )
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    return config, flags, repr(jax.sharding.get_abstract_mesh()), device.id, jax.device_count(), cores()


def program_device() -> Any:
    """The one that a program with no placed arguments is compiled for."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen
