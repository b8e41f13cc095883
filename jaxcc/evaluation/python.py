"""The values of a batch from an objective in plain Python."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.mode import Mode
from jaxcc.evaluation.calls import Answer, Call, requests_for
from jaxcc.evaluation.delivery import Delivery
from jaxcc.evaluation.protocol import Evaluator, Guarded, Receiver
from jaxcc.evaluation.remote import for_workers
from jaxcc.evaluation.vectorized import Vectorized
from jaxcc.evaluation.workers import mapper_for
from jaxcc.problem.arrays import Function
from jaxcc.problem.description import Description
from jaxcc.problem.dtypes import FLOAT64, is_x64
from jaxcc.problem.precision import float32_loss
from jaxcc.problem.uncompilable import FLOAT32_ADVICE


@dataclasses.dataclass(frozen=True, kw_only=True)
class Python:
    """How an objective that JAX does not trace is called."""

    vectorized: bool
    workers: object
    timeout: float = math.inf  # Seconds, for one point.
    skips: bool = False  # Whether a point that fails only loses.
    may_need_jax: bool = False  # Whether it may have been written for JAX's arrays, and not for NumPy's.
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

    sent: Function = _on_arrays_that_serve(call, description) if python.may_need_jax else call
    if python.workers != 1 or python.timeout < math.inf:
        sent = for_workers(call, python.workers, python.mode.x64, description.traits.noisy)
    with mapper_for(python.workers, Guarded(sent), python.mode.x64, python.timeout) as mapper:
        yield python.mode.entered_for(one_by_one)


def _on_arrays_that_serve(call: Call, description: Description) -> Function:
    """NumPy's, until the user's code reaches for `x.at`. That point, and all after it, then get JAX's."""
    needs_jax = False

    def answer(request: np.ndarray) -> float | Answer:
        nonlocal needs_jax
        if not needs_jax:
            try:
                return call(request.copy())  # It may change the point before it fails.
            except AttributeError as error:
                if error.name != "at" or not isinstance(error.obj, np.ndarray):
                    raise
            if description.dtype == FLOAT64 and not is_x64() and (loss := float32_loss(description)):
                raise ValueError(f"the objective needs JAX's arrays, for x.at, and {loss}. {FLOAT32_ADVICE}")
            needs_jax = True
        return call(cast(np.ndarray, jnp.asarray(request)))

    return answer
