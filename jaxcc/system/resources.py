"""The processor, the cores and the memory that this process may use."""

import functools
import math
import os
import platform
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

_ROOT = Path("/")  # Of the system's files.
_FREED_BYTES = 30_000_000  # Just under the largest block that glibc can be taught to keep.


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
            top = _ROOT / "sys/fs/cgroup" / controllers
            found += [_read(top / each / name) for each in (inner, *inner.parents)]
    return [text.strip() for text in found if text]


def cores() -> int:
    """The cores that this process may run on, or fewer if its share of time is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [text.split() for text in _cgroup_files("cpu", "cpu.max")]
    older = zip(*(_cgroup_files("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period")), strict=False)
    shares = [math.ceil(int(quota) / int(period)) for quota, period in [*quotas, *older] if quota.isdigit()]
    return max(1, min([count, *shares]))


def processor() -> str:
    """What decides which machine code runs here. Where the system does not say, the host stands for it."""
    first = _read(_ROOT / "proc/cpuinfo").partition("\n\n")[0]
    lines = re.findall(r"^(?:model|flags|Features|CPU part).*", first, re.MULTILINE)
    return " ".join([platform.machine(), *(lines or [platform.node(), platform.processor()])])


@functools.cache
def stop_page_faults() -> None:
    """Have malloc reuse the arrays of a wide batch, whose fresh pages would take a third of a round."""
    # glibc returns freed memory to the system unless the program has once freed a larger block, as here.
    np.empty(_FREED_BYTES, np.uint8)


def memory_limit(devices: Sequence[jax.Device] | None) -> float:
    """In bytes, over all the devices. With none, that of this host."""
    if not devices:
        return _host_memory()
    stats = None if devices[0].platform == "cpu" else jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] * len(devices)
    return _host_memory() * len({device.process_index for device in devices})


def _host_memory() -> float:
    fitted = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf
    limits = _cgroup_files("memory", "memory.max") + _cgroup_files("memory", "memory.limit_in_bytes")
    return min([fitted, *(int(text) for text in limits if text.isdigit()), *_room_under_ulimit()])


def check_fits(
    needed: float,
    what: str,
    devices: Sequence[jax.Device] | None = None,
    advice: str = "use fewer runs or members, or float32",
) -> None:
    """Refuse so many bytes before they are allocated. With no `devices`, they are on the host."""
    if needed > (limit := memory_limit(devices)):
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:,.1f} GB; {advice}"
        )


def _room_under_ulimit() -> Iterator[int]:
    """`ulimit -v` and `-d` cap address space, of which JAX has already taken much."""
    if sys.platform == "win32":
        return
    import resource

    status = _read(_ROOT / "proc/self/status")
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        used = re.search(rf"{field}:\s*(\d+) kB", status)
        if limit != resource.RLIM_INFINITY:
            yield max(0, limit - (1024 * int(used[1]) if used else 0))
