"""Fleets: a set of runs that advance together in compiled chunks, over cores or over devices."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcc.cycle.algorithm import Algorithm, advance_by
from jaxcc.cycle.state import State
from jaxcc.engines.resources import cores, spans_hosts
from jaxcc.problem.problem import Problem
from jaxcc.results.result import Result, result_of


class Fleet(Protocol):
    """What it returns is on the host, with a leading run axis."""

    def advance(self, evals: np.integer, cycles: np.integer) -> None: ...

    def results(self) -> Result: ...

    def states(self) -> State: ...

    def agree(self, seconds: float) -> float:
        """A clock reading that is the same on every host, so that all take the same decisions."""


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *jax.device_get(list(trees)))


class SeparateRuns:
    """Runs that each have a state of their own, in this process."""

    def __init__(self, algorithm: Algorithm, states: list[State]) -> None:
        self._algorithm, self._states = algorithm, states

    def results(self) -> Result:
        return stacked([result_of(self._algorithm, state) for state in self._states])

    def states(self) -> State:
        return stacked(self._states)

    def agree(self, seconds: float) -> float:
        return seconds


_advance_one = jax.jit(advance_by, static_argnums=0, donate_argnums=1)


class Threaded(SeparateRuns):
    """Each run at its true width, as many at a time as there are cores."""

    def __init__(self, algorithm: Algorithm, states: list[State], problem: Problem) -> None:
        super().__init__(algorithm, states)
        self._problem = jax.device_put(problem)
        self._x64 = jnp.result_type(float) == np.float64
        nothing = jnp.result_type(int).type(0)
        self._advance_run(0, nothing, nothing)  # Compile once, and in the caller's thread.

    def _advance_run(self, number: int, evals: np.integer, cycles: np.integer) -> None:
        state = _advance_one(self._algorithm, self._states[number], self._problem, evals, cycles)
        self._states[number] = jax.block_until_ready(state)

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        def work(number: int) -> None:
            with jax.enable_x64(self._x64):  # The caller may have set it for its own thread only.
                self._advance_run(number, evals, cycles)

        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(work, range(len(self._states))))


@functools.partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
def advance_batch(
    algorithm: Algorithm,
    mesh: Mesh,
    batching: str,
    states: State,
    problem: Problem,
    evals: Array,
    cycles: Array,
) -> State:
    def on_one_device(states: State, *rest: Any) -> State:
        def one(state: State) -> State:
            return advance_by(algorithm, state, *rest)

        return jax.vmap(one)(states) if batching == "vmap" else lax.map(one, states)

    # Runs never talk to each other, so each device goes at its own pace, with no collective.
    runs, shared = PartitionSpec("runs"), PartitionSpec()
    spread = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(runs, shared, shared, shared), out_specs=runs, check_vma=False
    )
    return spread(states, problem, evals, cycles)


class Sharded:
    """Runs split evenly among devices, on one host or several."""

    def __init__(
        self,
        algorithm: Algorithm,
        state_of: Callable[[int], State],
        runs: int,
        problem: Problem,
        devices: list[Any],
        batching: str,
    ) -> None:
        self._algorithm, self._runs, self._batching = algorithm, runs, batching
        self._mesh, self._spans_hosts = Mesh(np.array(devices), ("runs",)), spans_hosts(devices)
        sharding, share = NamedSharding(self._mesh, PartitionSpec("runs")), -(-runs // len(devices))

        def padded(number: int) -> State:
            state = jax.device_get(state_of(min(number, runs - 1)))
            return (
                state if number < runs else state._replace(ledger=state.ledger._replace(exhausted=np.True_))
            )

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
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        self._problem = jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, everywhere, lambda _: np.asarray(leaf)),
            problem,
        )

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        states = advance_batch(
            self._algorithm, self._mesh, self._batching, self._states, self._problem, evals, cycles
        )
        self._states = jax.block_until_ready(states)

    def _fetch(self, tree: Any) -> Any:
        whole = multihost_utils.process_allgather(tree, tiled=True) if self._spans_hosts else tree
        return jax.tree.map(lambda leaf: np.array(leaf)[: self._runs], whole)

    def results(self) -> Result:
        return self._fetch(jax.vmap(functools.partial(result_of, self._algorithm))(self._states))

    def states(self) -> State:
        return self._fetch(self._states)

    def agree(self, seconds: float) -> float:
        return (
            float(multihost_utils.broadcast_one_to_all(np.float32(seconds))) if self._spans_hosts else seconds
        )


def compiled_fleet(
    algorithm: Algorithm,
    state_of: Callable[[int], State],
    runs: int,
    problem: Problem,
    devices: list[Any],
    batching: str,
) -> Fleet:
    if batching == "loop" and devices == jax.local_devices()[:1]:
        return Threaded(algorithm, [state_of(number) for number in range(runs)], problem)
    return Sharded(algorithm, state_of, runs, problem, devices, batching)
