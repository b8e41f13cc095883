"""Renaming a file that another program may hold for a moment."""

import time
from pathlib import Path

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # Seconds.


def move_into_place(source: Path, target: Path) -> Path:
    """Windows refuses while a virus scanner or a reader has either file open, so it is tried again."""
    for pause in _PAUSES:
        try:
            return source.replace(target)
        except PermissionError:
            time.sleep(pause)
    return source.replace(target)
