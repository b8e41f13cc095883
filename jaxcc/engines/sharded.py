"""The fused engine over devices: runs split evenly among them, on one host or several."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcc.compiling.jaxprs import equations
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_by, is_short_of, pause_at, shares_rounds
from jaxcc.cycle.loop import pass_over_stages
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.cycle.steps import find_batch, places_in
from jaxcc.engines.hardware import Hardware, spans_hosts
from jaxcc.engines.runs import Runs, Starts, stacked, unlimited
from jaxcc.problem.arrays import PyTree
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.signals import held
from jaxcc.tracing.objective import Objective, compiled_for

_SHARDING_PRIMITIVES = ("sharding_constraint", "shard_map", "reshard")
_SUBSETS = 8
_FEWEST_FOR_SUBSETS = 256  # Runs. Each subset is a chain of launches of its own, so it needs many.


def _subsets(plan: Plan, objective: Objective, runs: int) -> int:
    """The fused loop pads vmapped runs to the widest. So many runs are split into subsets of like width."""
    has_widths = any(place.width > 0 for place in places_in(plan.stages))
    is_padded = has_widths and not shares_rounds(plan, objective)
    return _SUBSETS if is_padded and runs >= _FEWEST_FOR_SUBSETS and not plan.needs_gradients else 1


def _advance_in_subsets(plan: Plan, pauses: bool, objective: Objective, first: State, *ends: Array) -> State:
    def one_pass(state: State) -> State:
        pause = pause_at(state, ends[0]) if pauses else None
        return pass_over_stages(plan.stages, objective, state, ~state.done, pause_at=pause)

    def again(states: State) -> State:
        states, position = jax.vmap(functools.partial(find_batch, plan.stages))(states)
        order = jnp.lexsort((position.width, position.stage))
        subsets = jax.tree.map(lambda leaf: leaf[order.reshape(_SUBSETS, -1)], states)
        subsets = lax.map(jax.vmap(one_pass), subsets)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[jnp.argsort(order)], subsets)

    return lax.while_loop(lambda now: is_short_of(first, now, *ends).any(), again, first)


def advance_sharded(plan: Plan, pauses: bool, mesh: Mesh | None, batching: str, *given: PyTree) -> State:
    def on_one_device(objective: Objective, states: State, evals: Array, cycles: Array) -> State:
        one = functools.partial(advance_by, plan, pauses, objective, evals=evals, cycles=cycles)
        if batching == "loop":
            return lax.map(one, states)
        if _subsets(plan, objective, len(states.stage)) > 1:
            return _advance_in_subsets(plan, pauses, objective, states, evals, cycles)
        in_rounds = shares_rounds(plan, objective) and len(states.stage) > 1  # One run needs no padding.
        return jax.vmap(functools.partial(one, in_rounds=in_rounds))(states)

    if mesh is None:
        return on_one_device(*given)
    # Runs never talk to each other, so each device goes at its own pace, with no collective.
    runs, shared = PartitionSpec("runs"), PartitionSpec()
    specs = shared, runs, shared, shared
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)(*given)


def _has_users_mesh(objective: Objective) -> bool:
    """Whether the user says how each evaluation is spread over devices, which leaves none for the runs."""
    found = (each for program in objective.programs for each in equations(program.jaxpr))
    is_set = not jax.sharding.get_abstract_mesh().empty
    return is_set or any(each.primitive.name in _SHARDING_PRIMITIVES for each in found)


def _has_explicit_sharding(objective: Objective) -> bool:
    found = (each for program in objective.programs for each in equations(program.jaxpr))
    shardings = (getattr(result.aval, "sharding", None) for each in found for result in each.outvars)
    return any(each is not None and any(each.spec) for each in shardings)


class ShardedRuns(Runs):
    def __init__(
        self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, hardware: Hardware
    ) -> None:
        devices, batching, _, runs = hardware
        self._mesh = None if _has_users_mesh(objective) else Mesh(np.array(devices), ("runs",))
        devices = devices if self._mesh else jax.local_devices()[:1]
        if self._mesh is None and _has_explicit_sharding(objective):
            batching = "loop"  # JAX cannot vmap a branch that reads such an array.
        self._plan, self._runs, self._spans_hosts = plan, runs, spans_hosts(devices)
        share = -(-runs // len(devices))
        subsets = _subsets(plan, objective, share) if batching == "vmap" else 1
        share += -share % subsets

        def padded(run: int) -> State:
            state: Any = starts(min(run, runs - 1)).state
            no_reserve = jax.tree.map(np.zeros_like, state.progress.reserve)
            ended = state.progress._replace(exhausted=np.True_, reserve=no_reserve)
            return state if run < runs else state._replace(progress=ended)

        shards = {
            device: stacked([padded(position * share + offset) for offset in range(share)])
            for position, device in enumerate(devices)
            if device.process_index == jax.process_index()
        }
        self._advance = compiled_for(
            objective, advance_sharded, plan, pauses, self._mesh, batching, donate_argnums=1
        )
        nothing = type(unlimited())(0)
        with Mode.for_search().entered():
            self._states, self._data = self._placed(shards, jax.tree.leaves(objective))
            # Compile now, while no signal is held.
            self._states = self._advance(self._data, self._states, nothing, nothing)
        self.results()

    def _placed(self, shards: dict[jax.Device, State], data: list[Array]) -> tuple[State, list[Array]]:
        if (mesh := self._mesh) is None:
            return jax.device_put(*shards.values()), data
        by_runs, everywhere = NamedSharding(mesh, PartitionSpec("runs")), NamedSharding(mesh, PartitionSpec())
        states = jax.tree.map(
            lambda *parts: jax.make_array_from_single_device_arrays(
                (len(parts[0]) * mesh.size, *parts[0].shape[1:]), by_runs, list(parts)
            ),
            *map(jax.device_put, shards.values(), shards),
        )
        return states, [
            jax.make_array_from_callback(leaf.shape, everywhere, leaf.__getitem__)
            for leaf in jax.device_get(data)
        ]

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        with held, Mode.for_search().entered():
            self._states = jax.block_until_ready(self._advance(self._data, self._states, evals, cycles))

    def _fetch(self, tree: PyTree) -> PyTree:
        whole = multihost_utils.process_allgather(tree, tiled=True) if self._spans_hosts else tree
        return jax.tree.map(lambda leaf: np.array(leaf)[: self._runs], whole)

    def results(self) -> Result:
        with Mode.for_search().entered():
            return self._fetch(jax.vmap(functools.partial(result_of, self._plan))(self._states))

    def snapshot(self) -> Snapshot:
        return Snapshot("fused", self._fetch(self._states))

    def agree(self, seconds: float) -> float:
        if not self._spans_hosts:
            return seconds
        return float(multihost_utils.broadcast_one_to_all(np.float32(seconds)))
