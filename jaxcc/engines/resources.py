"""The cores, devices and memory that runs may use."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, Setup, state_shapes
from jaxcc.problem.checks import one_of, whole_number

_WORKING_COPIES = 4  # Of the population, while a run is being advanced.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_devices(devices: Any, runs: int) -> list[Any]:
    if devices is None or isinstance(devices, int | np.integer):
        found = jax.devices()
        chosen = found if devices is None else found[: whole_number("devices", devices, 1, len(found))]
    else:
        chosen = [devices] if isinstance(devices, jax.Device) else list(devices)
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise ValueError(f"devices must be a count or a list from jax.devices(), got {devices!r}")
    # Every host must take part in a computation that spans hosts, even one with no run of its own.
    return chosen if spans_hosts(chosen) else chosen[:runs]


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
    for path in (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limit = min(limit, int(text))
    return limit * len({device.process_index for device in devices})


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
