"""Where the outcome of `jaxcc run` goes: standard output, and a folder."""

import contextlib
import ctypes
import io
import itertools
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxcc.system.files import Json, atomic_file, move_into_place, shown

_NAMES = ("result.json", "x.npy", "best.txt")


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Nothing that the user's code prints may spoil the JSON, even through a library or another program."""
    streams = [stream for stream in (sys.stdout, sys.__stdout__) if stream is not None]
    for stream in streams:
        stream.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        for stream in streams:
            stream.flush()
        with contextlib.suppress(OSError, TypeError, AttributeError):  # Not every system has one C library.
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


def failures_of(runs: Any) -> Json:
    """Of a result or a cell, for JSON."""
    counts = {name: counts.tolist() for name, counts in runs.failures._asdict().items()}
    return {"failures": counts, "traceback": runs.traceback}


def _write(out: Path, contents: list[bytes]) -> None:
    """All the new files are written before any earlier one is renamed."""
    files = [out / name for name in _NAMES]
    drafts = [file.with_name(f".{file.name}.{os.getpid()}.new") for file in files]
    try:
        for draft, content in zip(drafts, contents, strict=True):
            with atomic_file(draft) as opened:
                opened.write(content)
        shelves = ([file.with_stem(f"{file.stem}.{n}") for file in files] for n in itertools.count(1))
        shelf = next(shelf for shelf in shelves if not any(file.exists() for file in shelf))
        for draft, file, shelved in zip(drafts, files, shelf, strict=True):
            if file.exists():
                move_into_place(file, shelved)
            move_into_place(draft, file)
    finally:
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()


def save(out: Path, summary: Json, x: np.ndarray, best: np.ndarray) -> None:
    """Save in `out`. If that fails, put the point somewhere else, and then raise."""
    points, text = io.BytesIO(), io.BytesIO()
    np.save(points, x)
    np.savetxt(text, best)
    contents = [(json.dumps(summary) + "\n").encode(), points.getvalue(), text.getvalue()]
    try:
        _write(out, contents)
    except OSError as error:
        try:
            spare = Path(tempfile.mkdtemp(prefix="jaxcc-result-"))
            _write(spare, contents)
            rescue = f"The best point is saved as {spare / 'best.txt'} instead"
        except OSError:
            click.echo(text.getvalue().decode(), err=True)
            rescue = "The best point is printed above"
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"could not save in {shown(out)}: {reason}. {rescue}") from error
    click.echo(f"Saved the best point as {shown(out) / 'best.txt'}, beside x.npy and result.json.", err=True)
