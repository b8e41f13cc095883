"""The devices that runs are given, and whether they fit in memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcc.compiling.mode import default_device, host_device
from jaxcc.cycle.plan import Plan, state_shapes
from jaxcc.cycle.setup import Setup
from jaxcc.problem.checks import one_of, whole_number
from jaxcc.system.resources import check_fits

_WORKING_COPIES = 4  # Of the population, while a run is being advanced.


class Hardware(NamedTuple):
    devices: list[jax.Device]  # Those that the runs are split among.
    batching: str
    spare: list[jax.Device]  # Where a run may spread its batches: every device, if there are more than runs.
    runs: int

    @property
    def loops_on_one_device(self) -> bool:
        return self.batching == "loop" and self.devices == jax.local_devices()[:1]


def choose_hardware(devices: object, runs: int, batching: str) -> Hardware:
    offered = _offered_devices(devices)
    # Every host must take part in a computation that spans hosts, even one with no run of its own.
    chosen = offered if spans_hosts(offered) else offered[:runs]
    spare = offered if len(offered) > len(chosen) and batching != "vmap" else []
    return Hardware(chosen, choose_batching(batching, chosen), spare, runs)


def hardware_for_python(devices: object, runs: int, batching: str) -> Hardware:
    """One device for the search. By default it leaves an accelerator, and its memory, to the objective."""
    local = [] if devices is None else [each for each in _offered_devices(devices) if not spans_hosts([each])]
    return choose_hardware(local[:1] or [host_device()], runs, batching)


def _offered_devices(devices: Any) -> list[jax.Device]:
    if devices is None or isinstance(devices, int | np.integer):
        found = jax.devices()
        chosen = found if devices is None else found[: whole_number("devices", devices, 1, len(found))]
    else:
        chosen = [devices] if isinstance(devices, jax.Device) else list(devices)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise ValueError(f"devices must be a count or a list from jax.devices(), got {devices!r}")
    hosts = {device.process_index for device in chosen}
    # A host may work alone on its own devices. Otherwise all must take part, and all refuse alike.
    is_alone = hosts == {jax.process_index()} and not isinstance(devices, int | np.integer)
    if len(hosts) < jax.process_count() and not is_alone:
        raise ValueError(
            f"devices covers {len(hosts)} of the job's {jax.process_count()} hosts. Leave it out to use "
            "them all, or pass jax.local_devices() for each host to work alone"
        )
    return chosen


def spans_hosts(devices: Sequence[jax.Device]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def choose_batching(batching: str, devices: Sequence[jax.Device]) -> str:
    one_of("batching", batching, ("auto", "vmap", "loop"))
    if batching != "auto":
        return batching
    return "loop" if devices[0].platform == "cpu" else "vmap"


def check_size(dim: int, members: int, dtype: DTypeLike, is_lean: bool = False) -> None:
    """Refuse a size at which not even one population can be worked on, or if lean one point."""
    needed = (1 + _WORKING_COPIES) * (dim + members if is_lean else dim * members) * np.dtype(dtype).itemsize
    check_fits(needed, f"a batch of {members:,} points in {dim:,} variables", [default_device()])


def check_memory(plan: Plan, setup: Setup, runs: int, at_once: int, devices: Sequence[object]) -> None:
    """Refuse, before anything is allocated, runs that cannot fit."""
    shape = plan.shape
    points = 1 if shape.is_lean else shape.members
    check_size(shape.dim, shape.rows if shape.is_lean else points, setup.lower.dtype, shape.is_lean)
    state = state_shapes(plan, setup)
    each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    working = _WORKING_COPIES * points * setup.lower.nbytes
    what = f"{runs:,} run(s) in {len(setup.lower):,} variables"
    check_fits(runs * each + min(runs, at_once) * working, what, devices)
