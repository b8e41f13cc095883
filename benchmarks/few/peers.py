"""What people use today when evaluations are few. Each peer has three settings, and restarts until stopped.

A peer takes `(objective, x0, lower, upper, rng, setting)`. It ends only when the objective raises.
"""

import contextlib
import itertools

import numpy as np
from scipy import optimize

UNLIMITED = 10**9


class Spent(Exception):
    """The budget is, or the problem is solved."""


class Counted:
    """An outside counter. It keeps the best value after each evaluation."""

    def __init__(self, objective, budget, solved=-np.inf):
        self.objective, self.budget, self.solved = objective, budget, solved
        self.bests = [np.inf]

    def __call__(self, x):
        if len(self.bests) > self.budget or self.bests[-1] <= self.solved:
            raise Spent
        value = self.objective(x)
        self.bests.append(value if value < self.bests[-1] else self.bests[-1])
        return value

    def best_after(self, evals):
        return self.bests[min(evals, len(self.bests) - 1)]


def starts(x0, lower, upper, rng):
    yield x0
    while True:
        yield rng.uniform(lower, upper)


def scipy_with_restarts(method, options):
    def peer(objective, x0, lower, upper, rng, setting):
        box = optimize.Bounds(lower, upper)
        for start in starts(x0, lower, upper, rng):
            optimize.minimize(objective, start, method=method, bounds=box, options=options(setting))

    return peer


def pycma(objective, x0, lower, upper, rng, step):
    """Each restart doubles the population, as IPOP-CMA-ES does. The step is in widths of the box."""
    import cma

    usual = 4 + int(3 * np.log(len(x0)))
    for restarts, start in zip(itertools.count(), starts(x0, lower, upper, rng)):
        options = {"bounds": [0, 1], "popsize": usual * 2**restarts, "tolx": 1e-13, "verbose": -9}
        options["seed"] = int(rng.integers(1, 2**31))
        strategy = cma.CMAEvolutionStrategy((start - lower) / (upper - lower), step, options)
        while not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [objective(lower + point * (upper - lower)) for point in points])


def slsqp_options(tolerance):
    return {"ftol": tolerance, "maxiter": UNLIMITED}


def lbfgsb_options(pairs):
    """10 pairs is as it comes. With more, it also goes on to the last digits."""
    tolerances = {} if pairs == 10 else {"ftol": 1e-15, "gtol": 1e-10}
    return {"maxcor": pairs, "maxfun": UNLIMITED, "maxiter": UNLIMITED, **tolerances}


def cobyqa_options(radius):
    """The radius is in half-widths of the box."""
    return {"scale": True, "initial_tr_radius": radius, "final_tr_radius": 1e-8, "maxfev": 100_000}


PEERS = {
    "SLSQP": (scipy_with_restarts("SLSQP", slsqp_options), (1e-6, 1e-11, 1e-15)),
    "L-BFGS-B": (scipy_with_restarts("L-BFGS-B", lbfgsb_options), (10, 20, 50)),
    "pycma": (pycma, (0.1, 0.2, 0.3)),
    "COBYQA": (scipy_with_restarts("COBYQA", cobyqa_options), (0.2, 0.5, 1.0)),
}


def run_peer(name, setting, counted, x0, lower, upper, seed):
    with contextlib.suppress(Spent):
        PEERS[name][0](counted, x0, lower, upper, np.random.default_rng(seed), setting)
