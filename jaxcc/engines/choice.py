"""Which engine advances a set of runs. The rule reads sizes and never a clock, so it gives one answer."""

from jaxcc.cycle.plan import Plan
from jaxcc.engines.hardware import Hardware
from jaxcc.evaluation.compiled import is_worth_spreading
from jaxcc.problem.checks import one_of
from jaxcc.tracing.objective import Objective

ENGINES = ("auto", "fused", "stepwise")
# Evaluations in all runs. About here, the fused loop earns back the time that it takes to compile.
_LONG = 4_000_000
# In all the points. With fewer numbers, structure saves a portfolio less than its loop takes to compile.
_FEW_NUMBERS = 10_000_000
_POINTS_A_BATCH = 20
_SHORT_TIME = 300  # Seconds. Compiling a fused loop can take a minute, and cannot be cut short.


def choose_engine(
    engine: str, plan: Plan, objective: Objective | None, evals: int, hardware: Hardware, time_limit: float
) -> str:
    """`objective` is None for plain Python, and `evals` is the budget of all runs together."""
    one_of("engine", engine, ENGINES)
    if objective is None:
        if engine == "fused":
            raise ValueError("the fused engine compiles the objective, so it cannot call it as plain Python")
        return "stepwise"
    if engine != "auto":
        return engine
    if plan.needs_gradients:
        return "fused"
    is_one_cpu = hardware.loops_on_one_device and hardware.devices[0].platform == "cpu"
    has_idle_hardware = hardware.spare or (is_one_cpu and hardware.runs == 1)
    is_spread = has_idle_hardware and is_worth_spreading(objective)
    # A callback goes to Python for each batch in any case.
    calls_back = any(program.callbacks for program in objective.programs)
    is_batched_by_host = plan.shape.batch_size and (hardware.devices[0].platform == "cpu" or calls_back)
    if is_batched_by_host or is_spread or (is_one_cpu and time_limit < _SHORT_TIME):
        return "stepwise"
    if plan.takes_slopes:  # Most batches are then one point, and the stepwise engine pays for each batch.
        evals *= _POINTS_A_BATCH
    is_short = plan.drifts and evals * plan.shape.dim <= _FEW_NUMBERS
    structure_pays = objective.structure is not None and not is_short
    return "fused" if structure_pays or not is_one_cpu or evals >= _LONG else "stepwise"
