"""JAX's own cache, which can keep what `store.py` cannot: programs that hold the objective."""

import contextlib
import functools
import importlib
import os
import re
import zlib
from pathlib import Path
from typing import Any

import jax

from jaxcc.compiling.store import cache_home, is_on, is_private, trim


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
    """JAX neither writes an entry atomically nor replaces one.

    Look at those that are new since the last look.
    """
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
