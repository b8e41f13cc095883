"""How many residuals a Python objective has. The search is compiled for that number, so it comes first."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxcc.cycle.known import Given
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import best_point
from jaxcc.drivers.task import Task
from jaxcc.engines.starts import FreshStarts
from jaxcc.evaluation.protocol import values_from
from jaxcc.problem.constraints import count_rows
from jaxcc.problem.description import Description
from jaxcc.problem.problem import description_of, with_residuals
from jaxcc.problem.residuals import UNCOUNTED
from jaxcc.tracing.samples import sample_points

_MOST_TRIES = 50  # Points, while each fails.


def counted(
    task: Task, known: int | None, prepare: Callable[[Description], tuple[Plan, Setup]], key: Array
) -> Task:
    """The task with that number: as it is `known` from earlier work, or else by a call of the objective.

    The call is at the first run's start, and the run then takes its values, so no evaluation is lost.
    """
    description = description_of(task.problem)
    if description.traits.residuals != UNCOUNTED:
        return task
    if known:
        return dataclasses.replace(task, problem=with_residuals(task.problem, known))
    start = _start_of(*prepare(description_of(with_residuals(task.problem, 1))), key)
    others = 1 + count_rows(description.constraints)
    with task.evaluator(jax.local_devices()[:1]) as evaluator:
        for number in range(_MOST_TRIES):
            x = sample_points(description, number + 1)[-1] if number else start
            table = values_from(evaluator, x[None])
            if count := table.shape[1] - others:
                paid_for = [] if number else [Given(x[None], table)]
                return dataclasses.replace(
                    task, problem=with_residuals(task.problem, count), paid_for=paid_for
                )
    fault = f"the objective failed at its start and at {_MOST_TRIES - 1} other points"
    raise ValueError(f'{fault}, so it has not shown its residuals. With on_error="raise", an error shows why')


def _start_of(plan: Plan, setup: Setup, key: Array) -> np.ndarray:
    traits = plan.shape.traits
    if setup.x0 is not None and not (traits.whole or traits.is_constrained):
        return np.asarray(setup.x0)  # Nothing moves it, so nothing need be compiled.
    return np.asarray(best_point(FreshStarts(plan, key, setup).of_run(0).state, np))
