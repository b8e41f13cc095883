"""Writing a file so that it is either whole or not there."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def check_format(found: object, supported: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{what} has no valid format version")
    if found > supported:
        raise ValueError(
            f"{what} has format {found}, newer than this jaxcc reads ({supported}); upgrade jaxcc"
        )
