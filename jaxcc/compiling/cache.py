"""JAX's own cache on disk, which keeps the programs that hold an objective."""

import contextlib
import os
import re
from pathlib import Path

import jax

from jaxcc.compiling.entries import cache_home, is_private, trim
from jaxcc.compiling.store import is_on

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # How JAX names one. Any other file may be the user's.


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Turn on JAX's own cache of compiled code, for all of the program. Returns the folder.

    The stepwise search is kept on disk without it. This also keeps objectives and fused loops, so that a
    later process with the same objective starts sooner. Call it before JAX compiles anything.
    If an entry is damaged, JAX warns and compiles afresh. Deleting the folder ends the warning.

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
    if chosen != known:
        jax.config.update("jax_compilation_cache_dir", chosen)
        compilation_cache.reset_cache()
    return Path(chosen)


def enable_cache_if_safe() -> None:
    """For a program of our own. A folder that others could write to is used only if the user has named it."""
    if not is_on():
        return
    with contextlib.suppress(OSError, RuntimeError):  # A home that is missing or read-only only costs time.
        if not jax.config.values["jax_compilation_cache_dir"]:
            home = cache_home()
            home.mkdir(0o700, parents=True, exist_ok=True)
            if not (is_private(home.stat()) and os.access(home, os.W_OK)):
                return
            trim(path for path in home.iterdir() if _ENTRY.fullmatch(path.name))
        enable_cache()
