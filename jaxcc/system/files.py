"""Writing a file so that it is either whole or not there."""

import contextlib
import errno
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

Json = dict[str, Any]  # An object of a JSON file.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # Seconds between tries to move a file.
_PROBE_BYTES = 2**20  # The most that is written to see whether a folder takes it.


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        move_into_place(draft, path)
    except OSError as error:
        # The system would name the draft, or no file at all.
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(folder: Path, size: int) -> None:
    """Find a folder that is read-only or full before the work whose result is to go there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(min(size, _PROBE_BYTES)))
            probe.flush()
            os.fsync(probe.fileno())
        if shutil.disk_usage(folder).free < size:
            raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for about {size / 1e6:,.1f} MB")
    except OSError as error:
        raise OSError(error.errno, f"cannot write to {shown(folder)}: {error.strerror or error}") from error


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def check_format(found: object, supported: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{what} has no valid format version")
    if found > supported:
        raise ValueError(f"{what} has format {found}, newer than this jaxcc reads ({supported}); upgrade it")


def shown(path: Path) -> Path:
    """For a message: from the working directory, if it lies there."""
    with contextlib.suppress(ValueError, OSError):
        return path.relative_to(Path.cwd())
    return path


def move_into_place(source: Path, target: Path) -> Path:
    """Windows refuses while a virus scanner or a reader has either file open, so it is tried again."""
    for pause in _PAUSES:
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(pause)
    return source.replace(target)


def json_numbers(values: object) -> Any:
    """Numbers for strict JSON, which has no infinity: that is written as a string."""
    array = np.asarray(values)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()
