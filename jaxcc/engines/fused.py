"""The fused engine: search and objective in one compiled loop, on the cores of one device or over devices."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcc.compiling.jaxprs import equations, opened
from jaxcc.compiling.options import Mode, as_one_kernel, fits_one_kernel, is_for_cpu, search_jit
from jaxcc.cycle.advance import advance_by, is_short_of, pause_at, shares_rounds
from jaxcc.cycle.loop import Fused
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.cycle.steps import find_batch, places_in
from jaxcc.engines.hardware import Hardware, spans_hosts
from jaxcc.engines.runs import Runs, Starts, stacked, unlimited
from jaxcc.problem.arrays import Function, PyTree
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.resources import cores
from jaxcc.system.signals import held
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.partial import reads_own_variable
from jaxcc.tracing.program import size_of

_TRANSCENDENTAL = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tanh", "logistic", "erf", "atan")
_SHARDING_PRIMITIVES = ("sharding_constraint", "shard_map", "reshard")
_SUBSETS = 8
_FEWEST_FOR_SUBSETS = 256  # Runs. Each subset is a chain of launches of its own, so it needs many.


def _has_small_kernels(plan: Plan, objective: Objective, state: State) -> bool:
    """Whether launching the search's kernels costs more than their work, so that one kernel is quicker."""
    if objective.structure is None:
        return False
    # The overlapping terms of many groups at once are twice as quick in XLA's library of reductions.
    if plan.has_groups_at_once and not all(map(reads_own_variable, objective.structure.terms)):
        return False
    jaxpr = opened(jax.make_jaxpr(objective.at)(state.search.x))
    # In one kernel these functions are not vectorised.
    slow = (each for each in equations(jaxpr) if each.primitive.name in _TRANSCENDENTAL)
    return fits_one_kernel(jaxpr) and all(size_of(each.outvars[0]) == 1 for each in slow)


def _advance_in_kernels(*arguments: Any) -> State:
    def one_kernel_if_it_fits(scan: Function, *given: object) -> Any:
        fits = fits_one_kernel(opened(jax.make_jaxpr(scan)(*given)))
        return (as_one_kernel(scan) if fits else scan)(*given)

    return advance_by(
        *arguments, wrap_scan=lambda scan: functools.partial(one_kernel_if_it_fits, jax.jit(scan))
    )  # type: ignore[misc]


class FusedRuns(Runs):
    """Each run at its true width, as many at a time as there are cores."""

    def __init__(self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, on: Hardware) -> None:
        self._plan, self._data, self._mode = plan, jax.tree.leaves(objective), Mode.for_search()
        self._states = [jax.device_put(starts(run).state) for run in range(on.runs)]
        is_small = _has_small_kernels(plan, objective, self._states[0])
        function, jit = (_advance_in_kernels, search_jit) if is_small else (advance_by, jax.jit)
        self._advance = compiled_for(objective, function, plan, pauses, jit=jit, donate_argnums=1)
        nothing = type(unlimited())(0)
        self._advance_run(0, nothing, nothing)  # Compile once, and in the caller's thread.

    def _advance_run(self, run: int, evals: object, cycles: object) -> None:
        with self._mode.entered():  # The caller may have set it for its own thread only.
            state = self._advance(self._data, self._states[run], evals, cycles)
            self._states[run] = jax.block_until_ready(state)

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        with held, ThreadPoolExecutor(cores() if is_for_cpu() else 1) as pool:
            list(pool.map(lambda run: self._advance_run(run, evals, cycles), range(len(self._states))))

    def results(self) -> Result:
        return stacked([result_of(self._plan, state, np) for state in self._states])

    def snapshot(self) -> Snapshot:
        return Snapshot("fused", stacked(self._states))


def _subsets(plan: Plan, objective: Objective, runs: int) -> int:
    """The fused loop pads vmapped runs to the widest. So many runs are split into subsets of like width."""
    has_widths = any(place.width > 0 for place in places_in(plan.stages))
    is_padded = has_widths and not shares_rounds(plan, objective)
    return _SUBSETS if is_padded and runs >= _FEWEST_FOR_SUBSETS and not plan.needs_gradients else 1


def _advance_in_subsets(plan: Plan, pauses: bool, objective: Objective, first: State, *ends: Array) -> State:
    def one_pass(state: State) -> State:
        pause = pause_at(state, ends[0]) if pauses else None
        return Fused(plan.stages, objective, pause_at=pause).one_pass(state, ~state.done)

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


class ShardedRuns(Runs):
    def __init__(self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, on: Hardware) -> None:
        devices, batching, _, runs = on
        # If the user says how each evaluation is spread over devices, that leaves none for the runs.
        steps = [each for program in objective.programs for each in equations(program.jaxpr)]
        is_spread = any(each.primitive.name in _SHARDING_PRIMITIVES for each in steps)
        is_spread |= not jax.sharding.get_abstract_mesh().empty
        self._mesh = None if is_spread else Mesh(np.array(devices), ("runs",))
        devices = devices if self._mesh else jax.local_devices()[:1]
        shardings = (getattr(out.aval, "sharding", None) for each in steps for out in each.outvars)
        if is_spread and any(each is not None and any(each.spec) for each in shardings):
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

        places = {each: n * share for n, each in enumerate(devices) if not spans_hosts([each])}
        shards = {each: stacked([padded(first + n) for n in range(share)]) for each, first in places.items()}
        statics = plan, pauses, self._mesh, batching
        self._advance = compiled_for(objective, advance_sharded, *statics, donate_argnums=1)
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

        def joined(*parts: Array) -> Array:
            shape = len(parts[0]) * mesh.size, *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, by_runs, list(parts))

        leaves = jax.device_get(data)
        copies = (jax.make_array_from_callback(x.shape, everywhere, x.__getitem__) for x in leaves)
        return jax.tree.map(joined, *map(jax.device_put, shards.values(), shards)), list(copies)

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
