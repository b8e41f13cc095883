"""Constraints at scale, against SciPy with exact gradients and against pycma.

python -m benchmarks.tasks.constrained [allocation|design|rough ...]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxcc

DIM, EVALS, RUNS = 1000, 300_000, 3


def reference(objective, x0, bounds, constraints):
    gradient = jax.jit(jax.grad(objective))
    settings = {"bounds": bounds, "constraints": constraints, "options": {"maxiter": 2000}, "tol": 1e-10}
    found = optimize.minimize(
        jax.jit(objective), x0, jac=lambda x: np.array(gradient(x)), method="SLSQP", **settings
    )
    assert found.success, found.message
    return found.fun


def compare(name, objective, bounds, constraints, least):
    result = jaxcc.minimize(objective, bounds=bounds, constraints=constraints, max_evals=EVALS, runs=RUNS)
    errors = (result.history.best - least) / abs(least)
    needed = [
        int(evals[row < 1e-4].min(initial=2 * EVALS))
        for evals, row in zip(result.history.evals, errors, strict=True)
    ]
    print(
        f"{name}: relative errors {errors[:, -1]}, under 1e-4 after {needed}, maxcv {result.maxcv}",
        flush=True,
    )


def allocation():
    """Weights of assets that sum to one, with 5% to 15% in each of ten sectors, and at most 2% in each."""
    rng = np.random.default_rng(1)
    loadings, own_risk = 0.1 * rng.normal(size=(DIM, 10)), rng.uniform(0.1, 0.5, DIM)
    returns, sectors = rng.normal(0.06, 0.03, DIM), rng.integers(0, 10, DIM) == np.arange(10)[:, None]

    def regret(weights):
        return (
            5 * (jnp.sum((weights @ loadings) ** 2) + jnp.sum((own_risk * weights) ** 2)) - returns @ weights
        )

    def limits(kept):
        return [
            optimize.LinearConstraint(np.ones(DIM), 1, 1, kept),
            optimize.LinearConstraint(sectors, 0.05, 0.15, kept),
        ]

    bounds = [(0, 0.02)] * DIM
    least = reference(regret, np.full(DIM, 1 / DIM), bounds, limits(False))
    compare("allocation", regret, bounds, limits(False), least)
    compare("allocation with keep_feasible", regret, bounds, limits(True), least)


def design():
    """The heights of 1000 segments of the lightest cantilever whose tip sags by no more than a limit."""
    arms = (np.arange(DIM, 0, -1) - 0.5) / DIM

    def weight(heights):
        return jnp.mean(heights) + 10 * jnp.sum(jnp.diff(heights) ** 2) / DIM

    def sag(heights):
        return 3 * jnp.mean(arms**2 / heights**3)

    limit, bounds = (
        optimize.NonlinearConstraint(sag, -np.inf, 1, jac=jax.jit(jax.grad(sag))),
        [(0.2, 3)] * DIM,
    )
    compare(
        "design",
        weight,
        bounds,
        limit,
        reference(lambda x: DIM * weight(x), np.ones(DIM), bounds, limit) / DIM,
    )


def rough(dim=100, evals=20_000):
    """A bowl under three active limits. Its values jitter, the more the further from the answer."""
    import cma

    rng = np.random.default_rng(3)
    best, normals = rng.uniform(-3, 3, dim), rng.normal(size=(3, dim))

    def limits(x):
        return normals @ (x - best) + 0.1 * (x - best) @ (x - best)

    def objective(x):
        bowl = (x - best) @ (x - best)
        return bowl * (1 + 0.05 * np.sin(1e9 * x.sum())) - normals.sum(axis=0) @ (x - best)

    constraint = optimize.NonlinearConstraint(limits, -np.inf, 0)
    for budget in (evals // 2, evals):
        settings = {"constraints": constraint, "max_evals": budget, "runs": RUNS, "jit": False}
        ours, theirs = jaxcc.minimize(objective, -5, 5, dim, **settings), []
        for run in range(RUNS):
            options = {"bounds": [-5, 5], "maxfevals": budget, "verbose": -9, "seed": 1 + run}
            found = cma.fmin_con2(objective, rng.uniform(-5, 5, dim), 2, limits, options=options)[1]
            theirs.append(float(found.best_feasible.f))
        print(f"rough, {budget} points: jaxcc {ours.fun} with maxcv {ours.maxcv}, pycma {theirs}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jaxcc.enable_cache()
    for name in sys.argv[1:] or ("allocation", "design", "rough"):
        {"allocation": allocation, "design": design, "rough": rough}[name]()
