"""The fused engine for accelerators: runs are split among the devices, and a device's advance together.

If they do not all fit in its memory, they go in waves, each of which is vmapped.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcc.compiling.jaxprs import equations, is_key
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_by, is_short_of, pause_at, shares_rounds
from jaxcc.cycle.first_state import state_shapes
from jaxcc.cycle.loop import Fused
from jaxcc.cycle.places import places_in
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.cycle.steps import find_batch
from jaxcc.engines.hardware import Hardware, spans_hosts
from jaxcc.engines.memory import footprint, waves_needed
from jaxcc.engines.runs import Runs, Starts, as_count
from jaxcc.problem.arrays import PyTree
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.signals import held
from jaxcc.tracing.objective import Objective, compiled_for

_SHARDING_PRIMITIVES = (
    "sharding_constraint",
    "shard_map",
    "reshard",
)  # By which a user spreads an objective.
SUBSETS = 8  # The fewest waves, where runs are sorted into them by the widths of their groups.
FEWEST_FOR_SUBSETS = 256  # Runs. Each subset is a chain of launches of its own, so it needs many.


class Waves(NamedTuple):
    """How the runs of one device advance: in so many waves, one after another."""

    total: int
    runs: int  # In each. A wave of one is not vmapped, so its branches stay real.
    by_width: bool = False  # Whether each pass sorts the runs into waves by their group sizes.


def waves_for(plan: Plan, objective: Objective, state: State, hardware: Hardware) -> Waves:
    """Only the shapes of `state`, which is one run's, are read."""
    runs = hardware.runs_a_device
    if hardware.batching == "loop":
        return Waves(total=runs, runs=1)
    count = waves_needed(footprint(plan, state, objective), hardware)
    # The fused loop pads vmapped runs to the widest, so many runs are split into subsets of like width.
    has_many_widths = any(place.width > 0 for place in places_in(plan.stages))
    is_padded = has_many_widths and not shares_rounds(plan, objective) and not plan.needs_gradients
    by_width = is_padded and runs >= FEWEST_FOR_SUBSETS and count < runs
    if by_width:
        count = max(count, SUBSETS)
    return Waves(total=count, runs=-(-runs // count), by_width=by_width)


def _wave_by_wave(advance: Callable[[State], State], waves: Waves, states: State) -> State:
    if waves.runs == 1:
        return lax.map(advance, states)
    if waves.total == 1:
        return jax.vmap(advance)(states)
    split = jax.tree.map(lambda leaf: leaf.reshape(waves.total, waves.runs, *leaf.shape[1:]), states)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), lax.map(jax.vmap(advance), split))


def _advance_on_one_device(
    plan: Plan, pauses: bool, waves: Waves, objective: Objective, first: State, evals: Array, cycles: Array
) -> State:
    if waves.by_width:
        return _advance_by_width(plan, pauses, waves, objective, first, evals, cycles)
    in_rounds = shares_rounds(plan, objective) and waves.runs > 1

    def advance_run(state: State) -> State:
        return advance_by(plan, pauses, objective, state, evals, cycles, in_rounds=in_rounds)

    return _wave_by_wave(advance_run, waves, first)


def _advance_by_width(
    plan: Plan, pauses: bool, waves: Waves, objective: Objective, first: State, evals: Array, cycles: Array
) -> State:
    """Before each pass of the fused loop, the runs are sorted so that those of a wave have like widths."""

    def one_pass(state: State) -> State:
        pause = pause_at(state, evals) if pauses else None
        return Fused(plan.stages, objective, pause_at=pause).one_pass(state, ~state.done)

    def sorted_pass(states: State) -> State:
        states, position = jax.vmap(functools.partial(find_batch, plan.stages))(states)
        order = jnp.lexsort((position.width, position.stage))
        states = _wave_by_wave(one_pass, waves, jax.tree.map(lambda leaf: leaf[order], states))
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], states)

    return lax.while_loop(lambda now: is_short_of(first, now, evals, cycles).any(), sorted_pass, first)


def advance_sharded(plan: Plan, pauses: bool, mesh: Mesh | None, waves: Waves, *given: PyTree) -> State:
    """`given` is the objective, the states, and the evaluations and cycles to go on for."""
    advance = functools.partial(_advance_on_one_device, plan, pauses, waves)
    if mesh is None:
        return advance(*given)
    # Runs never talk to each other, so each device goes at its own pace, with no collective.
    runs, shared = PartitionSpec("runs"), PartitionSpec()
    specs = shared, runs, shared, shared
    return jax.shard_map(advance, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)(*given)


def _hardware_for(objective: Objective, hardware: Hardware) -> tuple[Hardware, Mesh | None]:
    """If the user says how each evaluation is spread over devices, that leaves none for the runs."""
    steps = [each for program in objective.programs for each in equations(program.jaxpr)]
    is_spread = any(each.primitive.name in _SHARDING_PRIMITIVES for each in steps)
    if not is_spread and jax.sharding.get_abstract_mesh().empty:
        return hardware, Mesh(np.array(hardware.devices), ("runs",))
    shardings = (getattr(out.aval, "sharding", None) for each in steps for out in each.outvars)
    if any(each is not None and any(each.spec) for each in shardings):
        hardware = hardware._replace(batching="loop")  # JAX cannot vmap a branch that reads such an array.
    return hardware._replace(devices=jax.local_devices()[:1]), None


def _padded_shard(starts: Starts, numbers: np.ndarray, runs: int, device: jax.Device) -> State:
    """Numbers past the last run get copies of it that have ended."""
    states = starts.of_runs(numbers.clip(max=runs - 1), device)
    is_padding = numbers >= runs
    progress = states.progress
    if is_padding.any():
        reserve = jax.tree.map(lambda reserve: jnp.where(is_padding, 0, reserve), progress.reserve)
        progress = progress._replace(exhausted=progress.exhausted | is_padding, reserve=reserve)
    return states._replace(progress=progress)


class ShardedRuns(Runs):
    def __init__(self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, on: Hardware) -> None:
        on, self._mesh = _hardware_for(objective, on)
        self._plan = plan
        self._runs = on.runs
        self._spans_hosts = spans_hosts(on.devices)
        waves = waves_for(plan, objective, state_shapes(plan, starts.setup), on)
        self._advance = compiled_for(
            objective, advance_sharded, plan, pauses, self._mesh, waves, donate_argnums=1
        )
        numbers = np.arange(len(on.devices) * waves.total * waves.runs).reshape(len(on.devices), -1)
        shards = [
            _padded_shard(starts, own, on.runs, device)
            for device, own in zip(on.devices, numbers, strict=True)
            if not spans_hosts([device])
        ]
        with Mode.for_search().entered():
            self._states = self._joined(shards)
            self._data = self._on_every_device(jax.tree.leaves(objective))
            # Compile now, while no signal is held.
            self._states = self._advance(self._data, self._states, as_count(0), as_count(0))
        self.results()

    def _joined(self, shards: list[State]) -> State:
        if (mesh := self._mesh) is None:
            return jax.device_put(jax.device_get(shards[0]))  # Bound to no device, so the user's mesh rules.
        by_runs = NamedSharding(mesh, PartitionSpec("runs"))

        def joined(*parts: Array) -> Array:
            shape = len(parts[0]) * mesh.size, *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, by_runs, list(parts))

        return jax.tree.map(joined, *shards)

    def _on_every_device(self, data: list[Array]) -> list[Array]:
        if self._mesh is None:
            return data
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        leaves = jax.device_get(data)
        return [jax.make_array_from_callback(x.shape, everywhere, x.__getitem__) for x in leaves]

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        with held, Mode.for_search().entered():
            self._states = jax.block_until_ready(self._advance(self._data, self._states, evals, cycles))

    def _fetch(self, tree: PyTree) -> PyTree:
        whole = multihost_utils.process_allgather(tree, tiled=True) if self._spans_hosts else tree
        return jax.tree.map(lambda leaf: (jnp.copy if is_key(leaf) else np.array)(leaf)[: self._runs], whole)

    def results(self) -> Result:
        with Mode.for_search().entered():
            return self._fetch(jax.vmap(functools.partial(result_of, self._plan))(self._states))

    def snapshot(self) -> Snapshot:
        return Snapshot(engine="fused", states=self._fetch(self._states))

    def agree(self, seconds: float) -> float:
        if not self._spans_hosts:
            return seconds
        return float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))
