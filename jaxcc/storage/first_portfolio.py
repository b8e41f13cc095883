"""Carrying on the work that release 1.1.0's portfolio saved, with the present one.

A run keeps its best point, counts and history, and what it has learned of constraints and noise. The methods
start afresh from that point, after any points that had already been asked for.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, plan_of, replanned, start
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.steps import WHOLE
from jaxcc.methods.portfolio import Leftovers, first_own_stage
from jaxcc.storage.names import leaf_names, stage_names

Arrays = dict[str, np.ndarray]
_AFRESH = ("search.shares.", "search.groups.", "search.links", "search.generations")


def made(identity: Mapping[str, Any]) -> bool:
    return "algorithm turns" in identity


def saved(arrays: Arrays) -> bool:
    return "search.shares.trust" in arrays


def comparable(identity: Mapping[str, Any]) -> dict[str, Any]:
    """An identity in which the portfolio's stages are replaced by the settings that chose them."""
    shared = {
        name: value
        for name, value in identity.items()
        if name.startswith("algorithm refine") or not name.startswith(("algorithm ", "stages"))
    }
    # The first revision recorded a batch size only if that was more than its members.
    sizes = [int(value) for name, value in identity.items() if name.endswith(".batch_size")]
    return shared | {
        "methods": identity.get("algorithm turns.methods", identity.get("algorithm shares.names")),
        "batch_size": next((size for size in sizes if size > identity["members"]), None),
    }


def _leftovers(arrays: Arrays, algorithm: Algorithm) -> dict[str, int]:
    """The size of each pending batch that no present stage asked for, by the prefix of its names."""
    stages = [each for each in plan_of(algorithm).stages if not isinstance(each, Leftovers)]
    first = first_own_stage(algorithm) if saved(arrays) else len(stages)
    return {
        prefix: int(arrays[f"{prefix}count"])
        for name, stage in arrays.items()
        if (prefix := name.removesuffix("position.stage")) != name and stage >= first
    }


def with_leftovers(algorithm: Algorithm, arrays: Arrays) -> Algorithm:
    """With a stage to take the values of such batches. It is no part of the algorithm's identity."""
    sizes = tuple(sorted(set(_leftovers(arrays, algorithm).values())))
    return replanned(algorithm, stages=(*plan_of(algorithm).stages, Leftovers(sizes))) if sizes else algorithm


def _whole_points(variables: np.ndarray, base: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A proposal's points, as columns."""
    if variables.size == 0:
        return points
    *_, width, members = points.shape
    blocks = []
    for group, columns in zip(variables.reshape(-1, width), points.reshape(-1, width, members), strict=True):
        blocks.append(np.tile(base[:, None], members))
        blocks[-1][group[group < len(base)]] = columns[group < len(base)]
    return np.concatenate(blocks, axis=1)


def migrated_pending(arrays: Arrays, algorithm: Algorithm) -> Arrays:
    """Hand such batches to the stage that `with_leftovers` added."""
    stages, changed = plan_of(algorithm).stages, Arrays()
    for prefix, size in _leftovers(arrays, algorithm).items():
        assert isinstance(stages[-1], Leftovers)
        variables, base, points = (arrays[prefix + name] for name in ("variables", "base", "points"))
        sizes, batch = stages[-1].sizes, np.int32(stages[-1].sizes.index(size))
        moved = {
            "position.stage": np.int32(len(stages) - 1),
            "position.width": np.int32(WHOLE),
            "position.batch": batch,
            "batch": batch,
            "variables": np.zeros(0, np.int32),
            "base": base[:0],
            "points": np.pad(
                _whole_points(variables, base, points)[:, :size], [(0, 0), (0, max(sizes) - size)]
            ),
        }
        changed |= {prefix + name: np.asarray(value) for name, value in moved.items()}
    return arrays | changed


def migrated_states(arrays: Arrays, algorithm: Algorithm, setup: Setup) -> Arrays:
    first, names = first_own_stage(algorithm), stage_names(algorithm)
    state, runs = start(algorithm, jax.random.key(0), setup), len(arrays["stage"])
    own = (*_AFRESH, *(f"stages.{name}." for name in names[first:] if name != "refine"))
    afresh = {
        name: np.broadcast_to(leaf, (runs, *leaf.shape))
        for name, leaf in zip(leaf_names(state, stages=names), jax.tree.leaves(state), strict=True)
        if name.startswith(own) and name != "search.shares.evals"
    }
    # A run that was in a turn goes back to the end of the stage before them all.
    stages = {
        name: arrays[name].clip(max=first - 1) for name in ("stage", "ledger.cut_stage") if name in arrays
    }
    return arrays | afresh | stages
