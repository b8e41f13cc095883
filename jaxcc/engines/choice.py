"""Which engine advances a set of runs. The rule reads sizes and never a clock, so it gives one answer."""

from typing import Any

import jax

from jaxcc.cycle.algorithm import Algorithm, needs_gradients
from jaxcc.engines.evaluators import compiled_evaluator
from jaxcc.engines.fused import FusedRuns
from jaxcc.engines.runs import Runs, Starts
from jaxcc.engines.sharded import ShardedRuns
from jaxcc.engines.stepwise import StepwiseRuns
from jaxcc.problem.checks import one_of
from jaxcc.problem.objective import Objective

ENGINES = ("auto", "fused", "stepwise")
# Evaluations in all runs. About here, the fused loop earns back the time that it takes to compile.
_LONG = 4_000_000


def choose_engine(
    engine: str,
    algorithm: Algorithm,
    objective: Objective | None,
    evals: int,
    devices: list[Any],
    batching: str,
) -> str:
    """`objective` is None for plain Python, and `evals` is the budget of all runs together."""
    one_of("engine", engine, ENGINES)
    if objective is None:
        if engine == "fused":
            raise ValueError("the fused engine compiles the objective, so it cannot call it as plain Python")
        return "stepwise"
    if engine != "auto":
        return engine
    is_one_cpu = devices == jax.local_devices()[:1] and devices[0].platform == "cpu" and batching == "loop"
    must_fuse = objective.structure is not None or needs_gradients(algorithm) or not is_one_cpu
    return "fused" if must_fuse or evals >= _LONG else "stepwise"


def compiled_runs(
    engine: str,
    algorithm: Algorithm,
    starts: Starts,
    runs: int,
    objective: Objective,
    devices: list[Any],
    batching: str,
) -> Runs:
    if engine == "stepwise":
        return StepwiseRuns(algorithm, starts, runs, compiled_evaluator(objective))
    if batching == "loop" and devices == jax.local_devices()[:1]:
        return FusedRuns(algorithm, starts, runs, objective)
    return ShardedRuns(algorithm, starts, runs, objective, devices, batching)
