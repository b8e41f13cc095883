"""The stepwise engine: Python hands each batch from the search to the objective, and the values back."""

from collections.abc import Callable

import numpy as np

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.engines.runs import Runs, Starts, stacked
from jaxcc.engines.stepper import Stepper
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot

# Takes points as rows. It hands on their values in order, as they come, so that a failure loses none.
Evaluator = Callable[[np.ndarray, Callable[[np.ndarray], None]], None]


class StepwiseRuns(Runs):
    def __init__(self, algorithm: Algorithm, starts: Starts, runs: int, evaluate: Evaluator) -> None:
        self._steppers = [Stepper(algorithm, *starts(run)) for run in range(runs)]
        self._evaluate = evaluate

    def advance(self, evals: np.integer, cycles: np.integer) -> None:
        for stepper in self._steppers:
            left, last_cycle = int(evals), stepper.cycles + int(cycles)
            while left > 0 and not stepper.done and stepper.cycles < last_cycle:
                points = stepper.ask()
                left -= len(points)
                self._evaluate(points, stepper.tell)

    def close(self) -> None:
        self._steppers[0].close()

    def results(self) -> Result:
        return stacked([stepper.result() for stepper in self._steppers])

    def snapshot(self) -> Snapshot:
        states = stacked([stepper.state() for stepper in self._steppers])
        return Snapshot("stepwise", states, [stepper.pending() for stepper in self._steppers])
