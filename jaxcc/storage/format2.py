"""Reading what format 2 wrote. Its runs keep the one tolerance, 1e-6, by which their points were judged."""

import jax
import numpy as np

from jaxcc.cycle.setup import Setup
from jaxcc.problem.tolerances import MILLIONTH
from jaxcc.storage.names import leaf_names


def migrated_arrays(arrays: dict[str, np.ndarray], setup: Setup) -> dict[str, np.ndarray]:
    """A checkpoint's arrays, with those that format 3 added."""
    added, scales = dict[str, np.ndarray](), setup.scales
    if (lower := arrays.get("search.referee.lower")) is not None:
        ranking = {
            "limits.lower": lower,
            "limits.upper": arrays["search.referee.upper"],
            "limits.least_tolerance": np.full_like(lower, MILLIONTH),
            "limits.most_tolerance": np.full_like(lower, MILLIONTH),
            "limits.is_given": np.ones(lower.shape, bool),
            "lowest": np.full_like(lower, np.inf),
            "highest": np.full_like(lower, -np.inf),
            "strays": np.zeros(len(lower), bool),
        }
        known = zip(leaf_names(setup.limits, "limits."), jax.tree.leaves(setup.limits), strict=True)
        ranking = {name: np.broadcast_to(leaf, (len(lower), *leaf.shape)) for name, leaf in known} | ranking
        added |= {f"search.referee.{name}": array for name, array in ranking.items()}
    for name, array in arrays.items():
        record, _, field = name.rpartition(".")
        if record.startswith("search.referee.") and field == "violation":
            added |= {
                f"{record}.is_feasible": array < MILLIONTH,
                f"{record}.failure_rate": np.zeros_like(array),
            }
        if record.startswith("stages.review.") and field == "squares":
            added[f"{record}.failed"] = np.zeros_like(array)
    if scales is not None and scales.logs is not None and scales.x0 is not None:
        x0 = np.broadcast_to(scales.x0, arrays["search.x"].shape)
        with np.errstate(all="ignore"):
            added |= {"search.scales.x0": x0, "search.scales.log_x0": np.where(scales.logs, np.log(x0), x0)}
    return arrays | added
