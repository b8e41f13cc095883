"""Reading what format 3 wrote."""

import numpy as np


def migrated_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A checkpoint's arrays, with those that format 4 added for noise."""
    if (like := arrays.get("search.referee.confirmed.value")) is None:
        return arrays
    means = {
        f"stages.review.batch_means.{name}": np.zeros_like(like)
        for name in ("size", "mean", "squares", "failed")
    }
    return arrays | means | {"search.referee.at_mean": np.full_like(like, np.nan)}
