"""Locks that every host sees, and that the system lifts if their holder dies."""

import contextlib
import errno
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _file(study: Path, name: str) -> Path:
    return study / "locks" / f"{name}.lock"


def _has_locks(study: Path) -> bool:
    """Without them, filelock would fall back to a file that outlives a killed holder, and wait for ever."""
    (study / "locks").mkdir(parents=True, exist_ok=True)
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with _file(study, "probe").open("a+") as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        fault = f"the file system of {study} has no locks (flock: {error.strerror})"
        risk = "Processes that share it may repeat each other's work, and must all be given the same grid"
        warnings.warn(f"{fault}, so the study goes on without them. {risk}", stacklevel=1)
        return False
    return True


@contextlib.contextmanager
def claim(study: Path, name: str, seconds: float = 0) -> Iterator[bool]:
    """Whether the lock was got within `seconds`. If so, it is held for the block."""
    with contextlib.ExitStack() as stack:
        try:
            if _has_locks(study):
                stack.enter_context(filelock.FileLock(_file(study, name)).acquire(timeout=seconds))
            is_ours = True
        except filelock.Timeout:
            is_ours = False
        yield is_ours


def announce_wait(study: Path, name: str) -> None:
    held = _file(study, name)
    print(f"study: waiting for another process, which holds {held}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def waiting_for(study: Path, name: str) -> Iterator[None]:
    for seconds in (1, -1):
        with claim(study, name, seconds) as is_ours:
            if is_ours:
                yield
                return
        announce_wait(study, name)
