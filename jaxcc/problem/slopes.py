"""The user's `jac`, and a constraint's own: reading what they return, in JAX or in plain Python."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import Vector, as_numpy, namespace_of
from jaxcc.problem.constraints import Constraint, Constraints, Sparse, as_array
from jaxcc.problem.packing import Packing, in_form, opened_dataclasses


def read_jac(jac: object, given_rows: int) -> Opaque | None:
    if jac is None or jac is False:
        return None
    if not (jac is True or callable(jac) or (isinstance(jac, str) and jac == "autodiff")):
        raise ValueError(f'jac must be "autodiff", a function, or True if fun returns it too; got {jac!r}')
    if jac is True and given_rows:
        raise ValueError("fun returns its constraints' values, so jac cannot be True: pass a function")
    return Opaque(jac)


def value_and_gradient(returned: object) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(f"with jac=True, fun must return (value, gradient); got {type(returned).__name__}")
    return returned[0], returned[1]


def as_slopes(name: str, given: Any, packing: Packing | None, shape: tuple[int, ...]) -> Any:
    """A gradient, or several. It may come in the form of x0, with any other axes leading in each leaf."""
    given = given.toarray() if hasattr(given, "toarray") else given
    if packing is not None and jax.tree.structure(tree := opened_dataclasses(given)) == packing.treedef:
        leaves, lead = list(map(as_array, jax.tree.leaves(tree))), shape[:-1]
        shapes = [leaf.shape for leaf in leaves]
        if shapes == [lead + each for each in packing.shapes] or (
            lead == (1,) and shapes == [*packing.shapes]
        ):
            return namespace_of(leaves).concatenate([leaf.reshape(*lead, -1) for leaf in leaves], axis=-1)
    if packing is not None and len(packing.shapes) > 1:
        raise ValueError(f"{name} must return the form of x0, whose leaves have shapes {packing.shapes}")
    slopes = as_array(as_numpy(given))
    if slopes.dtype.kind not in "fiu" or [n for n in slopes.shape if n != 1] != [n for n in shape if n != 1]:
        got = "None" if given is None else f"{slopes.dtype} of shape {slopes.shape}"
        raise ValueError(f"{name} must return real numbers of shape {shape}, but returned {got}")
    return slopes.reshape(shape)


def constraint_slopes(
    constraints: Constraints,
    x: Vector,
    packing: Packing | None,
    otherwise: Callable[[int], Any] | None = None,
) -> list[Any]:
    """A matrix for each constraint. `otherwise` gives that of one with no `jac`, from its number."""

    def matrix_of(number: int, constraint: Constraint) -> Any:
        rule, shape = constraint.rule, (len(constraint.lower), len(x))
        if constraint.jac is not None:
            given = constraint.jac.value(in_form(packing, x.copy()))
            return as_slopes(f"the jac of constraints[{number}]", given, packing, shape)
        if otherwise is not None:
            return otherwise(number)
        if isinstance(rule, Sparse):
            places = rule.rows.astype(int) * len(x) + rule.columns
            return np.bincount(places, rule.entries, shape[0] * len(x)).reshape(shape)
        if isinstance(rule, Opaque):
            warnings.warn(
                f"constraints[{number}] has no jac, so differences take the place of all gradients",
                stacklevel=2,
            )
            return np.full(shape, np.nan)
        return rule

    return [matrix_of(*each) for each in enumerate(constraints)]
