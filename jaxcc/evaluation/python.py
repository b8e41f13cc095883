"""The values of a batch from an objective in plain Python."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxcc.compiling.mode import Mode
from jaxcc.evaluation.calls import Call, requests_for
from jaxcc.evaluation.delivery import Delivery
from jaxcc.evaluation.protocol import Evaluator, Guarded, Receiver
from jaxcc.evaluation.remote import for_workers
from jaxcc.evaluation.vectorized import Vectorized
from jaxcc.evaluation.workers import mapper_for
from jaxcc.problem.arrays import Function
from jaxcc.problem.description import Description


@dataclasses.dataclass(frozen=True, kw_only=True)
class Python:
    """How an objective that JAX does not trace is called."""

    vectorized: bool
    workers: object
    timeout: float = math.inf  # Seconds, for one point.
    skips: bool = False  # Whether a point that fails only loses.
    # The user's. The search may take 64-bit mode, or the CPU, for itself alone.
    mode: Mode = dataclasses.field(default_factory=Mode.now)


@contextlib.contextmanager
def python_evaluator(
    description: Description, fun: Function, args: tuple[object, ...], python: Python
) -> Iterator[Evaluator]:
    """Any workers end with the block."""
    call = Call.of(description, fun, args)
    if python.vectorized:
        yield python.mode.entered_for(Vectorized(description, call))
        return

    def one_by_one(points: np.ndarray, run: Receiver) -> None:
        # The objective may change its points, and constraints read them after it.
        requests = requests_for(points.copy() if description.constraints else points, run)
        Delivery(description, points, run, python.skips).take(mapper(requests))

    sent: Function = call
    if python.workers != 1 or python.timeout < math.inf:
        sent = for_workers(call, python.workers, python.mode.x64, description.traits.noisy)
    with mapper_for(python.workers, Guarded(sent), python.mode.x64, python.timeout) as mapper:
        yield python.mode.entered_for(one_by_one)
