"""Saving the outcome of `jaxcc run` in a folder."""

import contextlib
import io
import itertools
import json
import os
from pathlib import Path

import click
import numpy as np

from jaxcc.system.files import Json, atomic_file, check_writable, move_into_place, shown

_SUMMARY_BYTES = 6000  # About what a run adds to result.json.
_LINE_BYTES = 26  # Of a variable in best.txt.


def check_room(out: Path, runs: int, dim: int) -> None:
    """For about as many bytes as `save` writes."""
    check_writable(out, runs * (8 * dim + _SUMMARY_BYTES) + _LINE_BYTES * dim)


def save(out: Path, summary: Json, points: np.ndarray, best: np.ndarray) -> None:
    """If this fails, it prints the best point before it raises."""
    binary, text = io.BytesIO(), io.BytesIO()
    np.save(binary, points)
    np.savetxt(text, best)
    contents = {
        out / "result.json": (json.dumps(summary) + "\n").encode(),
        out / "x.npy": binary.getvalue(),
        out / "best.txt": text.getvalue(),
    }
    try:
        _write(contents)
    except OSError as error:
        click.echo(text.getvalue().decode(), err=True)
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"could not save in {shown(out)}: {reason}. The best point is printed above") from error
    click.echo(f"Saved the best point as {shown(out) / 'best.txt'}, beside x.npy and result.json.", err=True)


def _write(contents: dict[Path, bytes]) -> None:
    """All the new files are written before any earlier one is renamed."""
    drafts = {file: file.with_name(f".{file.name}.{os.getpid()}.new") for file in contents}
    try:
        for file, draft in drafts.items():
            with atomic_file(draft) as opened:
                opened.write(contents[file])
        number = next(n for n in itertools.count(1) if not any(_earlier(file, n).exists() for file in drafts))
        for file, draft in drafts.items():
            if file.exists():
                move_into_place(file, _earlier(file, number))
            move_into_place(draft, file)
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _earlier(file: Path, number: int) -> Path:
    """Where an earlier file is kept, such as best.1.txt."""
    return file.with_stem(f"{file.stem}.{number}")
