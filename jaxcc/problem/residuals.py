"""Reading the residuals that an objective returns, and their Jacobian.

In a table, a point's residuals come last: after their sum of squares, and any constraints' values.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import Vector, as_array, as_numpy, is_traced, namespace_of
from jaxcc.problem.checks import whole_number
from jaxcc.problem.labels import in_row_order
from jaxcc.problem.packing import Packing
from jaxcc.problem.trees import opened_dataclasses

UNCOUNTED = -1  # In place of their number, until the objective has shown it.
_REAL = ("real floating", "integral", "bool")


def read_residuals(given: object) -> int:
    """Their number, from the keyword. It is 0 for an objective that returns one value."""
    if given is None or isinstance(given, bool | np.bool_):
        return UNCOUNTED if given else 0
    try:
        return whole_number("residuals", given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"residuals must be True, False or their number; got {given!r}") from None


def check_counted(count: int, driver: str) -> None:
    if count == UNCOUNTED:
        raise ValueError(
            f"{driver} has no function to ask, so give the number of residuals, as in residuals=300"
        )


def check_count(found: int, count: int) -> None:
    if count not in (found, UNCOUNTED):
        raise ValueError(
            f"the objective returned {found:,} residual(s), where there were {count:,}. Their number must "
            "not change: return 0 for one that does not apply, or NaN to fail the point"
        )


def _leaves(name: str, tree: object) -> list[Any]:
    """As arrays of real numbers. A masked entry is NaN."""

    def real(leaf: Any) -> Any:
        leaf = leaf.toarray() if hasattr(leaf, "toarray") else as_numpy(leaf)
        array = leaf if is_traced(leaf) else np.asanyarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise ValueError(f"{name} must be real: give the real and the imaginary parts as two arrays")
        if not jnp.isdtype(array.dtype if array.dtype.kind in "fiubV" else complex, _REAL):
            raise ValueError(f"{name} must be real numbers, in an array or a pytree; got {leaf!r:.60}")
        return array if is_traced(array) else np.ma.filled(array.astype(np.float64), np.nan)

    return [real(leaf) for leaf in jax.tree.leaves(opened_dataclasses(tree), lambda node: node is None)]


def as_residuals(returned: object) -> Vector:
    """One point's, flat and in the order of the leaves. They are a float64 copy, unless traced."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f" and returned.size:
        return returned.astype(np.float64).ravel()
    leaves = [leaf.ravel() for leaf in _leaves("the residuals", returned)]
    if not sum(map(len, leaves)):
        raise ValueError("with residuals=True, the objective must return at least one residual")
    return namespace_of(leaves).concatenate(leaves)


def is_failure(residuals: np.ndarray) -> bool:
    """A lone NaN or infinity fails a point, however many residuals it should have."""
    return residuals.size == 1 and not np.isfinite(residuals[0])


def batch_residuals(returned: Any, points: int, count: int) -> Vector:
    """A row for each of so many points: from a list of what each gave, or from leaves with a row for each."""
    returned = list(returned) if hasattr(returned, "__next__") else in_row_order("the residuals", returned)
    if isinstance(returned, list) and len(returned) == points and not is_traced(returned):
        rows: list[Any] = list(map(as_residuals, returned))
        count = max(map(len, rows), default=0) if count == UNCOUNTED else count
        table = np.full((points, count), np.nan)
        for number, row in enumerate(rows):
            if not is_failure(row):
                check_count(len(row), count)
                table[number] = row
        return table
    if isinstance(returned, list) and len(returned) == points:
        leaves = [jnp.stack(list(map(as_residuals, returned)))]
    else:
        leaves = _leaves("the residuals", returned)
    if not leaves or any(leaf.shape[:1] != (points,) for leaf in leaves):
        got = f"shape {leaves[0].shape}" if len(leaves) == 1 else f"{len(leaves)} leaves of other lengths"
        raise ValueError(f"expected a row of residuals for each of the {points} points; got {got}")
    flat = namespace_of(leaves).hstack([leaf.reshape(points, math.prod(leaf.shape[1:])) for leaf in leaves])
    check_count(flat.shape[1], count)
    return flat


def sum_of_squares(residuals: Vector) -> Any:
    """Along the last axis. It is NaN unless it is finite, so that the point fails."""
    xp = jnp if isinstance(residuals, jax.Array) else np
    with np.errstate(all="ignore"):
        total = (residuals * residuals).sum(axis=-1)
    return xp.where(xp.isfinite(total), total, np.nan)


def as_jacobian(given: Any, packing: Packing | None, shape: tuple[int, int]) -> Vector:
    """With a row for each residual. It may be sparse, or nested as `jax.jacobian` would give it."""
    forms = ((shape[1],),) if packing is None else packing.shapes
    leaves = _leaves("what jac returns", as_array(given) if _is_matrix(given, packing) else given)
    if len(leaves) == len(forms) == 1 and leaves[0].shape == shape:
        return leaves[0]

    # Each leaf of the residuals has one for each leaf of x0.
    blocks = [leaves[first : first + len(forms)] for first in range(0, len(leaves), len(forms))]
    xp = namespace_of(leaves)
    try:
        jacobian = xp.vstack([xp.hstack(list(map(_rows_of, block, forms))) for block in blocks])
    except (TypeError, ValueError):
        jacobian = None
    if jacobian is None or jacobian.shape != shape:
        wanted = f"of shape {shape}" if packing is None else f"in the form of x0, with {shape[0]} rows a leaf"
        got = [leaf.shape for leaf in leaves[: len(forms) + 1]]
        raise ValueError(f"with residuals, jac must return their Jacobian, {wanted}; its shapes are {got}")
    return jacobian


def _is_matrix(given: object, packing: Packing | None) -> bool:
    """Whether it is a list of rows, whose entries are not leaves."""
    return packing is None and isinstance(given, list | tuple) and all(map(_is_row, given))


def _is_row(row: object) -> bool:
    return isinstance(row, list | tuple) and all(np.ndim(entry) == 0 for entry in row)


def _rows_of(leaf: Vector, form: tuple[int, ...]) -> Vector:
    if leaf.shape[max(0, leaf.ndim - len(form)) :] != form and form != (1,):
        raise ValueError(f"a leaf does not end in {form}")
    return leaf.reshape(-1, math.prod(form))
