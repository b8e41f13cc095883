"""The study folder: a manifest, and one JSON file for each finished piece."""

import collections
import contextlib
import dataclasses
import json
import os
import platform
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from jaxcc._version import __version__
from jaxcc.cycle.progress import MARKS
from jaxcc.cycle.ranking import MOST_FAILURES
from jaxcc.problem.tolerances import MILLIONTH
from jaxcc.results.result import Failures, History, Result
from jaxcc.storage import earlier
from jaxcc.storage.format1 import digest
from jaxcc.storage.identity import Identity, check_same
from jaxcc.studies.locks import waiting_for
from jaxcc.system.files import Json, atomic_file, check_format, json_numbers, move_into_place, write_text

FORMAT = 5
MOST_RUNS = 100_000  # Of a cell. Each is a file.
MANIFEST = "study.json"
_KINDS = ("problems", "algorithms")  # Of the identities in a manifest.
# The entries of a problem's identity that say more than its box.
_DESCRIPTION = ("x0", "spread", "integrality", "log_scale", "constraints", "noisy", "residuals")


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """The finished runs of one algorithm on one problem. Arrays have a leading run axis.

    Attributes:
        problem: The problem's name.
        dim: Its number of variables.
        algorithm: The algorithm's name in the study.
        max_evals: The budget of a run.
        checkpoints: The percentages of the budget at which the problem's protocol reports.
        planned: The number of runs asked for.
        runs: The numbers of those that are finished.
        fun: Their best values. A run whose point is infeasible, or mostly fails, has the worst infinity.
        nfev: The points that they evaluated.
        seconds: Their wall times, without compilation. Runs that release 1.0.0 saved include it.
        history: As in `Result`.
        diagnostics: As in `Result`.
        maxcv: As in `Result`.
        stderr: As in `Result`.
        x: With `keep_points`, their best points as flat vectors, and otherwise None.
        maximize: Whether greater values are better.
        target: The value at which a run stops, if any.
        failure_rate: As in `Result`.
        failures: As in `Result`.
        traceback: As in `Result`.
    """

    problem: str
    dim: int
    algorithm: str
    max_evals: int
    checkpoints: tuple[int, ...]
    planned: int
    runs: np.ndarray
    fun: np.ndarray
    nfev: np.ndarray
    seconds: np.ndarray
    history: History = dataclasses.field(repr=False)
    diagnostics: dict[str, np.ndarray] = dataclasses.field(repr=False)
    maxcv: np.ndarray | None = dataclasses.field(default=None, repr=False)
    stderr: np.ndarray | None = dataclasses.field(default=None, repr=False)
    x: np.ndarray | None = dataclasses.field(default=None, repr=False)
    maximize: bool = False
    target: float | None = None
    _is_described: bool = dataclasses.field(default=False, repr=False)  # By more than its box.
    failure_rate: np.ndarray | None = dataclasses.field(default=None, repr=False)
    failures: Failures = dataclasses.field(default_factory=Failures, repr=False)
    traceback: str = dataclasses.field(default="", repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What a study folder holds.

    Attributes:
        path: The folder.
        settings: Its `seed`, `count` and `dtype`, and any `maximize`, `target`, `patience` and `tol`.
        cells: One for each algorithm on each problem, finished or not.
        environments: The versions and devices that computed them.
    """

    path: Path
    settings: Json
    cells: list[Cell] = dataclasses.field(repr=False)
    environments: list[dict[str, str]] = dataclasses.field(repr=False)
    _cautions: tuple[str, ...] = dataclasses.field(default=(), repr=False)  # For a report to repeat.


def is_changed(cell: Cell) -> bool:
    """Whether its problem is maximised or described anew, and so is no longer a benchmark."""
    return cell.maximize or cell._is_described


def cautions_of(study: Study) -> tuple[str, ...]:
    return study._cautions


def has_refused_jac(study: Study, folder: Path) -> bool:
    """In any run of the cell that has this folder."""
    return any(
        np.any(cell.diagnostics.get("jac_refused", False))
        for cell in study.cells
        if cell_folder(study.path, problem_key(cell.problem, cell.dim), cell.algorithm) == folder
    )


def _file_name(name: str) -> str:
    """A name that is safe on any file system, and that no other name gives."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,60}", name):
        return name
    if re.fullmatch(r"cec\d{4}(:[fi]\d+)+", name):
        return name.replace(":", ".")
    return re.sub(r"[^a-z0-9]+", "-", name.lower())[:40] + "+" + digest(name)[:8]


def problem_key(name: str, dim: int) -> str:
    return f"{_file_name(name)}-d{dim}"


def cell_folder(path: Path, problem: str, algorithm: str) -> Path:
    return path / "results" / problem / _file_name(algorithm)


def _read_json(file: Path, fields: Sequence[str], remedy: str) -> Json:
    try:
        content = json.loads(file.read_bytes())
        version = content["format"]
    except (ValueError, KeyError, TypeError) as error:
        raise _Damaged(f"{file} is damaged; {remedy}") from error
    check_format(version, FORMAT, str(file))
    if not all(field in content for field in fields):
        raise _Damaged(f"{file} is damaged; {remedy}")
    return content


def read_manifest(path: Path) -> Json:
    if not (path / MANIFEST).is_file():
        raise FileNotFoundError(f"{path} is not a study folder: it has no {MANIFEST}")
    fields = "settings", "problems", "algorithms", "cells"
    return _read_json(path / MANIFEST, fields, "restore it from a copy")


def register(path: Path, wanted: Json, check_entry: Callable[[str, str, Identity, str, bool], None]) -> None:
    """Add a grid to the manifest, unless it clashes with what is there."""
    # `check_entry(kind, name, saved, what, is_format_1)` compares a problem or an algorithm that is there.
    strangers = [entry for entry in path.glob("[!.]*") if entry.name != "locks"]
    if strangers and not (path / MANIFEST).exists():
        raise ValueError(f"{path} is not empty, and is not a study folder; name a new folder")
    with waiting_for(path, "manifest"):
        empty = {
            "format": FORMAT,
            "settings": wanted["settings"],
            "problems": {},
            "algorithms": {},
            "cells": {},
        }
        manifest: Json = read_manifest(path) if (path / MANIFEST).exists() else empty
        check_same(manifest["settings"], wanted["settings"], f"the study in {path}")
        if manifest["format"] == 1:
            manifest["format 1"] = {kind: list(manifest[kind]) for kind in _KINDS}
        manifest["format"] = FORMAT
        for kind in _KINDS:
            entries = manifest[kind]
            of_format_1 = manifest.get("format 1", {}).get(kind, [])
            for name, identity in wanted[kind].items():
                if name in entries:
                    check_entry(kind, name, entries[name], f"{name} in the study {path}", name in of_format_1)
                if name in of_format_1:
                    of_format_1.remove(name)
                    entries[name] = identity
                entries.setdefault(name, identity)
        for problem, planned in wanted["cells"].items():
            known = manifest["cells"].setdefault(problem, {})
            known |= {algorithm: max(runs, known.get(algorithm, 0)) for algorithm, runs in planned.items()}
        write_text(path / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def piece_file(folder: Path, runs: range) -> Path:
    return folder / f"runs-{runs[0]:04}-{runs[-1]:04}.json"


def _pieces(folder: Path) -> dict[Path, range]:
    found = {file: re.fullmatch(r"runs-(\d+)-(\d+)\.json", file.name) for file in sorted(folder.glob("*"))}
    return {file: range(int(span[1]), int(span[2]) + 1) for file, span in found.items() if span}


def finished_runs(folder: Path) -> set[int]:
    return {run for span in _pieces(folder).values() for run in span}


def lacks_points(folder: Path) -> bool:
    return not all(file.with_suffix(".npy").exists() for file in _pieces(folder))


def _read_points(file: Path, runs: range, dim: int) -> dict[int, np.ndarray]:
    if not file.exists():
        return {}
    try:
        return dict(zip(runs, np.load(file).reshape(len(runs), dim), strict=True))
    except (ValueError, EOFError):
        remedy = f"delete {file.with_suffix('.json').name} and run the study again"
        warnings.warn(f"{file} is damaged, and is left out. To get its points, {remedy}", stacklevel=3)
        return {}


class _Damaged(ValueError):
    pass


def _read_piece(file: Path, runs: range) -> Json:
    remedy = "run the study again, which recomputes it"
    piece = _read_json(file, ("environment", "runs"), remedy)
    try:
        if [record["run"] for record in piece["runs"]] != list(runs):
            raise ValueError(f"it should hold runs {runs[0]} to {runs[-1]}")
        for record in piece["runs"]:
            float(record["fun"]), float(record["seconds"]), int(record["nfev"]), dict(piece["environment"])
            if any(np.array(record[name], float).shape != (MARKS,) for name in ("evals", "best")):
                raise ValueError(f"a history should have {MARKS} marks")
            dict(record["diagnostics"])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise _Damaged(f"{file} is damaged ({fault}); {remedy}") from None
    return piece


def first_record(folder: Path) -> Json | None:
    """Of the cell's first run that is finished, and can be read."""
    for file, runs in _pieces(folder).items():
        with contextlib.suppress(_Damaged):
            return _read_piece(file, runs)["runs"][0]
    return None


def set_damaged_aside(folder: Path) -> None:
    """Rename a cell's unreadable pieces, so that their runs count as missing."""
    for file, runs in _pieces(folder).items():
        with contextlib.suppress(FileNotFoundError):  # Another process was first.
            try:
                _read_piece(file, runs)
            except _Damaged:
                aside = move_into_place(file, file.with_suffix(".damaged"))
                message = f"{file} is damaged, and is computed again. It is kept as {aside.name}"
                warnings.warn(message, stacklevel=2)


def environment(device: jax.Device, batching: str, engine: str) -> dict[str, str]:
    versions = {"jaxcc": __version__, "jax": jax.__version__, "numpy": np.__version__}
    host = {"python": platform.python_version(), "device": f"{device.device_kind} ({platform.machine()})"}
    return versions | host | {"batching": batching, "engine": engine}


def write_piece(folder: Path, runs: range, results: Result, seconds: float, where: Json, keeps: bool) -> None:
    file = piece_file(folder, runs)
    figures = ("fun", "nfev", "njev", "nit", "status", "maxcv", "stderr", "failure_rate")
    if keeps:  # First, for the other file marks the piece as finished.
        with atomic_file(file.with_suffix(".npy")) as opened:
            np.save(opened, results.x)
    records = [
        {
            "run": run,
            "seconds": round(seconds / len(runs), 3),
            **{name: json_numbers(getattr(results, name)[row]) for name in figures},
            "feasible": bool(results.feasible[row]),
            **{name: int(counts[row]) for name, counts in results.failures._asdict().items() if counts[row]},
            **({"traceback": results.traceback} if results.traceback else {}),
            "evals": json_numbers(results.history.evals[row]),
            "best": json_numbers(results.history.best[row]),
            "diagnostics": {name: json_numbers(values[row]) for name, values in results.diagnostics.items()},
        }
        for row, run in enumerate(runs)
    ]
    piece = {"format": FORMAT, "environment": where, "runs": records}
    write_text(file, json.dumps(piece) + "\n")


def _is_answer(record: Json) -> bool:
    # Until format 3, every constraint had the same tolerance.
    is_feasible = record.get("feasible", float(record.get("maxcv", 0)) < MILLIONTH)
    return is_feasible and record.get("failure_rate", 0) <= MOST_FAILURES


def _cell(
    settings: Json,
    problem: Json,
    algorithm: str,
    planned: int,
    records: list[Json],
    points: dict[int, np.ndarray],
) -> Cell:
    def column(name: str, dtype: type) -> np.ndarray:
        return np.array([record.get(name, 0) for record in records], dtype)

    maximize = settings.get("maximize", False)
    figures = [record["diagnostics"] for record in records]
    # Runs of an earlier release may lack some.
    names = [name for first in figures[:1] for name in first if all(name in each for each in figures)]
    no_point = np.full(problem["dim"], np.nan) if points else None
    return Cell(
        problem=problem["problem"],
        dim=problem["dim"],
        algorithm=algorithm,
        max_evals=problem["max_evals"],
        checkpoints=tuple(problem["checkpoints"]),
        planned=planned,
        runs=column("run", int),
        fun=np.where(list(map(_is_answer, records)), column("fun", float), -np.inf if maximize else np.inf),
        nfev=column("nfev", int),
        seconds=column("seconds", float),
        history=History(column("evals", int), column("best", float)),
        diagnostics={name: np.array([each[name] for each in figures]) for name in names},
        maxcv=column("maxcv", float),
        stderr=column("stderr", float),
        failure_rate=column("failure_rate", float),
        failures=Failures(**{name: column(name, int) for name in Failures._fields}),
        traceback=next((record["traceback"] for record in records if "traceback" in record), ""),
        x=np.array([points.get(record["run"], no_point) for record in records]) if points else None,
        maximize=maximize,
        target=settings.get("target"),
        _is_described=any(name in problem for name in _DESCRIPTION),
    )


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study folder, finished or not.

    Examples:
        >>> _ = jaxcc.study(["decc"], [jaxcc.suites.cec2008(1, dim=10)], runs=2, max_evals=1000, out="first")
        >>> [(cell.algorithm, len(cell.fun)) for cell in jaxcc.load_study("first").cells]
        [('decc', 2)]
    """
    path = Path(path)
    manifest = read_manifest(path)
    cells, environments = [], []
    revised = collections.Counter[str]()  # The runs of each algorithm that a later revision of it made.
    for problem, planned in manifest["cells"].items():
        described = manifest["problems"][problem]
        for algorithm, runs in planned.items():
            pieces, points = _read_cell(cell_folder(path, problem, algorithm), described["dim"])
            cells.append(_cell(manifest["settings"], described, algorithm, runs, _records(pieces), points))
            last_format = earlier.last_format_like(manifest["algorithms"].get(algorithm, {})) or FORMAT
            for piece in pieces:
                if piece["format"] > last_format:
                    revised[algorithm] += len(piece["runs"])
                if piece["environment"] not in environments:
                    environments.append(piece["environment"])
    cautions = tuple(_caution(name, manifest["algorithms"][name], count) for name, count in revised.items())
    for caution in cautions:
        warnings.warn(f"in the study {path}, {caution}", stacklevel=2)
    return Study(
        path=path, settings=manifest["settings"], cells=cells, environments=environments, _cautions=cautions
    )


def _read_cell(folder: Path, dim: int) -> tuple[list[Json], dict[int, np.ndarray]]:
    """Its pieces, and the points that were kept, by run."""
    pieces: list[Json] = []
    points: dict[int, np.ndarray] = {}
    for file, runs in _pieces(folder).items():
        pieces.append(_read_piece(file, runs))
        points |= _read_points(file.with_suffix(".npy"), runs, dim)
    return pieces, points


def _records(pieces: list[Json]) -> list[Json]:
    """In the order of the runs. Where pieces overlap, the first counts."""
    by_run = {record["run"]: record for piece in reversed(pieces) for record in piece["runs"]}
    return [by_run[run] for run in sorted(by_run)]


def _caution(algorithm: str, identity: Identity, count: int) -> str:
    revised = "the portfolio" if earlier.is_portfolio(identity) else "its local search"
    return (
        f"{algorithm} mixes two revisions of {revised}: an earlier release began it, and a later one "
        f"finished {count} of its runs. To compare like with like, run it again under a new label."
    )
