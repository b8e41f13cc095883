"""Summaries over runs."""

import numpy as np
from numpy.typing import ArrayLike


def quantiles(values: ArrayLike, shares: ArrayLike) -> np.ndarray:
    """Along the run axis, interpolated as `np.median` does. Unlike NumPy's, they allow infinite runs."""
    ordered = np.sort(np.asarray(values, float), axis=0)
    places = np.asarray(shares) * (len(ordered) - 1)
    below = ordered[np.floor(places).astype(int)]
    above = ordered[np.ceil(places).astype(int)]
    weight = (places % 1).reshape(places.shape + (1,) * (ordered.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - weight) * below + weight * above)[()]
