"""Reading what an objective returns: its value, with any gradient or values of constraints."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import as_array, as_numpy
from jaxcc.problem.labels import in_row_order

_FOR_RESIDUALS = "To minimise the sum of their squares, pass residuals=True"


class Returned(NamedTuple):
    """Each part is as the objective gave it, for one point or for a batch."""

    value: Any
    given: Any = None  # The values of the constraints that have no function.
    gradient: Any = None  # With jac=True.
    residuals: Any = None  # Flat, once the value has become their sum of squares.


def split_returned(returned: Any, has_gradient: bool, rows: int, points: int | None = None) -> Returned:
    """The objective returns a gradient, or so many `rows` of constraints, or neither. Never both."""
    if not (has_gradient or rows):
        return Returned(returned)
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    kind = type(returned).__name__
    if has_gradient:
        if not is_pair:
            raise ValueError(f"with jac=True, fun must return (value, gradient); got {kind}")
        return Returned(returned[0], gradient=returned[1])
    if not is_pair or returned[1] is None:
        raise ValueError(
            "a constraint has None for its function, so the objective must return a pair: "
            f"(value, constraint values). It returned {kind}"
        )
    given = in_row_order("the constraint values", returned[1]) if points else returned[1]
    shape = jnp.shape(as_array(given))
    wanted = (rows,) if points is None else (points, rows)
    if wanted not in (shape, (*shape, 1)):
        raise ValueError(
            f"the objective's constraint values have shape {shape}, and must have shape {wanted}. "
            "A constraint with no function needs a limit for each of its values"
        )
    return Returned(returned[0], given=given)


def check_one_number(value: object) -> None:
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    value = as_numpy(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size == 1 and jnp.isdtype(value.dtype, ("real floating", "integral", "bool")):
            return
        returned = f"an array of shape {value.shape} and type {value.dtype}"
    elif hasattr(value, "__float__"):
        return
    else:
        returned = "None" if value is None else f"a {type(value).__name__}"
    is_many = isinstance(value, list | tuple | dict) or np.size(value) > 1
    advice = f". {_FOR_RESIDUALS}" if is_many else ""
    raise ValueError(f"the objective must return one real number, but returned {returned}{advice}")


def one_number(value: object) -> float:
    """What a Python objective returned for one point. A masked value is NaN."""
    if isinstance(value, float):
        return value
    check_one_number(value)
    value = as_numpy(value[0] if isinstance(value, list | tuple) else value)
    return np.nan if np.ma.is_masked(value) else float(np.ravel(value)[0])


def batch_values(values: object, count: int) -> np.ndarray:
    """What a Python objective returned for `count` points, in float64. A masked value is NaN."""
    if type(values) is np.ndarray and values.shape == (count,) and values.dtype.kind == "f":
        return values.astype(np.float64, copy=False)
    values = as_numpy(in_row_order("the values", values))
    if hasattr(values, "__next__") or isinstance(values, list | tuple):
        array = np.array([one_number(value) for value in values])
    else:
        array = np.asanyarray(values)
    if array.shape not in ((count,), (count, 1)):
        got = "None" if values is None else f"shape {array.shape}"
        advice = f". {_FOR_RESIDUALS}" if array.ndim > 1 and len(array) == count else ""
        raise ValueError(f"expected {count} values, one for each row of points; got {got}{advice}")
    if array.dtype.kind not in "fiub":
        return np.array([one_number(value) for value in array.ravel()])
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan)).reshape(count)
