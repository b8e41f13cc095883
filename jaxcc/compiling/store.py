"""The compiled search, shared between processes under a key that covers all that shapes it.

Whatever is wrong with the folder or an entry, the program is compiled again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import operator
import os
import platform
import re
import sys
import time
import types
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxcc.compiling.devices import default_device
from jaxcc.compiling.entries import read_entry, store_folder, write_entry
from jaxcc.compiling.kept import Made
from jaxcc.system.resources import cores, processor

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
# JAX's settings that change no program.
_NO_EFFECT = re.compile("compilation_cache|persistent_cache|jax_log_|jax_logging|jax_explain")
# The folders whose code shapes a compiled search.
_SEARCH = ("jaxcc.problem", "jaxcc.parts", "jaxcc.cycle", "jaxcc.methods")
_modules: dict[str, None] = {}  # Their modules, in a fixed order.
_imported: list[object] = []  # What those held when jaxcc was imported.


def is_on() -> bool:
    return os.environ.get("JAXCC_CACHE", "").lower() not in ("0", "false", "no", "off")


def stored(make: Callable[[str], Made], *description: object) -> Made:
    """What `make` returns, which may hold a compiled function. `description` is all that it depends on.

    `make` must add its argument to that function's name. The name is then new to JAX's own cache, whose
    functions lose their machine code when they are saved again.

    The function's outputs must pass through NumPy before anything traces them. In JAX 0.12, those of a
    loaded function have types that equal no others.
    """
    key = key_of(*description) if is_on() else None
    if key is None:
        return make("")
    may_write = False
    with contextlib.suppress(Exception):  # The folder, a pickle or XLA can fail with any error.
        may_write = os.access(store_folder(), os.W_OK)
        return read_entry(key)
    if not may_write:
        return make("")
    made = make(f"_{uuid.uuid4().hex}")
    with contextlib.suppress(Exception):
        if key_of(*description) == key:  # Another thread may have changed the code meanwhile.
            write_entry(key, made)
    return made


class _Unknown(Exception):
    """Of something whose behaviour our source does not fix, such as a user's part."""


def key_of(*description: object) -> str | None:
    """It must cover all that shapes the program, as this thread would compile it. None if it is not kept."""
    now = _code_now()
    if len(now) != len(_imported) or any(map(operator.is_not, now, _imported)):
        _imported.clear()  # For good: JAX may keep traces of the changed code.
        return None
    try:
        return hashlib.sha256(repr((_text(description), _installation(), _settings())).encode()).hexdigest()
    except (_Unknown, OSError):
        return None


def _text(value: Any) -> object:
    """Nested strings that tell the value from every other."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.generic):
        return repr(value)
    if kind is jax.ShapeDtypeStruct:
        return value.shape, str(value.dtype), value.weak_type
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
    values = jax.config.values.items()
    config = sorted((name, repr(value)) for name, value in values if not _NO_EFFECT.search(name))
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
