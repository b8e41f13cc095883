"""Constraints and noise at their hardest, against known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import WITNESS, assert_same, sphere
from worker_objectives import sphere_and_sum

import jaxcc

long = pytest.mark.long


@long
def test_the_violation_leads_to_where_the_objective_has_values():
    gaps = LinearConstraint(np.diff(np.eye(10), axis=0), 1e-3)
    result = jaxcc.minimize(lambda x: -jnp.log(jnp.diff(x)).sum(), 0, 1, 10, constraints=gaps)
    assert result.success and result.fun == pytest.approx(9 * np.log(9), abs=1e-6)


@long
def test_a_constraint_may_have_no_value_in_most_of_the_box():
    logs = NonlinearConstraint(lambda x: jnp.log(x).sum(), 0, np.inf)
    result = jaxcc.minimize(lambda x: sphere(x + 1), -5, 5, x0=np.linspace(1, 4, 20), constraints=logs)
    assert result.success and result.fun == pytest.approx(80, abs=1e-4)


@long
def test_an_equality_holds_under_noise():
    product = NonlinearConstraint(lambda x: x[0] * x[1], 2, 2)
    result = jaxcc.minimize(
        lambda x, key: sphere(x) + jax.random.normal(key), -5, 5, 3, constraints=product, noisy=True, runs=8
    )
    assert result.success.all()
    np.testing.assert_allclose(result.x[:, 0] * result.x[:, 1], 2, atol=1e-6)
    np.testing.assert_allclose(np.median(sphere(result.x)), 4, atol=0.05)
    assert sphere(result.x).max() < 4.5


def allocation(dim):
    rng = np.random.default_rng(0)
    loadings, returns = rng.normal(size=(dim, 3)), rng.normal(size=dim)
    matrix = np.vstack([np.ones(dim), np.arange(dim) % 3 == np.arange(3)[:, None]])
    limits = {"A": matrix, "lb": [1, 0.1, 0.1, 0.1], "ub": [1, 0.4, 0.4, 0.4]}

    def risk(x):
        return sphere(x @ loadings) + 5 * sphere(x) - x @ returns

    start, constraint = np.full(dim, 1 / dim), LinearConstraint(**limits)
    exact = optimize.minimize(risk, start, bounds=[(0, 1)] * dim, constraints=constraint, tol=1e-13)
    return risk, limits, exact.fun


def assert_within(points, limits, rounding):
    rows = np.asarray(points, float) @ limits["A"].T
    assert (rows > np.array(limits["lb"]) - rounding).all() and (
        rows < np.array(limits["ub"]) + rounding
    ).all()
    assert (np.asarray(points) >= 0).all()


@long
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
@pytest.mark.parametrize(
    ("options", "error"),
    [({"jit": False, "vectorized": True}, 1e-5), ({"algorithm": "decc", "engine": "fused"}, 0.2)],
    ids=["auto", "decc"],
)
def test_with_keep_feasible_the_objective_sees_only_feasible_points(options, error):
    risk, limits, least = allocation(12)
    seen = []

    def watched(points):
        seen.append(np.array(points))
        return risk(seen[-1])

    objective = watched if "jit" in options else WITNESS.watch(watched)
    kept = LinearConstraint(**limits, keep_feasible=True)
    result = jaxcc.minimize(objective, 0, 1, 12, constraints=kept, max_evals=10_000, **options)
    assert_within(np.vstack([*seen, result.x]), limits, 1e-14)
    assert result.success and result.fun == pytest.approx(risk(result.x), abs=1e-12)
    assert result.fun == pytest.approx(least, abs=error)


@long
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_the_solver_keeps_its_points_feasible_in_float32():
    risk, limits, least = allocation(12)
    kept = LinearConstraint(**limits, keep_feasible=True)
    solver = jaxcc.solver("auto", 0, 1, 12, constraints=kept, max_evals=6400, batch_size=32, dtype="float32")

    def one_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, risk(points)), points

    state, points = jax.lax.scan(one_round, solver.init(jax.random.key(0)), length=250)
    assert_within(points.reshape(-1, 12), limits, 1e-6)
    assert solver.result(state).success and float(solver.result(state).fun) == pytest.approx(least, abs=0.01)


def test_linear_constraints_with_no_solution_are_reported_at_once():
    def never(x):
        raise AssertionError

    with pytest.raises(ValueError, match="no solution within the bounds"):
        jaxcc.minimize(never, 0, 1, 3, constraints=LinearConstraint(np.ones(3), 4, keep_feasible=True))
    with pytest.warns(UserWarning, match="no solution within the bounds"):
        jaxcc.Problem(
            never,
            0,
            1,
            3,
            constraints=[LinearConstraint([1, 1, 0], 1.5), LinearConstraint([1, 0, 0], ub=0.4)],
        )


SUM_OF_ONE = NonlinearConstraint(None, [1, -np.inf], [np.inf, 0.1])
QUICK = {"lower": -2, "upper": 2, "dim": 4, "algorithm": "decc", "max_evals": 3000}


@long
def test_one_simulation_gives_the_value_and_the_constraints_in_every_mode():
    last = NonlinearConstraint(lambda x: x[3], 0.5, np.inf)
    apart = [last, NonlinearConstraint(lambda x: sphere_and_sum(x)[1], SUM_OF_ONE.lb, SUM_OF_ONE.ub)]
    expected = jaxcc.minimize(sphere, constraints=apart, jit=False, **QUICK)
    assert expected.success and 0.34 - 1e-5 < expected.fun < 0.5
    for mode in ({}, {"vectorized": True}, {"workers": 2}):
        joint = jaxcc.minimize(sphere_and_sum, constraints=[last, SUM_OF_ONE], jit=False, **QUICK, **mode)
        assert_same(joint.x, expected.x)
    compiled = jaxcc.minimize(lambda x: (sphere(x), [x.sum(), x[0]]), constraints=[last, SUM_OF_ONE], **QUICK)
    assert compiled.success and 0.34 - 1e-5 < compiled.fun < 0.5


@pytest.mark.parametrize(
    ("objective", "message"),
    [(sphere, "must return a pair"), (lambda x: (sphere(x), x), r"shape \(4,\), and must have shape \(2,\)")],
)
def test_an_objective_that_does_not_give_the_constraints_is_told_so(objective, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(objective, constraints=SUM_OF_ONE, **QUICK)


@long
def test_no_evaluation_goes_to_learning_linear_constraints():
    budget = LinearConstraint(np.ones(4), 1, 1)
    result = jaxcc.minimize(WITNESS.watch(sphere), constraints=budget, **QUICK)
    assert result.success and {len(batch) for batch in WITNESS.batches} == {1, 50}
