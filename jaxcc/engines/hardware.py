"""The devices that runs go to, and whether those of a device are vmapped."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxcc.compiling.devices import default_device, host_device
from jaxcc.problem.checks import one_of, whole_number

BATCHINGS = ("auto", "vmap", "loop")  # What a user may ask for.


class Hardware(NamedTuple):
    devices: list[jax.Device]  # Those that the runs are split among.
    batching: str  # "vmap" or "loop".
    spare: list[jax.Device]  # Where a run may spread its batches: every device, if there are more than runs.
    runs: int

    @property
    def loops_on_one_device(self) -> bool:
        return self.batching == "loop" and self.devices == jax.local_devices()[:1]

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def runs_a_device(self) -> int:
        return -(-self.runs // len(self.devices))

    def default_device(self, jit: bool) -> jax.Device:
        """For tracing the search, which takes the forms that suit this device's platform."""
        own = next((each for each in self.devices if not spans_hosts([each])), default_device())
        return default_device() if jit and own.platform == default_device().platform else own


def choose_hardware(devices: object, runs: int, batching: str, jit: bool = True) -> Hardware:
    """The search of a Python objective gets one device, which by default is not the accelerator."""
    if not jit:
        given = [] if devices is None else _offered_devices(devices)
        local = [each for each in given if not spans_hosts([each])]
        devices = local[:1] or [host_device()]
    offered = _offered_devices(devices)
    # Every host must take part in a computation that spans hosts, even one with no run of its own.
    chosen = offered if spans_hosts(offered) else offered[:runs]
    spare = offered if len(offered) > len(chosen) and batching != "vmap" else []
    return Hardware(devices=chosen, batching=choose_batching(batching, chosen), spare=spare, runs=runs)


def _offered_devices(devices: object) -> list[jax.Device]:
    if devices is None or isinstance(devices, int | np.integer):
        found = jax.devices()
        chosen = found if devices is None else found[: whole_number("devices", devices, 1, len(found))]
    else:
        chosen = [devices] if isinstance(devices, jax.Device) else list(cast(Iterable[jax.Device], devices))
        if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
            raise ValueError(f"devices must be a count or a list from jax.devices(), got {devices!r}")
    _check_hosts(chosen, by_count=isinstance(devices, int | np.integer))
    return chosen


def _check_hosts(devices: Sequence[jax.Device], by_count: bool) -> None:
    """A host may work alone on its own devices. Otherwise all must take part, and all refuse alike."""
    hosts = {device.process_index for device in devices}
    is_alone = hosts == {jax.process_index()} and not by_count
    if len(hosts) < jax.process_count() and not is_alone:
        advice = "Leave it out to use them all, or pass jax.local_devices() for each host to work alone"
        raise ValueError(f"devices covers {len(hosts)} of the job's {jax.process_count()} hosts. {advice}")


def spans_hosts(devices: Sequence[jax.Device]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def choose_batching(batching: str, devices: Sequence[jax.Device]) -> str:
    one_of("batching", batching, BATCHINGS)
    if batching != "auto":
        return batching
    return "loop" if devices[0].platform == "cpu" else "vmap"
