"""The fused engine over devices: runs split evenly among them, on one host or several."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcc.cycle.algorithm import (
    Algorithm,
    advance_by,
    is_short_of,
    needs_gradients,
    pause_for,
    plan_of,
    rounds_of,
    shares_rounds,
)
from jaxcc.cycle.lockstep import max_over_runs
from jaxcc.cycle.loop import pass_over_stages
from jaxcc.cycle.rounds import advance_in_rounds
from jaxcc.cycle.state import State, batches_of
from jaxcc.cycle.steps import find_batch
from jaxcc.engines.hardware import spans_hosts
from jaxcc.engines.runs import Runs, Starts, stacked, unlimited
from jaxcc.problem.objective import Objective, compiled_for
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.signals import held

_SUBSETS, _FEWEST_FOR_SUBSETS = (
    8,
    256,
)  # Each is a chain of launches of its own, so it needs many runs.


def _subsets(algorithm: Algorithm, state: State, runs: int) -> int:
    """Vmapped runs are padded to the widest among them. So many are split into subsets of like width."""
    has_widths = any(
        each.grouped and len(each.grouped.widths) > 1 for each in batches_of(plan_of(algorithm).stages, state)
    )
    return _SUBSETS if has_widths and runs >= _FEWEST_FOR_SUBSETS and not needs_gradients(algorithm) else 1


def _advance_in_subsets(
    algorithm: Algorithm, objective: Objective, first: State, evals: Array, cycles: Array
) -> State:
    def one_pass(state: State) -> State:
        return pass_over_stages(
            plan_of(algorithm).stages,
            objective,
            state,
            ~state.done,
            pause_at=pause_for(algorithm, state, evals),
        )

    def again(states: State) -> State:
        states, position = jax.vmap(functools.partial(find_batch, plan_of(algorithm).stages))(states)
        order = jnp.lexsort((position.width, position.stage))
        subsets = jax.tree.map(lambda leaf: leaf[order.reshape(_SUBSETS, -1)], states)
        subsets = lax.map(jax.vmap(one_pass), subsets)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[jnp.argsort(order)], subsets)

    return lax.while_loop(lambda now: is_short_of(first, now, evals, cycles).any(), again, first)


def advance_sharded(
    algorithm: Algorithm,
    mesh: Mesh,
    batching: str,
    objective: Objective,
    states: State,
    evals: Array,
    cycles: Array,
) -> State:
    def on_one_device(objective: Objective, states: State, evals: Array, cycles: Array) -> State:
        def one(state: State) -> State:
            return advance_by(algorithm, objective, state, evals, cycles)

        def in_rounds(first: State) -> State:
            return advance_in_rounds(
                rounds_of(algorithm, first),
                first,
                objective,
                lambda now: max_over_runs(is_short_of(first, now, evals, cycles)),
            )

        if batching == "vmap" and shares_rounds(algorithm, objective):
            return jax.vmap(in_rounds)(states)
        if batching == "vmap" and _subsets(algorithm, states, len(states.stage)) > 1:
            return _advance_in_subsets(algorithm, objective, states, evals, cycles)
        return jax.vmap(one)(states) if batching == "vmap" else lax.map(one, states)

    # Runs never talk to each other, so each device goes at its own pace, with no collective.
    runs, shared = PartitionSpec("runs"), PartitionSpec()
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(shared, runs, shared, shared), out_specs=runs, check_vma=False
    )
    return spread(objective, states, evals, cycles)


class ShardedRuns(Runs):
    def __init__(
        self,
        algorithm: Algorithm,
        starts: Starts,
        runs: int,
        objective: Objective,
        devices: list[Any],
        batching: str,
    ) -> None:
        self._algorithm, self._runs, self._spans_hosts = algorithm, runs, spans_hosts(devices)
        mesh = Mesh(np.array(devices), ("runs",))
        sharding, share = NamedSharding(mesh, PartitionSpec("runs")), -(-runs // len(devices))
        subsets = (
            _subsets(algorithm, starts(0)[0], share)
            if batching == "vmap" and not shares_rounds(algorithm, objective)
            else 1
        )
        share += -share % subsets

        def padded(run: int) -> State:
            state: Any = starts(min(run, runs - 1))[0]
            no_reserve = jax.tree.map(np.zeros_like, state.progress.reserve)
            ended = state.progress._replace(exhausted=np.True_, reserve=no_reserve)
            return state if run < runs else state._replace(progress=ended)

        shards = [
            jax.device_put(stacked([padded(position * share + offset) for offset in range(share)]), device)
            for position, device in enumerate(devices)
            if device.process_index == jax.process_index()
        ]
        self._states = jax.tree.map(
            lambda *parts: jax.make_array_from_single_device_arrays(
                (share * len(devices), *parts[0].shape[1:]), sharding, list(parts)
            ),
            *shards,
        )
        everywhere = NamedSharding(mesh, PartitionSpec())
        self._data = [
            jax.make_array_from_callback(leaf.shape, everywhere, leaf.__getitem__)
            for leaf in jax.device_get(jax.tree.leaves(objective))
        ]
        jit = functools.partial(jax.jit, donate_argnums=1)
        self._advance = compiled_for(objective, advance_sharded, algorithm, mesh, batching, jit=jit)
        nothing = type(unlimited())(0)
        self._states = self._advance(
            self._data, self._states, nothing, nothing
        )  # Compile, with no signal held.
        self.results()

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        with held:
            self._states = jax.block_until_ready(self._advance(self._data, self._states, evals, cycles))

    def _fetch(self, tree: Any) -> Any:
        whole = multihost_utils.process_allgather(tree, tiled=True) if self._spans_hosts else tree
        return jax.tree.map(lambda leaf: np.array(leaf)[: self._runs], whole)

    def results(self) -> Result:
        return self._fetch(jax.vmap(functools.partial(result_of, self._algorithm))(self._states))

    def snapshot(self) -> Snapshot:
        return Snapshot("fused", self._fetch(self._states), [])

    def agree(self, seconds: float) -> float:
        return (
            float(multihost_utils.broadcast_one_to_all(np.float32(seconds))) if self._spans_hosts else seconds
        )
