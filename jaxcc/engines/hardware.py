"""Where runs go: their devices and engine. The rules read sizes, never a clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.compiling.options import default_device, host_device
from jaxcc.cycle.plan import Plan
from jaxcc.evaluation.compiled import is_worth_spreading
from jaxcc.problem.checks import one_of, whole_number
from jaxcc.tracing.objective import Objective

ENGINES, BATCHINGS = ("auto", "fused", "stepwise"), ("auto", "vmap", "loop")
# Evaluations in all runs. About here, the fused loop earns back the time that it takes to compile.
_LONG = 4_000_000
# In all the points. With fewer numbers, structure saves a portfolio less than its loop takes to compile.
_FEW_NUMBERS = 10_000_000
_POINTS_A_BATCH = 20
_SHORT_TIME = 300  # Seconds. Compiling a fused loop can take a minute, and cannot be cut short.


class Hardware(NamedTuple):
    devices: list[jax.Device]  # Those that the runs are split among.
    batching: str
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
    return Hardware(chosen, choose_batching(batching, chosen), spare, runs)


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
        advice = "Leave it out to use them all, or pass jax.local_devices() for each host to work alone"
        raise ValueError(f"devices covers {len(hosts)} of the job's {jax.process_count()} hosts. {advice}")
    return chosen


def spans_hosts(devices: Sequence[jax.Device]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def choose_batching(batching: str, devices: Sequence[jax.Device]) -> str:
    one_of("batching", batching, BATCHINGS)
    return batching if batching != "auto" else "loop" if devices[0].platform == "cpu" else "vmap"


def choose_engine(
    engine: str, plan: Plan, objective: Objective | None, evals: int, hardware: Hardware, time_limit: float
) -> str:
    """`objective` is None for plain Python, and `evals` is the budget of all runs together."""
    one_of("engine", engine, ENGINES)
    if objective is None:
        if engine == "fused":
            raise ValueError("the fused engine compiles the objective, so it cannot call it as plain Python")
        return "stepwise"
    if engine != "auto" or plan.needs_gradients:
        return "fused" if engine == "auto" else engine
    is_one_cpu = hardware.loops_on_one_device and hardware.is_cpu
    has_idle_hardware = hardware.spare or (is_one_cpu and hardware.runs == 1)
    is_spread = has_idle_hardware and is_worth_spreading(objective)
    # A callback goes to Python for each batch in any case.
    is_batched_by_host = plan.shape.batch_size and (hardware.is_cpu or objective.calls_back)
    if is_batched_by_host or is_spread or (is_one_cpu and time_limit < _SHORT_TIME):
        return "stepwise"
    if plan.takes_slopes:  # Most batches are then one point, and the stepwise engine pays for each batch.
        evals *= _POINTS_A_BATCH
    is_short = plan.drifts and evals * plan.shape.dim <= _FEW_NUMBERS
    structure_pays = objective.structure is not None and not is_short
    return "fused" if structure_pays or not is_one_cpu or evals >= _LONG else "stepwise"
