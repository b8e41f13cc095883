"""The points that a run evaluated, as its result holds them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcc.problem.arrays import PyTree
from jaxcc.problem.packing import Packing, in_form


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evaluations:
    """Every point that `nfev` counts, in the order in which the search proposed them. Arrays are read-only.

    With several runs, each array has a leading run axis, and holds NaN past that run's `nfev`.

    Attributes:
        x: The points, one a row. With a pytree `x0`, each leaf has a leading axis of points.
        fun: Their values, with NaN for a point that failed.
        constraints: A row for each point, with the values of all constraints in order. None without any.
        residuals: A row for each point, with its residuals. None unless the objective returns them.
        given: The points that came from `evaluated`, likewise, or None. A later run that gets this record
            as `evaluated` reads them too.
    """

    x: PyTree
    fun: Any
    constraints: Any = None
    given: "Evaluations | None" = None
    residuals: Any = None

    def __len__(self) -> int:
        return np.shape(self.fun)[-1]


def evaluations_of(
    points: np.ndarray, table: np.ndarray, residuals: int, given: Evaluations | None = None
) -> Evaluations:
    """From views that nobody can write through, since a run may go on in the same arrays."""
    points, table = (np.broadcast_to(array, array.shape) for array in (points, table))
    end = table.shape[-1] - residuals
    return Evaluations(
        x=points,
        fun=table[..., 0],
        constraints=table[..., 1:end] if end > 1 else None,
        given=given,
        residuals=table[..., end:] if residuals else None,
    )


def with_form(evaluations: Evaluations | None, packing: Packing | None) -> Evaluations | None:
    """With the points as the user gave x0."""
    if evaluations is None:
        return None
    x, given = in_form(packing, evaluations.x), with_form(evaluations.given, packing)
    return dataclasses.replace(evaluations, x=x, given=given)
