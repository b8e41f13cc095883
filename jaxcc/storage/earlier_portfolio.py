"""Carrying on the work that the portfolio of formats 2 and 3 saved, with the present one.

A run keeps its best point, counts and history, what it has learned of constraints and noise and, from
format 3, its strategies. The other methods start afresh from that point, after any points that had already
been asked for.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.cycle.first_state import start
from jaxcc.cycle.places import WHOLE
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.methods.portfolio.portfolio import REVISION
from jaxcc.parts.stage import Batch, Batches, Stage
from jaxcc.storage.names import leaf_names, saved_stages
from jaxcc.system.files import Json

Arrays = dict[str, np.ndarray]
# The arrays that start afresh, by the format that saved them. So do any that are new, or have a new shape.
_METHODS = "quasi-newton", "sqp", "coordinates", "block-tests"
_CHANGED = "search.shares.", *(f"stages.{name}." for name in _METHODS)
_GROUPS = "search.groups.", "search.links", "search.generations"
_AFRESH = {3: _CHANGED, 2: (*_CHANGED, *_GROUPS, "stages.blocks.", "stages.visits.")}


@dataclasses.dataclass(frozen=True)
class Leftovers(Stage):
    """A stage that asks for nothing. It takes the values of points that an earlier revision asked for."""

    sizes: tuple[int, ...]

    def batches(self) -> Batches:
        def of_size(size: int) -> Batch:
            asked = None, jnp.zeros((self.shape.dim, size))
            return Batch(size, lambda *_: jnp.array(False), lambda *_: asked, lambda *told: told[:2])

        return Batches(tuple(map(of_size, self.sizes)))


def format_of(identity: Mapping[str, Any]) -> int | None:
    """Of the earlier portfolio that has this identity. None for any other algorithm."""
    if "algorithm turns" in identity:
        return 2
    revision = identity.get("algorithm shares.revision")
    return 3 if "algorithm shares" in identity and revision != str(REVISION) else None


def comparable(identity: Mapping[str, Any]) -> dict[str, Any]:
    """An identity in which the portfolio's stages are replaced by the settings that chose them."""
    own = [name for name in identity if re.match("algorithm (?!refine)|stages", name)]
    shared = {name: identity[name] for name in identity if name not in own}
    # The first revision recorded a batch size only if that was more than its members.
    sizes = [int(value) for name, value in identity.items() if name.endswith(".batch_size")]
    methods = identity.get("algorithm turns.methods", identity.get("algorithm shares.names"))
    wide = next((size for size in sizes if size > identity["members"]), None)
    return shared | {"methods": methods, "batch_size": wide}


def _leftovers(identity: Mapping[str, Any], arrays: Arrays, plan: Plan) -> dict[str, int]:
    """The size of each pending batch that no present stage asked for, by the prefix of its names."""
    stages = [each for each in plan.stages if not isinstance(each, Leftovers)]
    first = int(not plan.shape.is_lean) if format_of(identity) else len(stages)  # The members come first.
    places = {x.removesuffix("position.stage"): arrays[x] for x in arrays if x.endswith("position.stage")}
    return {prefix: int(arrays[f"{prefix}count"]) for prefix, stage in places.items() if stage >= first}


def with_leftovers(identity: Mapping[str, Any], arrays: Arrays, plan: Plan) -> Plan:
    """With a stage to take the values of such batches. It is no part of the algorithm's identity."""
    sizes = tuple(sorted(set(_leftovers(identity, arrays, plan).values())))
    added = (Leftovers(sizes, shape=plan.shape),) if sizes else ()
    return dataclasses.replace(plan, stages=plan.stages + added)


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


def migrated_pending(identity: Mapping[str, Any], arrays: Arrays, plan: Plan) -> Arrays:
    """Hand such batches to the stage that `with_leftovers` added."""
    stages, changed = plan.stages, Arrays()
    for prefix, size in _leftovers(identity, arrays, plan).items():
        assert isinstance(stages[-1], Leftovers)
        variables, base, points = (arrays[prefix + name] for name in ("variables", "base", "points"))
        sizes, batch = stages[-1].sizes, np.int32(stages[-1].sizes.index(size))
        columns = _whole_points(variables, base, points)[:, :size]
        moved: Json = {"position.stage": np.int32(len(stages) - 1), "position.width": np.int32(WHOLE)}
        moved |= {"position.batch": batch, "batch": batch}
        moved |= {"variables": np.zeros(0, np.int32), "base": base[:0]}
        moved |= {"points": np.pad(columns, [(0, 0), (0, max(sizes) - size)])}
        changed |= {prefix + name: np.asarray(value) for name, value in moved.items()}
    return arrays | changed


def migrated_states(version: int, arrays: Arrays, plan: Plan, setup: Setup) -> Arrays:
    names, state, stage = list(saved_stages(plan)), start(plan, jax.random.key(0), setup), arrays["stage"]
    afresh = {}
    for name, leaf in zip(leaf_names(state, stages=names), jax.tree.leaves(state), strict=True):
        shape = len(stage), *leaf.shape
        is_new = name.startswith(("search.", "stages.")) and np.shape(arrays.get(name, ())) != shape
        if is_new or (name.startswith(_AFRESH[version]) and name != "search.shares.evals"):
            afresh[name] = np.broadcast_to(leaf, shape)
    afresh["stages.quasi-newton.aside.is_apart"] = np.zeros(len(stage), bool)  # Or it would go back to x0.
    # A run goes back to the end of its first stage, unless it is in its last re-evaluation.
    afresh["stage"] = np.zeros_like(stage)
    if (cut := arrays.get("ledger.cut_stage")) is not None:
        afresh |= {"stage": np.where(cut >= 0, names.index("review"), 0), "ledger.cut_stage": cut.clip(max=0)}
    return arrays | afresh
