"""What float32 would lose of a problem. Unless a user asks for that precision, none of it may be lost."""

import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.bounds import Box
from jaxcc.problem.box import distinct_entries
from jaxcc.problem.description import Description, Keywords, has_tracers, read_description, restated
from jaxcc.problem.dtypes import FLOAT32, FLOAT64, is_x64, resolve_dtype
from jaxcc.problem.scales import skips_whole_numbers
from jaxcc.problem.tolerances import is_lost_in_float32
from jaxcc.problem.uncompilable import FLOAT32_ADVICE

_FLOATS = np.finfo(FLOAT32)
_FEWEST_FLOATS = 2**16  # A range with fewer float32 numbers than this has lost most of its digits.
_FEWEST_IN_SPREAD = 2**8  # Likewise around x0, where a small spread may be meant only as a first step.


def description_for_jax(box: Box, dtype: DTypeLike | None, given: Keywords) -> Description:
    """For a search that has no objective to call as plain Python."""
    if dtype is not None or is_x64() or has_tracers(box, given):
        return read_description(box, resolve_dtype(dtype), given)
    unrounded = read_description(box, FLOAT64, given)
    if loss := float32_loss(unrounded):
        raise ValueError(f"{loss}. {FLOAT32_ADVICE}")
    return restated(unrounded, FLOAT32, Keywords())


def float32_loss(description: Description) -> str | None:
    """The first thing that it would lose of a description in float64, in words."""
    checks = _coarse_box, _coarse_spread, _skipped_whole_numbers, _lost_limit
    return next(filter(None, (check(description) for check in checks)), None)


def _is_coarse(lower: np.ndarray, upper: np.ndarray, fewest: int) -> np.ndarray:
    sizes = np.maximum(abs(lower), abs(upper)).clip(2 * float(_FLOATS.tiny / _FLOATS.eps))
    return (upper > lower) & (upper - lower < fewest * sizes * float(_FLOATS.eps) / 2)


def _coarse_box(description: Description) -> str | None:
    lower, upper = np.broadcast_arrays(*map(distinct_entries, (description.lower, description.upper)))
    if not (is_coarse := _is_coarse(lower, upper, _FEWEST_FLOATS)).any():
        return None
    index = int(is_coarse.argmax())
    return f"float32 is too coarse for the box at index {index}, which is [{lower[index]}, {upper[index]}]"


def _coarse_spread(description: Description) -> str | None:
    if (scales := description.scales) is None or scales.spread is None:
        return None
    x0, spread = np.asarray(scales.x0), np.asarray(scales.spread)
    is_coarse = _is_coarse(x0 - spread, x0 + spread, _FEWEST_IN_SPREAD)
    if scales.whole is not None:  # Those need only every whole number.
        is_coarse &= ~scales.whole
    if not is_coarse.any():
        return None
    index = int(is_coarse.argmax())
    return (
        f"float32 is too coarse for the spread at index {index}, which is {spread[index]} around {x0[index]}"
    )


def _skipped_whole_numbers(description: Description) -> str | None:
    if (scales := description.scales) is None or scales.whole is None:
        return None
    ends = np.nan_to_num([scales.lower, scales.upper], posinf=1, neginf=1)
    if not (skips := skips_whole_numbers(scales, ends, FLOAT32, np).any(axis=0)).any():
        return None
    return f"float32 cannot reach every whole number at index {skips.argmax()}"


def _lost_limit(description: Description) -> str | None:
    for number, constraint in enumerate(description.constraints):
        if is_lost_in_float32(constraint):
            return f"float32 cannot hold a limit of constraints[{number}]"
    return None
