"""Compiled programs on disk: the search in a store of its own, and what holds the objective in JAX's cache.

An entry holds machine code and a pickle, so only a file that is the user's alone is read. Whatever is wrong
with the folder or an entry, the program is compiled again.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import io
import operator
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import time
import types
import uuid
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxcc.compiling.kept import Made
from jaxcc.compiling.options import default_device
from jaxcc.system.files import move_into_place
from jaxcc.system.resources import cores, processor

_PACKAGE, _IMPORTED_AT = Path(__file__).parents[1], time.time()
_NO_EFFECT = re.compile("compilation_cache|persistent_cache|jax_log_|jax_logging|jax_explain")
_SEARCH: tuple[str, ...] = ("jaxcc.parts", "jaxcc.cycle", "jaxcc.methods")
_SEARCH += tuple(f"jaxcc.problem.{name}" for name in ("numerics", "scales", "tolerances"))
_modules: dict[str, None] = {}  # Those of the search, in a fixed order.
_imported: list[object] = []  # What they held when jaxcc was imported.
MOST_BYTES = 500_000_000  # Beyond that, the entries that were used longest ago are deleted.
_DIGEST_BYTES = 32
_KNOWN_JAX, _CALLS_ROUTINE = (0, 10), re.compile('custom_call_target="(?!TopK)')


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


def _text(value: Any) -> Any:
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


def is_on() -> bool:
    return os.environ.get("JAXCC_CACHE", "").lower() not in ("0", "false", "no", "off")


def cache_home() -> Path:
    on_windows = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    return Path(os.environ.get("XDG_CACHE_HOME") or on_windows or Path.home() / ".cache") / "jaxcc"


def stored(make: Callable[[str], Made], *description: object) -> Made:
    """What `make` returns, which may hold a compiled function. `description` is all that it depends on."""
    # `make` must add its argument to that function's name. The name is then new to JAX's own cache, whose
    # functions lose their machine code when they are saved again.
    # The function's outputs must pass through NumPy before anything traces them. In JAX 0.12, those of a
    # loaded function have types that equal no others.
    key, may_write = key_of(*description) if is_on() else None, False
    with contextlib.suppress(Exception):  # The folder, a pickle or XLA can fail with any error.
        if key is not None:
            may_write = os.access(_folder(), os.W_OK)
            return _read(key)
    if key is None or not may_write:
        return make("")
    made = make(f"_{uuid.uuid4().hex}")
    with contextlib.suppress(Exception):
        if key_of(*description) == key:  # Another thread may have changed the code meanwhile.
            _write(key, made)
    return made


def is_private(status: os.stat_result) -> bool:
    """On Windows, a user's own folders are private by their access lists."""
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not others_may_write)


def _folder() -> Path:
    folder = cache_home() / "search"
    for each in (folder.parent, folder):
        each.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(folder.stat()):
        raise PermissionError(folder)
    return folder


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _read(key: str) -> Any:
    path = _folder() / key
    with path.open("rb") as file:
        if not is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
        digest, payload = file.read(_DIGEST_BYTES), file.read()
    if digest != _digest(key, payload):
        raise ValueError(path)
    if b"lapack_" in payload:  # JAX finds LAPACK's routines as it lowers one. Until then, a call would crash.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    with contextlib.suppress(OSError):
        os.utime(path)
    return pickle.loads(payload)


class _Pickler(pickle.Pickler):
    def reducer_override(self, thing: object) -> Any:
        if isinstance(thing, jax.stages.Compiled):
            # `_read` loads the routines that this JAX calls. With another, a missing one would crash.
            if jax.__version_info__[:2] != _KNOWN_JAX and _CALLS_ROUTINE.search(thing.as_text() or ""):
                raise pickle.PicklingError("the program calls a routine outside itself")
            return _loaded, serialize_executable.serialize(thing)
        return NotImplemented


def _loaded(*serialized: Any) -> jax.stages.Compiled:
    device = default_device()
    return serialize_executable.deserialize_and_load(*serialized, device.client, [device])  # type: ignore[call-arg]


def _write(key: str, made: object) -> None:
    folder, payload = _folder(), io.BytesIO()
    _Pickler(payload).dump(made)
    handle, name = tempfile.mkstemp(dir=folder)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(key, payload.getvalue()) + payload.getvalue())
        move_into_place(Path(name), folder / key)
    finally:
        Path(name).unlink(missing_ok=True)
    trim(folder.iterdir())


def trim(paths: Iterable[Path]) -> None:
    entries = []
    for path in paths:
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's own cache of compiled code, for all of the program. Returns the folder.

    The stepwise search is kept on disk without it. This also keeps objectives and fused loops, so that a
    later process with the same objective starts sooner. Call it before JAX compiles anything.

    Args:
        folder: The default is JAX's `jax_compilation_cache_dir` if that is set, or else `jaxcc` under
            `XDG_CACHE_HOME` or `~/.cache`. You may delete it at any time.

    Examples:
        >>> jaxcc.enable_cache()  # doctest: +SKIP
    """
    from jax.experimental.compilation_cache import compilation_cache

    known = jax.config.values["jax_compilation_cache_dir"]
    chosen = os.fspath(folder or known or cache_home())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "://" not in chosen:
        chosen = str(Path(chosen).expanduser().absolute())
        Path(chosen).mkdir(0o700, parents=True, exist_ok=True)
        _remove_damaged_entries(Path(chosen))
    if chosen != known:
        jax.config.update("jax_compilation_cache_dir", chosen)
        compilation_cache.reset_cache()
    return Path(chosen)


def enable_cache_if_safe() -> None:
    """For a program of our own. A folder that others could write to is used only if the user has named it."""
    with contextlib.suppress(OSError, RuntimeError):  # A home that is missing or read-only only costs time.
        if is_on() and not jax.config.values["jax_compilation_cache_dir"]:
            cache_home().mkdir(0o700, parents=True, exist_ok=True)
            if not (is_private(cache_home().stat()) and os.access(cache_home(), os.W_OK)):
                return
            trim(_entries_in(cache_home()))
        if is_on():
            enable_cache()


def _entries_in(folder: Path) -> list[Path]:
    """JAX names each by its function and a SHA-256 digest. Any other file may be the user's."""
    return [path for path in folder.glob("*-cache") if re.fullmatch(r".+-[0-9a-f]{64}-cache", path.name)]


def _remove_damaged_entries(folder: Path) -> None:
    """JAX neither writes an entry atomically nor replaces one. Look at those that are new."""
    stamp = folder / ".jaxcc-checked"
    with contextlib.suppress(OSError):  # A cache that cannot be mended only costs time.
        since = stamp.stat().st_mtime_ns if stamp.exists() else 0
        stamp.touch()
        for entry in _entries_in(folder):
            with contextlib.suppress(OSError):
                if entry.stat().st_ctime_ns >= since and not _is_whole(entry.read_bytes()):
                    entry.unlink()


@functools.cache
def _zstandard() -> Any:
    for name in ("compression.zstd", "zstandard"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return None


def _is_whole(content: bytes) -> bool:
    codec = _zstandard() if content.startswith(b"\x28\xb5\x2f\xfd") else zlib
    try:
        # Without its codec we cannot tell, and the entry may serve another environment.
        return codec is None or bool(codec.decompress(content))
    except Exception:  # Each codec has its own error.
        return False
