"""Costly objectives: how busy the workers are, and what `patience` costs and saves.

python -m benchmarks.speed.costly busy|patience
"""

import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

WORKERS, DIM, EVALS = 8, 20, 1000
SHORTEST, LONGEST = 0.02, 0.2  # Seconds.


def sleepy(x, log):
    began = time.time()
    time.sleep(np.random.default_rng().uniform(SHORTEST, LONGEST))
    with Path(log).open("a") as file:
        print(began, time.time(), file=file)
    return float(np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * x)))


def busy():
    """The share of the workers' time that is spent in the objective, after the first fifth of the calls."""
    import scipy.optimize

    import jaxcc

    def with_scipy(log, members):
        start = np.random.default_rng(0).uniform(-5, 5, (members, DIM))
        options = {"init": start, "maxiter": EVALS // members, "polish": False, "updating": "deferred"}
        with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:  # As its workers=8 does.
            scipy.optimize.differential_evolution(
                sleepy, [(-5, 5)] * DIM, (log,), workers=pool.map, **options
            )

    def with_jaxcc(log, **options):
        jaxcc.minimize(sleepy, -5, 5, DIM, args=log, jit=False, workers=WORKERS, max_evals=EVALS, **options)

    jaxcc.minimize(np.sum, -5, 5, DIM, jit=False, max_evals=20_000)  # Compiling is no part of this.
    jaxcc.minimize(np.sum, -5, 5, DIM, jit=False, max_evals=20_000, batch_size=300)
    for name, solve in {
        "jaxcc": with_jaxcc,
        "jaxcc, batch_size=300": lambda log: with_jaxcc(log, batch_size=300),
        "SciPy's DE, 50 members": lambda log: with_scipy(log, 50),
        "SciPy's DE, its default of 300 members": lambda log: with_scipy(log, 300),
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            solve(f"{folder}/log")
            calls = np.loadtxt(f"{folder}/log")
        calls = calls.clip(np.quantile(calls[:, 0], 0.2))
        print(f"{name}: {np.diff(calls).sum() / (WORKERS * np.ptp(calls)):.0%} busy", flush=True)


def patience():
    """The default on the tasks like users' own, with 1000 evaluations a variable."""
    from tasks import TASKS

    import jaxcc

    for name in ("jitter", "rounded", "robust_fit", "mixed_units", "quantised", "resonances"):
        objective, bound, dim, _ = TASKS[name](1)
        for each in (None, 100, 20):
            result = jaxcc.minimize(
                objective, -bound, bound, dim, max_evals=1000 * dim, patience=each and each * dim
            )
            print(f"{name}, patience {each} a variable: {result.fun:.3g} after {result.nfev}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] not in (["busy"], ["patience"]):
        sys.exit(__doc__)
    globals()[sys.argv[1]]()
