"""Which engine a call gets. The rule reads sizes, never a clock, so the same call gives the same bits."""

from jaxcc.cycle.plan import Plan
from jaxcc.engines.hardware import Hardware
from jaxcc.evaluation.compiled import is_worth_spreading
from jaxcc.problem.checks import one_of
from jaxcc.tracing.objective import Objective

ENGINES = ("auto", "fused", "stepwise")  # What a user may ask for.
_LONG = 4_000_000  # Evaluations in all runs. About here, the fused loop earns back its time to compile.
# In all the points. With fewer numbers, structure saves a portfolio less than its loop takes to compile.
_FEW_NUMBERS = 10_000_000
_POINTS_A_BATCH = 20  # In the usual batch, for which those two figures hold.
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
    if _suits_the_host(plan, objective, hardware, time_limit):
        return "stepwise"
    if _is_one_cpu(hardware) and not _repays_compiling(plan, objective, evals):
        return "stepwise"
    return "fused"


def engine_that_records(engine: str, plan: Plan) -> str:
    """For `keep_evaluations`. A fused loop shows its points to nobody, and may never make whole ones."""
    one_of("engine", engine, ENGINES)
    if engine == "fused" or plan.needs_gradients:
        cause = 'engine="fused"' if engine == "fused" else "refine, which runs only there"
        raise ValueError(f"the fused engine keeps no points: leave out keep_evaluations, or {cause}")
    return "stepwise"


def _is_one_cpu(hardware: Hardware) -> bool:
    return hardware.loops_on_one_device and hardware.is_cpu


def _suits_the_host(plan: Plan, objective: Objective, hardware: Hardware, time_limit: float) -> bool:
    """Whether Python should hand out the batches, however long the runs are."""
    has_idle_hardware = bool(hardware.spare) or (_is_one_cpu(hardware) and hardware.runs == 1)
    is_spread = has_idle_hardware and is_worth_spreading(objective)
    # A callback goes to Python for each batch in any case.
    is_batched_by_host = bool(plan.shape.batch_size) and (hardware.is_cpu or objective.calls_back)
    is_hurried = _is_one_cpu(hardware) and time_limit < _SHORT_TIME
    return is_batched_by_host or is_spread or is_hurried


def _repays_compiling(plan: Plan, objective: Objective, evals: int) -> bool:
    if plan.takes_slopes:  # Most batches are then one point, and the stepwise engine pays for each batch.
        evals *= _POINTS_A_BATCH
    is_short = plan.drifts and evals * plan.shape.dim <= _FEW_NUMBERS
    structure_pays = objective.structure is not None and not is_short
    return structure_pays or evals >= _LONG
