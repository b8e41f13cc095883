"""The many ways of writing bounds, brought to a lower and an upper side."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.problem.arrays import PyTree, Vector, as_floats, as_numpy, as_widest, is_traced, unmasked
from jaxcc.problem.dtypes import FLOAT64
from jaxcc.problem.labels import has_names
from jaxcc.problem.packing import Packing, is_numbers
from jaxcc.system.resources import check_fits

VECTORS_TO_DESCRIBE = 12  # That reading a problem may take at once, and fewer than any search does.
_OPEN_SIDES = (-np.inf, np.inf)  # What SciPy writes as None.
Sides = tuple[Any, Any]  # The lower bounds and the upper ones.


class Box(NamedTuple):
    """As the user gave it."""

    lower: PyTree = None
    upper: PyTree = None
    dim: int | None = None
    bounds: PyTree = None


class _TwoReadings(ValueError):
    """Its message is whole, and needs no word of the form of x0."""


def with_tables_as_sides(box: Box) -> Box:
    """Bounds with rows, whether in nested lists or in a `Bounds`, as arrays for `lower` and `upper`."""
    if hasattr(box.bounds, "lb") and box.lower is box.upper is None:
        has_table = _is_table(box.bounds.lb) or _is_table(box.bounds.ub)
        return box._replace(lower=box.bounds.lb, upper=box.bounds.ub, bounds=None) if has_table else box

    def as_table(side: PyTree) -> PyTree:
        has_rows = type(side) in (list, tuple) and len(side) > 1 and all(map(is_numbers, side))
        return np.array(side, float) if has_rows and len(set(map(len, side))) == 1 else side

    return box._replace(lower=as_table(box.lower), upper=as_table(box.upper))


def _is_table(bound: object) -> bool:
    """A single column or row is more likely a mistake for a vector."""
    return isinstance(bound, np.ndarray | jax.Array) and bound.squeeze().ndim > 1


def form_of_bounds(box: Box) -> PyTree:
    """With no x0, bounds that have rows or keys give the points their form. Otherwise None."""

    def like(*sides: Any) -> PyTree:
        if keyed := next((side for side in sides if isinstance(side, Mapping)), None):
            return {key: like(*(x.get(key) if isinstance(x, Mapping) else x for x in sides)) for key in keyed}
        shape = np.broadcast_shapes(*map(np.shape, sides))
        _check_shape_fits(shape)
        return np.zeros(shape)

    def like_pair(pair: Any) -> PyTree:
        if isinstance(pair, Mapping):
            return {key: like_pair(each) for key, each in pair.items()}
        if hasattr(pair, "lb"):
            return like(pair.lb.squeeze(), pair.ub.squeeze())
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise ValueError(f"with no x0, bounds needs a (lower, upper) pair for each key, got {pair!r}")
        return like(*pair)

    if isinstance(box.bounds, Mapping):
        return like_pair(box.bounds)
    has_form = any(_is_table(side) or isinstance(side, Mapping) for side in (box.lower, box.upper))
    return like(box.lower, box.upper) if has_form else None


def _check_shape_fits(shape: tuple[int, ...]) -> None:
    """A view may stand for more numbers than fit."""
    check_fits(VECTORS_TO_DESCRIBE * FLOAT64.itemsize * math.prod(shape), f"bounds of shape {shape}")


def flat_sides(box: Box, packing: Packing | None, start: Vector | None, is_open: bool) -> Sides:
    """Each side as a number or a vector. One that is missing is infinite if the box may be open."""
    lower, upper, _, bounds = box
    if bounds is not None and (lower is not None or upper is not None):
        raise ValueError("give bounds, or lower and upper, but not both")
    if packing is not None and has_names(bounds) and bounds.shape[1:] == (2,):
        lower, upper = (packing.by_name("bounds", bounds.iloc[:, side]) for side in (0, 1))
    elif bounds is not None:
        return split_bounds(bounds, packing, start)
    if is_open:
        lower = -np.inf if lower is None else lower
        upper = np.inf if upper is None else upper
    if packing is None or lower is None or upper is None:
        return lower, upper
    return (
        packing.pack("lower", packing.by_name("lower", lower)),
        packing.pack("upper", packing.by_name("upper", upper)),
    )


def split_bounds(bounds: PyTree, packing: Packing | None, start: Vector | None = None) -> Sides:
    """From a `Bounds`, one pair a variable, or a tree of pairs."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    if hasattr(bounds, "lb"):
        lower, upper = as_floats("bounds", bounds.lb), as_floats("bounds", bounds.ub)
        if lower.size == 1:
            return lower.item(), upper.item()
    elif is_traced(bounds):
        if packing is not None:
            return _sides_of_tree(bounds, packing, start)
        lower, upper = _checked_pairs(as_widest("bounds", bounds)).T
    else:
        if isinstance(bounds, Mapping) and packing is None:
            raise ValueError("bounds with keys need an x0 with the same keys")
        pairs = _as_objects(bounds)
        if packing is not None and pairs.shape != (packing.size, 2):
            return _sides_of_tree(bounds, packing, start)
        lower, upper = _with_open_sides(_checked_pairs(pairs)).T
    if packing is not None and len(lower) == packing.size:
        for side in (lower, upper):
            packing.check_order_is_harmless("bounds", side)
    return lower, upper


def _as_objects(bounds: PyTree) -> np.ndarray:
    """An array that may hold None. It has no axes if the bounds make no array."""
    if hasattr(bounds, "shape"):
        _check_shape_fits(bounds.shape)
    try:
        return np.array(unmasked("bounds", as_numpy(bounds)), dtype=object)
    except ValueError:
        return np.array(None)


def _checked_pairs(pairs: np.ndarray) -> np.ndarray:
    if pairs.shape[1:] != (2,):
        raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
    return pairs


def _is_none(objects: np.ndarray) -> np.ndarray:
    return np.equal(objects, np.array(None))


def _with_open_sides(pairs: np.ndarray) -> np.ndarray:
    return np.where(_is_none(pairs), _OPEN_SIDES, pairs)


def _sides_of_tree(bounds: PyTree, packing: Packing, start: Vector | None) -> Sides:
    """From a tree like x0 with a (lower, upper) pair for each branch, or for each column of a leaf."""

    def side(which: int, pair: Any, number: int) -> np.ndarray:
        x0 = None if start is None else packing.leaf(start, number)
        return _sides_of_leaf(pair, packing.shapes[number], x0)[which]

    try:
        lower, upper = (packing.pack_with(functools.partial(side, n), bounds, is_numbers) for n in (0, 1))
    except _TwoReadings:
        raise
    except (TypeError, ValueError) as error:
        wanted = "match the form of x0, with a (lower, upper) pair for each branch"
        raise ValueError(f"bounds must {wanted}: {error}") from None
    return lower, upper


def _sides_of_leaf(pair: Any, shape: tuple[int, ...], x0: Vector | None) -> Sides:
    def side(bound: object, if_open: float) -> np.ndarray:
        array = as_widest("a bound", if_open if bound is None else bound)
        return array.reshape(()) if array.size == 1 else array

    if hasattr(pair, "lb"):
        lower, upper = pair.lb, pair.ub
    elif _has_pairs_for_columns(pair, shape):
        return _sides_of_table(np.array(pair, object), shape, x0)
    else:
        lower, upper = pair
    return side(lower, -np.inf), side(upper, np.inf)


def _has_pairs_for_columns(pair: Any, shape: tuple[int, ...]) -> bool:
    try:
        *lead, last = np.shape(pair)
    except (ValueError, TypeError):  # It is ragged, or traced.
        return False
    return last == 2 and bool(lead) and tuple(lead) == shape[-len(lead) :] and not is_traced(pair)


def _sides_of_table(table: np.ndarray, shape: tuple[int, ...], x0: Vector | None) -> Sides:
    """Its last axis tells lower from upper, as in SciPy. If its first could too, x0 must settle which."""

    def holds_x0(sides: Sides) -> bool:
        lower, upper = sides
        point = lower if x0 is None or is_traced(x0) else x0
        return bool(np.all((lower <= point) & (point <= upper)))

    filled = _with_open_sides(table).astype(float)
    by_last_axis = filled[..., 0], filled[..., 1]
    has_two_sides = len(table) == 2 and table.shape[1:] == shape[len(shape) + 1 - table.ndim :]
    if not has_two_sides or _is_none(table).any():
        return by_last_axis
    by_first_axis = filled[0], filled[1]
    if np.array_equal(by_first_axis, by_last_axis) or not holds_x0(by_last_axis):
        return by_first_axis
    if not holds_x0(by_first_axis):
        return by_last_axis
    readings = "a (lower, upper) pair for each of two variables or columns, or the lower and the upper bounds"
    raise _TwoReadings(f"bounds of {table.tolist()} could be {readings}. Give lower and upper instead")
