"""Which engine advances a set of runs. The rule reads sizes and never a clock, so it gives one answer."""

import contextlib
import dataclasses

import jax

from jaxcc.cycle.algorithm import Algorithm, needs_gradients
from jaxcc.engines.evaluators import compiled_evaluator, is_costly
from jaxcc.engines.fused import FusedRuns
from jaxcc.engines.resources import Hardware, cores
from jaxcc.engines.runs import Runs, Starts
from jaxcc.engines.sharded import ShardedRuns
from jaxcc.engines.stepwise import StepwiseRuns
from jaxcc.problem.checks import one_of
from jaxcc.problem.objective import Objective

ENGINES = ("auto", "fused", "stepwise")
# Evaluations in all runs. About here, the fused loop earns back the time that it takes to compile.
_LONG = 4_000_000


def choose_engine(
    engine: str, algorithm: Algorithm, objective: Objective | None, evals: int, hardware: Hardware
) -> str:
    """`objective` is None for plain Python, and `evals` is the budget of all runs together."""
    one_of("engine", engine, ENGINES)
    if objective is None:
        if engine == "fused":
            raise ValueError("the fused engine compiles the objective, so it cannot call it as plain Python")
        return "stepwise"
    if engine != "auto":
        return engine
    if needs_gradients(algorithm):
        return "fused"
    is_one_cpu = _is_one_cpu(hardware)
    has_idle_hardware = hardware.spare or (is_one_cpu and hardware.runs == 1)
    if algorithm._batch_size or (has_idle_hardware and is_costly(objective)):
        return "stepwise"
    return "fused" if objective.structure is not None or not is_one_cpu or evals >= _LONG else "stepwise"


def _is_one_cpu(hardware: Hardware) -> bool:
    first = jax.local_devices()[0]
    return hardware.devices == [first] and first.platform == "cpu" and hardware.batching == "loop"


def compiled_runs(
    stack: contextlib.ExitStack,
    engine: str,
    algorithm: Algorithm,
    starts: Starts,
    runs: int,
    objective: Objective,
    hardware: Hardware,
) -> Runs:
    if engine == "stepwise":
        local = [device for device in hardware.spare or hardware.devices if device in jax.local_devices()]
        evaluate = stack.enter_context(
            compiled_evaluator(objective, local or jax.local_devices()[:1], cores())
        )
        return StepwiseRuns(algorithm, starts, runs, evaluate)
    objective = dataclasses.replace(objective, batch_size=algorithm._batch_size)
    if hardware.batching == "loop" and hardware.devices == jax.local_devices()[:1]:
        return FusedRuns(algorithm, starts, runs, objective)
    return ShardedRuns(algorithm, starts, runs, objective, hardware.devices, hardware.batching)
