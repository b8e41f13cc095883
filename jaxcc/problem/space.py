"""Where to search: the many ways of saying it, brought to one form."""

import re
from typing import Any, NamedTuple

import numpy as np

from jaxcc.problem.checks import check_box, check_start
from jaxcc.problem.packing import Packing, pack_start, split_bounds


class Space(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    x0: np.ndarray | None
    packing: Packing | None


def read_space(lower: Any, upper: Any, dim: int | None, bounds: Any, x0: Any, dtype: np.dtype) -> Space:
    start, packing = pack_start(x0)
    if bounds is not None:
        if lower is not None or upper is not None:
            raise ValueError("give bounds, or lower and upper, but not both")
        lower, upper = split_bounds(bounds)
        if dim is None and start is None and np.ndim(lower) == 0:
            dim = 1
    elif packing is not None and lower is not None and upper is not None:
        lower, upper = packing.pack_bound("lower", lower), packing.pack_bound("upper", upper)
    if dim is None and start is not None and np.ndim(lower) == np.ndim(upper) == 0:
        dim = len(start)
    try:
        lower, upper = check_box(lower, upper, dim, dtype)
        return Space(lower, upper, None if start is None else check_start(start, lower, upper), packing)
    except ValueError as error:
        index = re.search(r"(?:index |x0\[)(\d+)", str(error))
        if packing is None or index is None:
            raise
        raise ValueError(f"{error} (that entry is in {packing.describe(int(index[1]))})") from None
