"""The files of the store, each with one compiled program.

An entry holds machine code and a pickle, so only a file that is the user's alone is read.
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
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcc.compiling.devices import default_device
from jaxcc.system.files import move_into_place

MOST_BYTES = 500_000_000  # Beyond that, the entries that were used longest ago are deleted.
_DIGEST_BYTES = 32  # An entry begins with a SHA-256 digest of its key and its content.
_KNOWN_JAX = (0, 10)  # The version whose calls of outside routines `read_entry` can serve.
_CALLS_ROUTINE = re.compile('custom_call_target="(?!TopK)')  # In the text of a compiled program.


def cache_home() -> Path:
    on_windows = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    return Path(os.environ.get("XDG_CACHE_HOME") or on_windows or Path.home() / ".cache") / "jaxcc"


def is_private(status: os.stat_result) -> bool:
    """On Windows, a user's own folders are private by their access lists."""
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not others_may_write)


def store_folder() -> Path:
    folder = cache_home() / "search"
    for each in (folder.parent, folder):
        each.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(folder.stat()):
        raise PermissionError(folder)
    return folder


def _digest(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read_entry(key: str) -> Any:
    """It raises unless the entry is there, whole and private."""
    path = store_folder() / key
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
            # `read_entry` loads the routines that this JAX calls. With another, a missing one would crash.
            if jax.__version_info__[:2] != _KNOWN_JAX and _CALLS_ROUTINE.search(thing.as_text() or ""):
                raise pickle.PicklingError("the program calls a routine outside itself")
            return _loaded, serialize_executable.serialize(thing)
        return NotImplemented


def _loaded(*serialized: Any) -> jax.stages.Compiled:
    device = default_device()
    return serialize_executable.deserialize_and_load(*serialized, device.client, [device])  # type: ignore[call-arg]


def write_entry(key: str, made: object) -> None:
    folder = store_folder()
    payload = io.BytesIO()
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
    """Delete those that were used longest ago, until the rest fit in `MOST_BYTES`."""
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
