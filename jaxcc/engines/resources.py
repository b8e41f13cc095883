"""The cores, devices and memory that runs may use."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, Setup, state_shapes
from jaxcc.problem.checks import one_of, whole_number

_ROOT = Path("/")
_WORKING_COPIES = 4  # Of the population, while a run is being advanced.


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _cgroup_files(controller: str, name: str) -> list[str]:
    """What a file holds in this process's control group and each one above it, for they all set limits."""
    found = [_read(_ROOT / "sys/fs/cgroup" / top / name) for top in ("", controller)]
    for line in _read(_ROOT / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            found += [
                _read(_ROOT / "sys/fs/cgroup" / controllers / each / name) for each in (inner, *inner.parents)
            ]
    return [text.strip() for text in found if text]


def cores() -> int:
    """The cores that this process may run on, or fewer if its share of time is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [text.split() for text in _cgroup_files("cpu", "cpu.max")]
    older = zip(
        _cgroup_files("cpu", "cpu.cfs_quota_us"), _cgroup_files("cpu", "cpu.cfs_period_us"), strict=False
    )
    shares = [-(-int(quota) // int(period)) for quota, period in [*quotas, *older] if quota.isdigit()]
    return max(1, min([count, *shares]))


class Hardware(NamedTuple):
    devices: list[Any]  # Those that the runs are split among.
    batching: str
    spare: list[
        Any
    ]  # Where one run may spread its batches: every device offered, if there are more than runs.
    runs: int


def choose_hardware(devices: Any, runs: int, batching: str) -> Hardware:
    offered = _offered_devices(devices)
    # Every host must take part in a computation that spans hosts, even one with no run of its own.
    chosen = offered if spans_hosts(offered) else offered[:runs]
    spare = offered if len(offered) > len(chosen) and batching != "vmap" else []
    return Hardware(chosen, choose_batching(batching, chosen), spare, runs)


def _offered_devices(devices: Any) -> list[Any]:
    if devices is None or isinstance(devices, int | np.integer):
        found = jax.devices()
        chosen = found if devices is None else found[: whole_number("devices", devices, 1, len(found))]
    else:
        chosen = [devices] if isinstance(devices, jax.Device) else list(devices)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise ValueError(f"devices must be a count or a list from jax.devices(), got {devices!r}")
    return chosen


def spans_hosts(devices: Sequence[Any]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def choose_batching(batching: str, devices: Sequence[Any]) -> str:
    one_of("batching", batching, ("auto", "vmap", "loop"))
    if batching != "auto":
        return batching
    return "loop" if devices[0].platform == "cpu" else "vmap"


def _memory_limit(devices: Sequence[Any]) -> float:
    stats = jax.local_devices()[0].memory_stats() if devices[0].platform != "cpu" else None
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] * len(devices)
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf
    limits = _cgroup_files("memory", "memory.max") + _cgroup_files("memory", "memory.limit_in_bytes")
    limit = min([limit, *(int(text) for text in limits if text.isdigit()), *_room_under_ulimit()])
    return limit * len({device.process_index for device in devices})


def _room_under_ulimit() -> Iterator[int]:
    """`ulimit -v` and `-d` cap address space, of which JAX has already taken much."""
    if sys.platform == "win32":
        return
    import resource

    status = _read(_ROOT / "proc/self/status")
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, used = resource.getrlimit(kind)[0], re.search(rf"{field}:\s*(\d+) kB", status)
        if limit != resource.RLIM_INFINITY:
            yield max(0, limit - (1024 * int(used[1]) if used else 0))


def _refuse_above(limit: float, needed: float, what: str) -> None:
    if needed > limit:
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:,.1f} GB; use fewer runs or members, or float32"
        )


def check_size(dim: int, members: int, dtype: Any) -> None:
    """Refuse a size at which not even one population can be worked on."""
    needed = (1 + _WORKING_COPIES) * dim * members * np.dtype(dtype).itemsize
    _refuse_above(_memory_limit(jax.local_devices()[:1]), needed, f"one run in {dim:,} variables")


def check_memory(algorithm: Algorithm, setup: Setup, runs: int, at_once: int, devices: Sequence[Any]) -> None:
    """Refuse, before anything is allocated, runs that cannot fit."""
    check_size(len(setup.lower), algorithm.members, setup.lower.dtype)
    state = state_shapes(algorithm, setup)
    each = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    working = _WORKING_COPIES * state.population.size * state.population.dtype.itemsize
    what = f"{runs:,} run(s) in {len(setup.lower):,} variables"
    _refuse_above(_memory_limit(devices), runs * each + min(runs, at_once) * working, what)
