"""Reading the gradients that a user gives, for the objective and for constraints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import PyTree, Vector, as_array, as_numpy, namespace_of
from jaxcc.problem.constraints import Constraint, Constraints, Sparse
from jaxcc.problem.packing import Packing, in_form
from jaxcc.problem.trees import opened_dataclasses

_SCIPYS_DIFFERENCES = ("2-point", "3-point", "cs")  # As a `jac`, each means that there is none.


def read_jac(jac: object, given_rows: int) -> Opaque | None:
    if jac is None or jac is False or (isinstance(jac, str) and jac in _SCIPYS_DIFFERENCES):
        return None
    if not (jac is True or callable(jac) or (isinstance(jac, str) and jac == "autodiff")):
        raise ValueError(f'jac must be "autodiff", a function, or True if fun returns it too; got {jac!r}')
    if jac is True and given_rows:
        raise ValueError("fun returns its constraints' values, so jac cannot be True: pass a function")
    return Opaque(jac)


def as_slopes(name: str, given: Any, packing: Packing | None, shape: tuple[int, ...]) -> Any:
    """A gradient, or several. It may come in the form of x0, with any other axes leading in each leaf."""
    given = given.toarray() if hasattr(given, "toarray") else given
    if packing is not None:
        if (packed := _packed(given, packing, shape[:-1])) is not None:
            return packed
        if len(packing.shapes) > 1:
            raise ValueError(f"{name} must return the form of x0, whose leaves have shapes {packing.shapes}")
    slopes = as_array(as_numpy(given))
    if slopes.dtype.kind not in "fiu" or _squeezed(slopes.shape) != _squeezed(shape):
        got = "None" if given is None else f"{slopes.dtype} of shape {slopes.shape}"
        raise ValueError(f"{name} must return real numbers of shape {shape}, but returned {got}")
    return slopes.reshape(shape)


def _packed(given: PyTree, packing: Packing, lead: tuple[int, ...]) -> Vector | None:
    """None unless it has the form of x0, with these leading axes."""
    leaves, treedef = jax.tree.flatten(opened_dataclasses(given))
    if treedef != packing.treedef:
        return None
    leaves = list(map(as_array, leaves))
    shapes = tuple(leaf.shape for leaf in leaves)
    is_one_row = lead == (1,) and shapes == packing.shapes
    if not is_one_row and shapes != tuple(lead + each for each in packing.shapes):
        return None
    return namespace_of(leaves).concatenate([leaf.reshape(*lead, -1) for leaf in leaves], axis=-1)


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def row_slopes(
    constraints: Constraints,
    x: Vector,
    packing: Packing | None,
    otherwise: Callable[[int], Array] | None = None,
) -> list[Vector]:
    """A matrix for each constraint. `otherwise` gives that of one with no `jac`, from its number."""

    def matrix_of(number: int, constraint: Constraint) -> Vector:
        rule = constraint.rule
        shape = len(constraint.lower), len(x)
        if constraint.jac is not None:
            given = constraint.jac.value(in_form(packing, x.copy()))
            return as_slopes(f"the jac of constraints[{number}]", given, packing, shape)
        if otherwise is not None:
            return otherwise(number)
        if isinstance(rule, Sparse):
            places = rule.rows.astype(int) * len(x) + rule.columns
            return np.bincount(places, rule.entries, math.prod(shape)).reshape(shape)
        return np.full(shape, np.nan) if isinstance(rule, Opaque) else rule

    return [matrix_of(number, constraint) for number, constraint in enumerate(constraints)]
