"""Points that an earlier search asked for are still owed. A stage of their own takes their values."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxcc.cycle.places import WHOLE
from jaxcc.cycle.plan import Plan
from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.draws import derive_key
from jaxcc.parts.operators import drawn_member
from jaxcc.parts.stage import Stage
from jaxcc.storage.earlier import Arrays
from jaxcc.storage.migration import is_lost


@dataclasses.dataclass(frozen=True)
class Leftovers(Stage):
    """It is no part of the algorithm's identity."""

    sizes: tuple[int, ...]

    def batches(self) -> Batches:
        return Batches(tuple(map(self._of_size, self.sizes)))

    def _of_size(self, size: int) -> Batch:
        return Batch(
            size=size,
            due=lambda search, memory: jnp.array(False),
            ask=lambda search, memory, key: (memory, jnp.zeros((self.shape.dim, size))),
            tell=lambda search, memory, points, values: (search, memory),
        )


def _sizes(version: int, arrays: Arrays, plan: Plan) -> dict[str, int]:
    """Of each pending batch that no present stage asked for, by the prefix of its names."""
    prefixes = [name.removesuffix("position.stage") for name in arrays if name.endswith(".position.stage")]
    lost = [prefix for prefix in prefixes if is_lost(int(arrays[f"{prefix}position.stage"]), version, plan)]
    return {prefix: int(arrays[f"{prefix}size"]) for prefix in lost}


def with_leftovers(version: int, arrays: Arrays, plan: Plan) -> Plan:
    """With the stage, if there are such batches."""
    if sizes := tuple(sorted(set(_sizes(version, arrays, plan).values()))):
        return dataclasses.replace(plan, stages=(*plan.stages, Leftovers(sizes, shape=plan.shape)))
    return plan


def handed_over(version: int, arrays: Arrays, plan: Plan) -> Arrays:
    """With such batches put down to the stage that `with_leftovers` added."""
    for prefix, size in _sizes(version, arrays, plan).items():
        stage = plan.stages[-1]
        assert isinstance(stage, Leftovers)
        base, values = arrays[f"{prefix}base"], arrays[f"{prefix}values"]
        points = _whole_points(arrays[f"{prefix}variables"], base, arrays[f"{prefix}points"])[:, :size]
        if len(points) == 0:
            points = _first_members(arrays, run=int(prefix.split(".")[1]), count=size)
        has_slopes = values.ndim > (2 if plan.shape.traits.is_constrained else 1)
        batch = np.int32(stage.sizes.index(size))
        moved = {
            "position.stage": np.int32(len(plan.stages) - 1),
            "position.width": np.int32(WHOLE),
            "position.batch": batch,
            "batch": batch,
            "variables": np.zeros(0, np.int32),
            "base": base[:0],
            "points": np.pad(points, [(0, 0), (0, max(stage.sizes) - size)]),
            "values": values[:, 0] if has_slopes else values,
        }
        arrays = arrays | {prefix + name: np.asarray(value) for name, value in moved.items()}
    return arrays


def _first_members(arrays: Arrays, run: int, count: int) -> np.ndarray:
    """A lean plan saved no points. Its only batch that can be lost is the first, which was a population."""
    x, lower, upper = (jnp.asarray(arrays[f"search.{name}"][run]) for name in ("x", "lower", "upper"))
    key = derive_key(jnp.asarray(arrays["ledger.seed"][run]), 0, jnp.asarray(arrays["ledger.batches"][run]))
    return np.column_stack([x, *(drawn_member(key, int32(row), lower, upper) for row in range(1, count))])


def _whole_points(variables: np.ndarray, base: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A proposal's points, as columns."""
    if variables.size == 0:
        return points
    *_, width, members = points.shape
    blocks = []
    for group, columns in zip(variables.reshape(-1, width), points.reshape(-1, width, members), strict=True):
        is_variable = group < len(base)
        block = np.tile(base[:, None], members)
        block[group[is_variable]] = columns[is_variable]
        blocks.append(block)
    return np.concatenate(blocks, axis=1)
