"""The default among many local minima, on published problems and against SciPy's exact solvers."""

import runpy

import numpy as np
import pytest
from scipy import optimize
from support import ROOT, lennard_jones

import jaxcc

LJ13 = -44.326801  # Wales and Doye, 1997.


@pytest.mark.parametrize("keywords", [{}, {"batching": "vmap", "batch_size": 64}])
def test_most_runs_find_the_icosahedron_by_values_alone(keywords):
    """About four runs in five do, so chance alone fails this less than once in a hundred."""
    box = optimize.Bounds(np.full((13, 3), -2), 2)
    result = jaxcc.minimize(lennard_jones, bounds=box, max_evals=195_000, runs=12, **keywords)
    assert np.sum(result.fun < LJ13 + 1e-4) >= 6


def test_a_cluster_finds_its_icosahedron_with_gradients():
    corner = np.full((13, 3), 2.0)
    result = jaxcc.minimize(
        lennard_jones, -corner, corner, jac="autodiff", max_evals=30_000, target=LJ13 + 1e-5
    )
    assert result.success and result.x.shape == (13, 3)
    assert lennard_jones(result.x) == pytest.approx(result.fun, abs=1e-10)


def test_plants_that_must_open_together_reach_the_exact_answer():
    costs, capacities = np.array([88, 70, 60, 41, 44, 1, 1, 1, 2, 8.0]), np.array([45, 56, 40, 44, 58])
    matrix = np.block([[np.diag(capacities), -np.eye(5)], [np.zeros(5), np.ones(5)]])
    described = {
        "constraints": optimize.LinearConstraint(matrix, [0, 0, 0, 0, 0, 109]),
        "bounds": optimize.Bounds(0, np.append(np.ones(5), capacities)),
        "integrality": np.arange(10) < 5,
    }
    result = jaxcc.minimize(lambda x: x @ costs, max_evals=50_000, runs=3, **described)
    np.testing.assert_allclose(result.fun, optimize.milp(costs, **described).fun, atol=1e-3)


def test_power_plants_with_valve_points_meet_their_demand_near_the_best_known_cost():
    make, best, budget = runpy.run_path(ROOT / "benchmarks" / "real" / "problems.py")["PROBLEMS"][
        "dispatch13"
    ]
    cost, lower, upper, demand = make()
    result = jaxcc.minimize(cost, lower, upper, constraints=demand, max_evals=budget, runs=5)
    # About half of all runs come within 0.1%. With no hops, runs end about 0.9% above.
    assert best - 0.01 < result.fun.min() < 1.001 * best and np.median(result.fun) < 1.005 * best
    np.testing.assert_allclose(result.x.sum(axis=1), 1800, atol=1e-6)


def test_atoms_are_not_taken_for_blocks():
    result = jaxcc.minimize(lambda x: lennard_jones(x.reshape(-1, 3)), -3, 3, 150, max_evals=80_000)
    assert result.diagnostics["overhead"] > 1000 and result.diagnostics["blocks_evals"] == 0


def test_a_smooth_problem_takes_about_as_many_points_as_lbfgsb():
    def arrowhead(x):
        return np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    def stop(intermediate_result):
        if intermediate_result.fun < 1e-6:
            raise StopIteration

    x0 = np.linspace(0.5, 2, 300)
    theirs = optimize.minimize(arrowhead, x0, method="L-BFGS-B", callback=stop, tol=0)
    ours = jaxcc.minimize(arrowhead, -10, 10, x0=x0, jit=False, target=1e-6)
    assert theirs.fun < 1e-6 and ours.nfev < 1.5 * theirs.nfev
