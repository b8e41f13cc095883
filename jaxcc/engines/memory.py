"""What runs need of memory: how many can advance together, and whether they fit at all."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcc.compiling.devices import default_device
from jaxcc.cycle.first_state import state_shapes
from jaxcc.cycle.places import capacity, places_in
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.engines.hardware import Hardware
from jaxcc.methods.algorithm import Algorithm, bind
from jaxcc.parts.shape import Shape
from jaxcc.problem.checks import whole_number
from jaxcc.problem.description import Description
from jaxcc.system.resources import check_fits, cores, memory_limit
from jaxcc.tracing.objective import Objective

_WORKING_COPIES = 4  # Of the population, while a run is being advanced.
_LIVE_ARRAYS = 3  # As large as an objective's largest: a step's input, its output, and one kept for later.
_STATE_COPIES = 3  # Where runs go in waves: as they were, in the order of the waves, and as they come out.


class Footprint(NamedTuple):
    """An estimate for one run, in bytes."""

    state: int
    search: int  # For the search's temporaries, only while it advances.
    objective: int  # Likewise for the objective's.


def footprint(plan: Plan, state: State, objective: Objective | None) -> Footprint:
    """Only the shapes of `state` are read."""
    x = state.search.x
    held = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    members_held = 1 if plan.shape.is_lean else plan.shape.members
    search = _WORKING_COPIES * members_held * x.size * x.dtype.itemsize
    if objective is None or not objective.programs:  # A benchmark's terms take no more than the search does.
        return Footprint(state=held, search=search, objective=0)
    widest = max(capacity(place.proposal_shapes(state)) for place in places_in(plan.stages))
    points = widest if objective.structure else min(widest, objective.most_points(x))
    return Footprint(state=held, search=search, objective=_LIVE_ARRAYS * points * objective.largest_bytes(x))


def waves_needed(each: Footprint, hardware: Hardware) -> int:
    """Into how many waves a device's vmapped runs must be split. One wave advances at a time."""
    runs, working = hardware.runs_a_device, each.search + each.objective
    limit = memory_limit(hardware.devices) / len(hardware.devices)
    if runs * (each.state + working) <= limit:
        return 1
    fitting = max(1, int((limit - _STATE_COPIES * runs * each.state) // working))
    return -(-runs // fitting)


def check_size(dim: int, members: int, dtype: DTypeLike, is_lean: bool = False) -> None:
    """Refuse a size at which not even one batch can be worked on, or if lean one point."""
    numbers = dim + members if is_lean else dim * members
    needed = (1 + _WORKING_COPIES) * numbers * np.dtype(dtype).itemsize
    check_fits(needed, f"a batch of {members:,} points in {dim:,} variables", [default_device()])


def check_size_of(algorithm: Algorithm, description: Description, batch_size: int | None) -> None:
    """`check_size`, for the widest batch that the algorithm would ask for."""
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    shape = Shape(
        dim=description.dim, members=algorithm.members, batch_size=batch_size, traits=description.traits
    )
    _check_widest_batch(bind(algorithm, shape), description.dtype)


def _check_widest_batch(plan: Plan, dtype: np.dtype) -> None:
    whole = (batch.size for stage in plan.stages for batch in stage.batches().whole)
    check_size(plan.shape.dim, max(plan.shape.members, *whole), dtype, plan.shape.is_lean)


def check_memory(plan: Plan, setup: Setup, objective: Objective | None, hardware: Hardware) -> None:
    """Refuse, before anything is allocated, runs that cannot fit even one at a time."""
    runs, devices = hardware.runs, hardware.devices
    _check_widest_batch(plan, setup.lower.dtype)
    state = state_shapes(plan, setup)
    each = footprint(plan, state, objective)
    threads = cores() if hardware.is_cpu and hardware.batching == "loop" else 1
    at_once = min(runs, max(threads, len(devices)))
    is_in_waves = hardware.batching == "vmap" and waves_needed(each, hardware) > 1
    needed = runs * each.state * (_STATE_COPIES if is_in_waves else 1) + at_once * each.search
    what = f"{runs:,} run(s) in {plan.shape.dim:,} variables"
    check_fits(needed, what, devices)
    if objective is not None and needed + at_once * each.objective > memory_limit(devices):
        needed += at_once * _compiled_bytes(objective, plan, state)
        check_fits(needed, f"{what}, with the arrays that the objective makes,", devices)


def _compiled_bytes(objective: Objective, plan: Plan, state: State) -> int:
    """What XLA says that a batch takes. It may never make a large array that the estimate counts."""
    batch = jax.ShapeDtypeStruct((plan.shape.dim, plan.shape.members), state.search.x.dtype)
    keys = jax.ShapeDtypeStruct((plan.shape.members, 2), np.uint32) if plan.shape.traits.noisy else None
    analysis = jax.jit(Objective.of_columns).lower(objective, batch, keys).compile().memory_analysis()
    return 0 if analysis is None else analysis.temp_size_in_bytes
