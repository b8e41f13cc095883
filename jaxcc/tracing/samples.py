"""The inputs at which a compiled objective is compared with direct calls."""

import jax
import numpy as np

from jaxcc.problem.arguments import Arguments
from jaxcc.problem.arrays import is_traced
from jaxcc.problem.description import Description
from jaxcc.problem.problem import Problem, description_of, has_default_dtype
from jaxcc.problem.scales import Scales
from jaxcc.tracing.direct import Sample, Samples
from jaxcc.tracing.program import size_class

_NEAR = 0.1  # Of the box. One sample lies so near its middle, where values often differ most from the rest.


def samples_of(problem: Problem, arguments: Arguments, words: np.ndarray | None) -> Samples | None:
    """Unless the user asks for float32, the points are in float64, so that any harm of rounding shows."""
    description = description_of(problem)
    leaves = jax.tree.leaves(arguments)
    if is_traced(description, leaves):
        return None
    dtype = np.float64 if has_default_dtype(problem) else problem.dtype

    def make(count: int) -> list[Sample]:
        return [(x.astype(dtype), words, leaves) for x in sample_points(description, count)]

    box = float(np.min(description.lower)), float(np.max(description.upper))
    return Samples(make, summary=(np.dtype(dtype), box, size_class(leaves), size_class([description.x0])))


def sample_points(description: Description, count: int) -> np.ndarray:
    """A few points of the box, always the same. The search never sees them."""
    scales = jax.device_get(description.scales or Scales(description.lower, description.upper))
    lower, upper = scales.lower, scales.upper
    if scales.spread is not None:
        lower, upper = lower.clip(scales.x0 - scales.spread), upper.clip(max=scales.x0 + scales.spread)
    shares = np.random.default_rng(0).random((count, len(lower)), lower.dtype)
    shares[0] = 0.5 + _NEAR * (shares[0] - 0.5)
    with np.errstate(all="ignore"):
        points = lower + shares * (upper - lower)
        if scales.logs is not None:
            points = np.where(scales.logs, lower ** (1 - shares) * upper**shares, points).clip(lower, upper)
    return points if scales.whole is None else np.where(scales.whole, points.round(), points)
