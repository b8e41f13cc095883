"""Where to search: the many ways of saying it, brought to one form."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcc.problem.arrays import as_floats, as_numpy, is_pandas, unmasked
from jaxcc.problem.checks import check_box, check_start, resolve_dtype, warn_of_coarse_box
from jaxcc.problem.packing import Packing, pack_start


class Space(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray | None
    packing: Packing | None
    warned: bool = False  # That the default dtype is too coarse.


def read_space(lower: Any, upper: Any, dim: int | None, bounds: Any, x0: Any, dtype: Any) -> Space:
    """With no `dtype` the default is used, and a box that it cannot resolve gets a warning."""
    _check_labels_agree({"x0": x0, "lower": lower, "upper": upper, "bounds": bounds})
    start, packing = pack_start(x0)
    if bounds is not None:
        if lower is not None or upper is not None:
            raise ValueError("give bounds, or lower and upper, but not both")
        lower, upper = split_bounds(bounds, packing)
        if dim is None and start is None and np.ndim(lower) == 0:
            dim = 1
    elif packing is not None and lower is not None and upper is not None:
        lower, upper = packing.pack("lower", lower), packing.pack("upper", upper)
    if dim is None and start is not None and np.ndim(as_numpy(lower)) == np.ndim(as_numpy(upper)) == 0:
        dim = len(start)
    try:
        low, high = check_box(lower, upper, dim, resolve_dtype(dtype))
        start = None if start is None else check_start(start, low, high)
    except ValueError as error:
        index = re.search(r"(?:index |x0\[)(\d+)", str(error))
        if packing is None or index is None:
            raise
        raise ValueError(f"{error} (that entry is in {packing.describe(int(index[1]))})") from None
    warned = dtype is None and low.dtype == np.float32 and warn_of_coarse_box(lower, upper)
    return Space(low, high, start, packing, warned)


def split_bounds(bounds: Any, packing: Packing | None) -> tuple[Any, Any]:
    """Lower and upper bounds from a `Bounds`, one pair a variable, or a tree of pairs."""
    if hasattr(bounds, "lb"):
        lower, upper = (as_floats("bounds", side) for side in (bounds.lb, bounds.ub))
        if lower.size == 1:
            return lower.item(), upper.item()
    else:
        if isinstance(bounds, Mapping) and packing is None:
            raise ValueError("bounds with keys need an x0 with the same keys")
        try:
            pairs = np.array(unmasked("bounds", as_numpy(bounds)), dtype=object)
        except ValueError:
            pairs = np.array(None)
        if packing is not None and pairs.shape != (packing.size, 2):
            return packing.pack_pairs(bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
        # SciPy writes an open side as None.
        lower, upper = np.where(pairs == None, [-np.inf, np.inf], pairs).T  # noqa: E711
    if packing is not None and len(lower) == packing.size:
        for side in (lower, upper):
            packing.check_order_is_harmless("bounds", side)
    return lower, upper


def _check_labels_agree(inputs: dict[str, Any]) -> None:
    """pandas lines objects up by label, and a vector by position."""
    labels = {
        name: list(value.index)
        for name, value in inputs.items()
        if is_pandas(value) and hasattr(value, "index")
    }
    for name, index in labels.items():
        first = next(iter(labels))
        if index != labels[first] and set(index) & set(labels[first]):
            raise ValueError(
                f"{name} and {first} have different labels, or the same in another order; "
                f"line them up, as with {name}.reindex({first}.index)"
            )
