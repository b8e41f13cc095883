"""The scoreboard's row of fits."""

import numpy as np

from benchmarks.fits.counts import METHODS, budget_of, needed
from benchmarks.fits.problems import SETS


def fits(problem, seed):
    """The log of the evaluations that it needs, or of its budget. `problem` is a set and a name in it."""
    set_name, name = problem.split(".")
    fit = SETS[set_name]()[name]
    return np.log10(min(needed(METHODS["jaxcc"], fit, seed), budget_of(fit)))
