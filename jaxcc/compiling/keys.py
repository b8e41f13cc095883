"""The key of a compiled program on disk. It must cover all that shapes the program."""

import dataclasses
import functools
import hashlib
import operator
import os
import platform
import sys
import time
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcc.compiling.mode import default_device
from jaxcc.system.resources import cores, processor

_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
_NO_EFFECT = ("compilation_cache", "persistent_cache", "jax_log_", "jax_logging", "jax_explain")
_SEARCH = tuple(
    f"jaxcc.{name}"
    for name in (
        "parts",
        "cycle",
        "methods",
        "problem.indexing",
        "problem.numerics",
        "problem.scales",
        "problem.tolerances",
    )
)
_modules: dict[str, None] = {}  # Those of the search, in a fixed order.
_imported: list[object] = []  # What they held when jaxcc was imported.


class _Unknown(Exception):
    """Of something whose behaviour our source does not fix, such as a user's part."""


def key_of(*description: object) -> str | None:
    """For a program that this describes, as this thread would compile it. None if it must not be kept."""
    try:
        _check_code_is_unchanged()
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
def _installation() -> tuple[object, ...]:
    files = sorted(_PACKAGE.rglob("*.py"))
    source = hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    # After an edit or an upgrade, the files no longer say what this process runs.
    if not files or any(file.stat().st_mtime > _IMPORTED_AT for file in files):
        raise _Unknown
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return source, versions, platform.system(), platform.libc_ver(), processor()


def _settings() -> tuple[object, ...]:
    device = default_device()
    if device.platform != "cpu" or jax.process_count() > 1:  # Keeping programs is tested nowhere else.
        raise _Unknown
    config = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _NO_EFFECT)
    )
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    return config, flags, repr(jax.sharding.get_abstract_mesh()), device.id, jax.device_count(), cores()


def _code_now() -> list[object]:
    """The constants, functions and methods that shape the search, as they stand in memory."""
    found: list[object] = []
    waiting: list[object] = [sys.modules.get(name) for name in _modules]
    while waiting:
        for name, thing in list(getattr(waiting.pop(), "__dict__", {}).items()):
            if name.startswith(("__", "_abc")) or isinstance(thing, types.ModuleType):
                continue
            found.append(thing)
            if isinstance(thing, types.FunctionType):
                found += [thing.__code__, thing.__defaults__]
            elif isinstance(thing, dict | list) and name.isupper():
                found += thing.values() if isinstance(thing, dict) else thing
            elif isinstance(thing, type) and thing.__module__ in _modules and thing.__name__ == name:
                waiting.append(thing)
    return found


def note_imported_code() -> None:
    """Only programs of this code are shared. A researcher may change it in memory, which no file shows."""
    _modules.update(dict.fromkeys(name for name in sys.modules if name.startswith(_SEARCH)))
    _imported[:] = _code_now()


def _check_code_is_unchanged() -> None:
    now = _code_now()
    if len(now) != len(_imported) or any(map(operator.is_not, now, _imported)):
        _imported.clear()  # For good: JAX may keep traces of the changed code.
        raise _Unknown
