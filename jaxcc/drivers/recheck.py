"""The check of a result after a callback that could have changed the problem."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.known import Known
from jaxcc.cycle.state import State
from jaxcc.drivers.task import Task
from jaxcc.problem.dtypes import FLOAT64
from jaxcc.problem.problem import description_of, with_args
from jaxcc.problem.tolerances import limits_of
from jaxcc.results.result import Result
from jaxcc.results.status import CHANGED
from jaxcc.storage.witness import unless_given, witness_of


def checked_again(
    results: Result, states: State, task: Task, args: tuple[object, ...], known: Known | None
) -> Result:
    """A run whose values have changed gets those of the problem as it now stands, and has not succeeded."""
    if task.python is None:  # Its trace holds the problem as it stood at the call.
        task = Task.of(with_args(task.problem, args) if args else task.problem, False, None)
    runs = [jax.tree.map(operator.itemgetter(run), states) for run in range(len(results.fun))]
    witnesses = [unless_given(witness_of(run), known) for run in runs]
    is_changed = np.array([bool(change) for change in task.changes_at(witnesses)])
    if not is_changed.any():
        return results

    with task.evaluating() as values_at:
        table = values_at(results.x)
    now: dict[str, Any] = {"fun": table[:, 0], "status": CHANGED}
    if (limits := limits_of(description_of(task.problem).constraints, FLOAT64, None)) is not None:
        broken = np.maximum(limits.lower - table[:, 1:], table[:, 1:] - limits.upper).clip(0)
        now |= {"maxcv": broken.max(axis=1), "feasible": (broken <= limits.most_tolerance).all(axis=1)}
    changed: dict[str, Any] = {name: np.where(is_changed, now[name], getattr(results, name)) for name in now}
    if results.residuals is not None:
        changed["residuals"] = np.where(is_changed[:, None], np.nan, results.residuals)
    return dataclasses.replace(results, **changed)
