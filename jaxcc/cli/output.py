"""Saving the outcome of `jaxcc run` in a folder."""

import contextlib
import io
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import click
import numpy as np

from jaxcc.system.files import Json, atomic_file, check_writable, move_into_place, shown

_EVALUATIONS = "evaluations.csv"
_SUMMARY_BYTES = 6000  # About what a run adds to result.json.
_LINE_BYTES = 26  # Of a number in a text file.

Write = Callable[[BinaryIO], object]


def check_room(out: Path, runs: int, dim: int, kept: int = 0) -> None:
    """For about as many bytes as are saved, with so many evaluations `kept` of each run."""
    numbers = dim + runs * kept * (dim + 1)
    check_writable(out, runs * (8 * dim + _SUMMARY_BYTES) + _LINE_BYTES * numbers)


def save(out: Path, summary: Json, points: np.ndarray, best: np.ndarray, evaluations: Write | None) -> None:
    """If this fails, it prints the best point before it raises."""
    text = io.BytesIO()
    np.savetxt(text, best)
    contents: dict[Path, Write] = {
        out / "result.json": lambda file: file.write((json.dumps(summary) + "\n").encode()),
        out / "x.npy": lambda file: np.save(file, points),
        out / "best.txt": lambda file: file.write(text.getvalue()),
    }
    if evaluations is not None:
        contents[out / _EVALUATIONS] = evaluations
    try:
        _write(contents)
    except OSError as error:
        click.echo(text.getvalue().decode(), err=True)
        reason = os.strerror(error.errno) if error.errno else error
        raise OSError(f"could not save in {shown(out)}: {reason}. The best point is printed above") from error
    click.echo(f"Saved the best point as {shown(out) / 'best.txt'}, beside x.npy and result.json.", err=True)
    if evaluations is not None:
        _announce_evaluations(out)


def save_evaluations(out: Path, evaluations: Write) -> None:
    """Alone, where there is no best point."""
    _write({out / _EVALUATIONS: evaluations})
    _announce_evaluations(out)


def _announce_evaluations(out: Path) -> None:
    click.echo(f"Saved every evaluation in {shown(out) / _EVALUATIONS}.", err=True)


def _write(contents: dict[Path, Write]) -> None:
    """All the new files are written before any earlier one is renamed."""
    drafts = {file: file.with_name(f".{file.name}.{os.getpid()}.new") for file in contents}
    try:
        for file, draft in drafts.items():
            with atomic_file(draft) as opened:
                contents[file](opened)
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
