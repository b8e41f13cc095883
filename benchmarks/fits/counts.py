"""Evaluations until a method has closed all but a millionth of the gap, by a counter outside the method."""

import contextlib
import warnings

import numpy as np
import scipy.optimize

GAP_LEFT = 1e-6
GRADIENTS = 100  # The budget is so many times the variables and one.
DFOLS_GRADIENTS = 20  # Its own arithmetic takes too long for more, beyond
DFOLS_SMALL = 12  # so many variables.


class Finished(BaseException):
    """No method may take it for a failed evaluation."""


class Counter:
    def __init__(self, fit, budget):
        self.fit, self.budget = fit, budget
        self.target = fit.least + GAP_LEFT * (np.sum(fit.residuals(fit.x0) ** 2) - fit.least)
        self.calls, self.needed = 0, np.inf

    def __call__(self, x):
        if self.calls >= self.budget or self.needed < np.inf:
            raise Finished
        self.calls += 1
        residuals = self.fit.residuals(np.array(x))
        if np.sum(residuals**2) <= self.target:
            self.needed = self.calls
        return residuals


def least_squares(counter, fit, seed, **options):
    scipy.optimize.least_squares(counter, fit.x0, bounds=(fit.lower, fit.upper), **options)


def with_sparsity(counter, fit, seed):
    """`least_squares` with the true pattern, which costs it nothing."""
    x = fit.x0 + np.random.default_rng(0).uniform(0.1, 0.2, len(fit.x0))
    base = fit.residuals(x)
    reads = [fit.residuals(x + move) != base for move in 0.1 * np.eye(len(x))]
    least_squares(counter, fit, seed, jac_sparsity=np.transpose(reads))


def dfols(counter, fit, seed):
    import dfols

    if len(fit.x0) > DFOLS_SMALL:
        counter.budget = DFOLS_GRADIENTS * (len(fit.x0) + 1)
    np.random.seed(seed)
    bounds = [np.broadcast_to(side, fit.x0.shape).clip(-1e20, 1e20) for side in (fit.lower, fit.upper)]
    dfols.solve(counter, fit.x0, bounds=bounds, maxfun=counter.budget, do_logging=False)


def default(counter, fit, seed):
    """The spread, which open bounds need, is the largest entry of the start, and at least 1."""
    import jaxcc

    spread = max(1, abs(fit.x0).max())
    keywords = {"x0": fit.x0, "spread": spread, "max_evals": counter.budget, "seed": seed, "jit": False}
    jaxcc.minimize(counter, fit.lower, fit.upper, residuals=True, **keywords)


METHODS = {"jaxcc": default, "least_squares": least_squares, "jac_sparsity": with_sparsity, "DFO-LS": dfols}


def budget_of(fit):
    return GRADIENTS * (len(fit.x0) + 1)


def needed(method, fit, seed=0):
    """Infinite if it stops first, or spends its budget."""
    counter = Counter(fit, budget_of(fit))
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        method(counter, fit, seed)
    return counter.needed
