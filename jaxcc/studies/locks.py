"""Locks that every host sees, and that the system lifts if their holder dies."""

import contextlib
import errno
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # How a file system says that it has none.
_QUIET_SECONDS = 1  # A longer wait is announced.
_FOR_EVER = -1  # As a timeout of filelock's.


def _file(study: Path, name: str) -> Path:
    return study / "locks" / f"{name}.lock"


def _acquire(study: Path, name: str, seconds: float) -> filelock.FileLock | None:
    # filelock would fall back to a plain file, which outlives a holder that is killed.
    lock = filelock.FileLock(_file(study, name), fallback_to_soft=False)
    try:
        lock.acquire(timeout=seconds)
    except filelock.Timeout:
        return None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        fault = f"the file system of {study} has no locks (flock: {error.strerror})"
        raise OSError(f"{fault}; put the study on another, or have it mounted with flock") from error
    return lock


@contextlib.contextmanager
def claim(study: Path, name: str, seconds: float = 0) -> Iterator[bool]:
    """Whether the lock was got within `seconds`. If so, it is held for the block."""
    lock = _acquire(study, name, seconds)
    try:
        yield lock is not None
    finally:
        if lock is not None:
            lock.release()


def announce_wait(study: Path, name: str) -> None:
    held = _file(study, name)
    print(f"study: waiting for another process, which holds {held}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def waiting_for(study: Path, name: str) -> Iterator[None]:
    for seconds in (_QUIET_SECONDS, _FOR_EVER):
        with claim(study, name, seconds) as is_ours:
            if is_ours:
                yield
                return
        announce_wait(study, name)
