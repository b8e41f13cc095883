"""The sets of fits. In each, the names at even places in alphabetical order were for tuning."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.fits import sparse

HALVES = "tuning", "reported"


class Fit(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    least: float  # The least sum of squares that is known.
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf


def _from_optimagic(listed):
    """Those whose least value it gives."""

    def fit(problem):
        bounds = problem.get("bounds")
        if bounds is not None and len(bounds.lower) != len(problem["start_x"]):
            bounds = None  # Those of qr3d and qr3dbd have the wrong length.
        return Fit(
            residuals=problem["fun"],
            x0=np.array(problem["start_x"], float),
            least=problem["solution_criterion"],
            lower=-np.inf if bounds is None or bounds.lower is None else bounds.lower,
            upper=np.inf if bounds is None or bounds.upper is None else bounds.upper,
        )

    return {
        name: fit(problem) for name, problem in listed.items() if problem["solution_criterion"] is not None
    }


@functools.cache
def cartis_roberts():
    """Cartis and Roberts (2019): CUTEst problems of 25 to 120 variables."""
    from optimagic.benchmarking.cartis_roberts import CARTIS_ROBERTS_PROBLEMS

    return _from_optimagic(CARTIS_ROBERTS_PROBLEMS)


@functools.cache
def more_wild():
    """Moré and Wild (2009): 2 to 12 variables. optimagic adds one problem of 100, which is left out."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {name: fit for name, fit in _from_optimagic(MORE_WILD_PROBLEMS).items() if len(fit.x0) <= 12}


@functools.cache
def sparse_1000():
    return {make.__name__: Fit(*make(1000), least=0.0) for make in sparse.PROBLEMS}


SETS = {"cartis-roberts": cartis_roberts, "more-wild": more_wild, "sparse": sparse_1000}


def half_of(fits, half):
    return {name: fits[name] for name in sorted(fits)[HALVES.index(half) :: 2]}
