"""Smooth CUTEst problems, from the package `sif2jax`: the default against L-BFGS-B with differences.

    python -m benchmarks.real.smooth FILE tuning|held-out [METHOD ...]

Each run begins at the problem's own start, and an outside counter says when all but 1e-6 of the first gap
is closed. The gap ends where L-BFGS-B with exact gradients does. A problem without bounds gets a spread.
A METHOD is `auto`, or `lbfgsb-N` with N pairs. The script adds a row to FILE for each run that it lacks.
"""

import contextlib
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import jaxcc
from benchmarks.manual.tables import runs_in

# Chosen before any tuning. The first, third and so on served for that, and the others were held out.
SIZES = {
    "ARGLINA": {},
    "ARGTRIGLS": {},
    "ARWHEAD": {"n": 1000},
    "BDQRTIC": {"n": 500},
    "BROYDN3DLS": {"n": 1000},
    "BROYDN7D": {"n": 500},
    "CHAINWOO": {"n": 100, "ns": 49},
    "COSINE": {"n": 1000},
    "CURLY10": {"n": 100},
    "DIXMAANB": {"n": 300},
    "DIXMAANF": {"n": 300},
    "DIXMAANJ": {"n": 300},
    "DIXON3DQ": {"n": 100},
    "DQDRTIC": {"n": 1000},
    "DQRTIC": {"n": 500},
    "EDENSCH": {"n": 1000},
    "EG2": {},
    "ENGVAL1": {"_n": 1000},
    "EXPLIN": {"N": 120, "M": 10},
    "FLETCHCR": {"n": 100},
    "FREUROTH": {"n": 500},
    "GENROSE": {"n": 100},
    "INTEQNELS": {},
    "LIARWHD": {"n": 1000},
    "LUKSAN17LS": {},
    "NONDQUAR": {"n": 100},
    "POWER": {"n": 500},
    "QING": {},
    "TORSION1": {"q": 11},
    "WOODS": {"ns": 250, "n": 1000},
}
HALVES = {"tuning": list(SIZES)[::2], "held-out": list(SIZES)[1::2]}
SPREAD = 0.7  # A round one would put a corner of the first box on the optimum of some problems.
METHODS, EVALS_A_VARIABLE = ("lbfgsb-5", "lbfgsb-10", "lbfgsb-30", "auto"), 5000


def case_of(name):
    """The objective, its start, its bounds or None, and the value to reach."""
    import sif2jax.cutest

    problem = type(sif2jax.cutest.get_problem(name))(**SIZES[name])
    bounds = getattr(problem, "bounds", None)
    bounds, x0 = bounds and optimize.Bounds(*map(np.array, bounds)), np.array(problem.y0, float)
    x0 = np.clip(x0, bounds.lb, bounds.ub) if bounds else x0
    objective = jax.jit(lambda x: problem.objective(x, problem.args))
    options = {"ftol": 0, "gtol": 0, "maxiter": 20_000, "maxfun": 20_000}
    both = jax.jit(jax.value_and_grad(objective))
    least = optimize.minimize(both, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun
    return objective, x0, bounds, least + 1e-6 * (float(objective(x0)) - least)


class Reached(Exception):
    pass


def evaluations_of(method, of_rows, x0, bounds, goal):
    """Infinite if the run ends short of the goal. The whole of the last batch counts."""
    count, budget = 0, EVALS_A_VARIABLE * len(x0)

    def counted(points):
        nonlocal count
        values, count = np.asarray(of_rows(points)), count + len(points)
        if (values <= goal).any():
            raise Reached
        return values

    with contextlib.suppress(Reached):
        if method == "auto":
            spread = None if bounds and np.isfinite([bounds.lb, bounds.ub]).all() else SPREAD
            python = {"jit": False, "vectorized": True}
            jaxcc.minimize(counted, x0=x0, bounds=bounds, spread=spread, max_evals=budget, **python)
        else:
            options = {"ftol": 0, "gtol": 0, "maxiter": budget, "maxfun": budget, "maxcor": int(method[7:])}
            settings = {"method": "L-BFGS-B", "bounds": bounds, "options": options}
            optimize.minimize(lambda x: counted(x[None])[0], x0, **settings)
        return np.inf
    return count


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    if not (file := Path(sys.argv[1])).exists():
        file.write_text("half,problem,dim,method,evaluations\n")
    for name in HALVES[sys.argv[2]]:
        objective, x0, *others = case_of(name)
        for method in sys.argv[3:] or METHODS:
            if (name, method) not in runs_in(file, "problem method", "evaluations"):
                count = evaluations_of(method, jax.jit(jax.vmap(objective)), x0, *others)
                with file.open("a") as rows:
                    print(sys.argv[2], name, len(x0), method, count, sep=",", file=rows)
