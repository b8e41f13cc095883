"""The stepwise engine: Python hands each batch from the search to the objective, and the values back."""

import math
import time

import numpy as np

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.engines.runs import Runs, Starts, stacked
from jaxcc.engines.stepper import Stepper
from jaxcc.evaluation.protocol import Evaluator
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot


class StepwiseRuns(Runs):
    def __init__(
        self, algorithm: Algorithm, starts: Starts, runs: int, evaluate: Evaluator, deadline: float = math.inf
    ) -> None:
        self._steppers = [Stepper(algorithm, *starts(run)) for run in range(runs)]
        self._evaluate, self._deadline = evaluate, deadline

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        for stepper in self._steppers:
            last_eval, last_cycle = stepper.nfev + int(evals), stepper.cycles + int(cycles)
            while stepper.nfev < last_eval and not stepper.done and stepper.cycles < last_cycle:
                # However short the time, each run has one batch, and so a point to return.
                if stepper.nfev and time.monotonic() > self._deadline:
                    break
                self._evaluate(stepper.ask(), stepper)

    def close(self) -> None:
        self._steppers[0].close()

    def results(self) -> Result:
        return stacked([stepper.result() for stepper in self._steppers])

    def snapshot(self) -> Snapshot:
        states = stacked([stepper.state() for stepper in self._steppers])
        return Snapshot("stepwise", states, [stepper.pending() for stepper in self._steppers])
