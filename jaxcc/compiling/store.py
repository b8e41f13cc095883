"""The compiled search on disk, so that a new process neither traces nor compiles it.

An entry holds machine code and a pickle, so only a file that is the user's alone is read. Whatever is wrong
with the folder or an entry, the program is compiled again.
"""

import contextlib
import hashlib
import io
import os
import pickle
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcc.compiling.kept import Made
from jaxcc.compiling.keys import key_of
from jaxcc.compiling.mode import default_device
from jaxcc.system.renaming import move_into_place

MOST_BYTES = 500_000_000  # Beyond that, the entries that were used longest ago are deleted.
_DIGEST_BYTES = 32
_KNOWN_JAX, _CALLS_ROUTINE = (0, 10), re.compile('custom_call_target="(?!TopK)')


def is_on() -> bool:
    return os.environ.get("JAXCC_CACHE", "").lower() not in ("0", "false", "no", "off")


def cache_home() -> Path:
    on_windows = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    return Path(os.environ.get("XDG_CACHE_HOME") or on_windows or Path.home() / ".cache") / "jaxcc"


def stored(make: Callable[[str], Made], *description: object) -> Made:
    """What `make` returns, which may hold a compiled function. `description` is all that it depends on.

    `make` must add its argument to that function's name. The name is then new to JAX's own cache, whose
    functions lose their machine code when they are saved again.

    The function's outputs must pass through NumPy before anything traces them. In JAX 0.12, those of a loaded
    function have types that equal no others.
    """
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
