"""Which engine advances a set of runs. The rule reads sizes and never a clock, so it gives one answer."""

import contextlib
import dataclasses
import math

import jax

from jaxcc.cycle.algorithm import Algorithm, plan_of, replanned
from jaxcc.engines.fused import FusedRuns
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.runs import Runs, Starts
from jaxcc.engines.sharded import ShardedRuns
from jaxcc.engines.stepwise import StepwiseRuns
from jaxcc.evaluation.compiled import compiled_evaluator, is_worth_spreading
from jaxcc.problem.checks import one_of
from jaxcc.problem.objective import Objective
from jaxcc.system.resources import cores
from jaxcc.system.stopwatch import compiling

ENGINES = ("auto", "fused", "stepwise")
# Evaluations in all runs. About here, the fused loop earns back the time that it takes to compile.
_LONG = 4_000_000
# In all the points. With fewer numbers, structure saves a portfolio less than its loop takes to compile.
_FEW_NUMBERS = 10_000_000
_SHORT_TIME = 300  # Seconds. Compiling a fused loop can take a minute, and cannot be cut short.


def choose_engine(
    engine: str,
    algorithm: Algorithm,
    objective: Objective | None,
    evals: int,
    dim: int,
    hardware: Hardware,
    time_limit: float = math.inf,
) -> str:
    """`objective` is None for plain Python, and `evals` is the budget of all runs together."""
    one_of("engine", engine, ENGINES)
    if objective is None:
        if engine == "fused":
            raise ValueError("the fused engine compiles the objective, so it cannot call it as plain Python")
        return "stepwise"
    if engine != "auto":
        return engine
    if plan_of(algorithm).needs_gradients:
        return "fused"
    is_one_cpu = _loops_on_one_device(hardware) and hardware.devices[0].platform == "cpu"
    has_idle_hardware = hardware.spare or (is_one_cpu and hardware.runs == 1)
    if (
        plan_of(algorithm).batch_size
        or (is_one_cpu and time_limit < _SHORT_TIME)
        or (has_idle_hardware and is_worth_spreading(objective))
    ):
        return "stepwise"
    structure_pays = objective.structure is not None and not (
        plan_of(algorithm).methods and evals * dim <= _FEW_NUMBERS
    )
    return "fused" if structure_pays or not is_one_cpu or evals >= _LONG else "stepwise"


def _loops_on_one_device(hardware: Hardware) -> bool:
    return hardware.batching == "loop" and hardware.devices == jax.local_devices()[:1]


def compiled_runs(
    stack: contextlib.ExitStack,
    engine: str,
    algorithm: Algorithm,
    starts: Starts,
    runs: int,
    objective: Objective,
    hardware: Hardware,
    deadline: float = math.inf,
) -> Runs:
    if engine == "stepwise":
        local = [device for device in hardware.spare or hardware.devices if device in jax.local_devices()]
        evaluate = stack.enter_context(
            compiled_evaluator(
                objective, local or jax.local_devices()[:1], cores(), plan_of(algorithm).traits.noisy
            )
        )
        return StepwiseRuns(algorithm, starts, runs, evaluate, deadline, is_compiled=True)
    algorithm = replanned(algorithm, pauses_anywhere=deadline < math.inf)
    objective = dataclasses.replace(objective, batch_size=plan_of(algorithm).batch_size)
    with compiling():
        if _loops_on_one_device(hardware):
            return FusedRuns(algorithm, starts, runs, objective)
        return ShardedRuns(algorithm, starts, runs, objective, hardware.devices, hardware.batching)
