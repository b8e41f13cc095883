"""Describing a grid for a study's manifest, and checking it against what the folder holds under its names."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxcc.cycle.setup import Goal
from jaxcc.drivers.task import Task, Work
from jaxcc.methods.algorithm import Algorithm, bind
from jaxcc.parts.shape import Shape
from jaxcc.storage import format1
from jaxcc.storage.identity import Identity, algorithm_identity, check_same, entry, proves_same_objective
from jaxcc.studies import folder
from jaxcc.studies.pieces import Piece
from jaxcc.studies.witnesses import check_values
from jaxcc.system.files import Json


def register_grid(
    path: Path,
    saved: Json,
    rows: Mapping[str, Sequence[Piece]],
    algorithms: Mapping[str, Algorithm],
    goal: Goal,
    seed: int,
    batch_size: int | None,
) -> None:
    """`saved` is the manifest so far, and `rows` has the cells of each problem."""
    tasks = {key: cells[0].work.task for key, cells in rows.items()}
    # A study knows an algorithm apart from any problem.
    plans = {
        label: bind(algorithm, Shape(dim=1, members=algorithm.members, batch_size=batch_size))
        for label, algorithm in algorithms.items()
    }
    grid: Json = {
        "settings": _settings(goal, seed, _dtype_of(list(tasks.values()), saved)),
        "problems": {key: _problem_identity(cells[-1].work) for key, cells in rows.items()},
        "algorithms": {label: algorithm_identity(plan) for label, plan in plans.items()},
        "cells": {key: dict.fromkeys(algorithms, len(cells[0].runs)) for key, cells in rows.items()},
    }

    def check_entry(kind: str, name: str, old: Identity, what: str, is_format_1: bool) -> None:
        new = grid[kind][name]
        if not is_format_1:
            check_same(old, new, what)
        elif kind == "problems":
            tasks[name].check_format_1(old, new, {}, what)
        else:
            format1.check_same(old, format1.algorithm_identity(plans[name]), new, what)
        if kind == "problems" and not proves_same_objective(old, new):
            check_values({cell.folder: cell.work for cell in rows[name]}, what)

    folder.register(path, grid, check_entry)


def _problem_identity(work: Work) -> Identity:
    task, setup = work.task, work.setup
    with task.mode():
        identity = task.identity() | {
            "max_evals": int(setup.budget),
            "checkpoints": list(task.problem.protocol.checkpoints),
        }
        if setup.x0 is not None:
            identity["x0"] = entry(setup.x0)
    return identity


def _dtype_of(tasks: Sequence[Task], saved: Json) -> str:
    """That of the compiled problems. Each in plain Python has its own, so they settle it only at first."""
    if compiled := [task for task in tasks if task.python is None]:
        return compiled[0].problem.dtype.name
    return saved["settings"]["dtype"] if saved else tasks[0].problem.dtype.name


def _settings(goal: Goal, seed: int, dtype: str) -> Identity:
    settings: Identity = {"seed": seed, "count": goal.count, "dtype": dtype}
    if goal.maximize:
        settings["maximize"] = True
    ends = {"target": goal.target, "patience": goal.patience, "tol": goal.tol}
    return settings | {name: float(value) for name, value in ends.items() if value is not None}
