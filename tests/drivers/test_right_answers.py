"""What a result says of feasibility, failures and its value is so, by the user's own functions."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import assert_same, sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("right answers")
PYTHON = {"jit": False, "vectorized": True}
SMALL = {"lower": 0, "upper": 10, "dim": 2, "algorithm": "decc", "max_evals": 3000}
# Any two of four switches take all four of their joint settings in these rows.
EVERY_PAIR = [(1, 1, 1, 1), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)]
long = pytest.mark.long


def total(x):
    return x.sum(axis=-1)


def area(x):
    return x[0] * x[1]


@long
@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
@pytest.mark.parametrize("form", ["at least", "equal", "equal to zero", "never exactly zero"])
def test_the_units_of_a_constraint_do_not_change_the_answer(form, unit):
    constraint, best = {
        "at least": (NonlinearConstraint(lambda x: unit * area(x), 4 * unit, np.inf), 4),
        "equal": (NonlinearConstraint(lambda x: unit * area(x), 4 * unit, 4 * unit), 4),
        "equal to zero": ({"type": "eq", "fun": lambda x: unit * (area(x) - 4)}, 4),
        "never exactly zero": ({"type": "eq", "fun": lambda x: unit * (x[0] ** 2 - 2)}, 2**0.5),
    }[form]
    result = jaxcc.minimize(total, 0, 10, 2, constraints=constraint, runs=3, **PYTHON)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, best, rtol=1e-3)


@long
def test_a_tiny_box_and_a_huge_one():
    tiny = jaxcc.minimize(total, 0, 1e-6, 2, constraints=LinearConstraint([1, 1], 8e-7), **PYTHON)
    assert tiny.success and tiny.fun == pytest.approx(8e-7, rel=1e-6, abs=0)
    huge = jaxcc.minimize(
        total, 0, 1e9, 2, constraints={"type": "eq", "fun": lambda x: area(x) - 4}, **PYTHON
    )
    assert huge.success and abs(area(huge.x) - 4) <= 1e-6


@long
@pytest.mark.parametrize("lower", [-np.inf, 72])
def test_the_box_does_not_follow_infeasible_points(lower):
    def volume(rows):
        assert rows.max() < 1e4
        return -rows.prod(axis=1)

    girth = LinearConstraint([1, 2, 2], lower, 72)
    result = jaxcc.minimize(volume, 0, x0=[10, 10, 10], spread=5, constraints=girth, runs=3, **PYTHON)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -3456, rtol=1e-3)


@long
def test_constraint_tol_sets_the_tolerance_of_each_value(tmp_path):
    beyond = {"constraints": LinearConstraint(np.eye(2), [10.1, 10.001]), **SMALL, **PYTHON}
    assert not jaxcc.minimize(total, constraint_tol=0.01, **beyond).feasible
    result = jaxcc.minimize(total, constraint_tol=[0.2, 0.01], checkpoint=tmp_path / "c", **beyond)
    assert result.success and result.maxcv == max([10.1, 10.001] - result.x) <= 0.2 and result.x[1] >= 9.991
    with pytest.raises(ValueError, match="other constraint_tol"):
        jaxcc.minimize(total, checkpoint=tmp_path / "c", **beyond)
    for wrong, message in ((-1, "not negative"), (np.nan, "finite"), ([1, 1, 1], "each of the 2 values")):
        with pytest.raises(ValueError, match=message):
            jaxcc.minimize(total, constraint_tol=wrong, **beyond)


@long
def test_constraints_come_in_any_collection():
    def both():
        yield NonlinearConstraint(area, 4, 4, keep_feasible=True)
        yield NonlinearConstraint(lambda x: x[0], 3, np.inf)

    def solve(constraints):
        return jaxcc.minimize(total, constraints=constraints, **SMALL, **PYTHON)

    listed = solve(list(both()))
    assert_same(listed, solve(used := both()))
    assert_same(listed, solve(dict(enumerate(both())).values()))
    assert listed.success and listed.x[0] > 3 - 1e-6
    assert (solve([Bounds([3, 1], 9)]).x > [3 - 1e-6, 1 - 1e-6]).all()
    with pytest.raises(ValueError, match="nothing left"):
        jaxcc.Problem(total, 0, 1, 2, constraints=used)
    assert jaxcc.Problem(total, 0, 1, 2, constraints=(each for each in [])).dim == 2


@long
def test_a_constraint_may_use_all_of_jax():
    def rows(x):
        return x.at[1].set(jax.lax.fori_loop(0, 2, lambda n, product: product * x[n], 1.0))

    result = jaxcc.minimize(total, constraints=NonlinearConstraint(rows, 3, np.inf), **SMALL)
    assert result.success and (rows(jnp.asarray(result.x)) > 3 - 1e-6).all()


@pytest.mark.parametrize("options", [{}, {"jit": False}], ids=["compiled", "python"])
@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "ineq", "fun": lambda x: [x[0] >= 2, x[1] >= 2]}, "Return a number"),
        ({"type": "eq", "fun": lambda x: x == 2}, "Return a number"),
        (NonlinearConstraint(lambda x: [x[0] - 1, x[1] >= 2], 0, np.inf), "Return a number"),
        (NonlinearConstraint(lambda x: None, [0, 0], 1), "returned None"),
        (NonlinearConstraint(lambda rows: rows[:, 0], 0, 1), r"one point, of shape \(2,\)"),
    ],
)
def test_a_constraint_that_returns_no_numbers_is_refused(constraint, message, options):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(total, constraints=constraint, **SMALL, **options)


@long
def test_failures_under_noise_are_avoided_or_told():
    def failing(chance):
        return lambda x: np.where(
            rng.random(len(x)) < chance(x), np.nan, sphere(x + 1) + rng.normal(0, 0.05, len(x))
        )

    rng, options = np.random.default_rng(0), {"lower": -3, "upper": 3, "dim": 2, "noisy": True, **PYTHON}
    result = jaxcc.minimize(failing(lambda x: 0.9 * (x[:, 0] < 0)), runs=3, **options)
    assert result.success.all() and not result.failure_rate.any()
    np.testing.assert_allclose(result.x, [[0, -1]] * 3, atol=0.15)
    for chance in (0.2, 0.8):
        result = jaxcc.minimize(failing(lambda x, chance=chance: chance), **options)
        assert result.success == (chance < 0.5) and result.failure_rate == pytest.approx(chance, abs=0.15)
        assert f"{result.failure_rate:.0%} of the last evaluations at x failed" in result.message


@long
def test_the_index_of_told_values_is_honoured_or_refused():
    def solve(relabel):
        search = jaxcc.AskTell(
            **SMALL | {"max_evals": 300}, constraints=NonlinearConstraint(None, [3, 4], np.inf)
        )
        while not search.done:
            points = search.ask()
            search.tell(relabel(pd.Series(total(points))), relabel(pd.DataFrame(points)))
        return search.result()

    plain = solve(np.asarray)
    for relabel in (
        lambda t: t[::-1],
        lambda t: t.rename(index="job {}".format),
        lambda t: t.rename(index=lambda n: n + 7),
    ):
        assert_same(solve(relabel), plain)
    with pytest.raises(ValueError, match=r"the index of the values starts \['job 49'"):
        solve(lambda t: t.rename(index="job {}".format)[::-1])


def test_the_names_of_a_series_are_matched_to_those_of_x0():
    x0, table = (
        {"depth": 7.0, "width": 2.0},
        pd.DataFrame({"low": [1, 5], "high": [3, 8]}, ["width", "depth"]),
    )
    problem = jaxcc.Problem(total, table.low, table.high, x0=x0, integrality=table.low == 1)
    assert (problem.lower.tolist(), problem._description.scales.whole.tolist()) == ([5, 1], [False, True])
    assert jaxcc.AskTell("decc", bounds=table, x0=x0).ask()["width"].max() <= 3
    with pytest.raises(ValueError, match="not those of the variables"):
        jaxcc.Problem(total, table.low.rename({"width": "height"}), 9, x0=x0)
    with pytest.raises(ValueError, match="order of its rows, or of its index"):
        jaxcc.Problem(total, 0, 9, x0=pd.Series([2.0, 1.0]).sort_values())
    with pytest.raises(ValueError, match="different labels"):
        jaxcc.Problem(total, table.low, table.high[::-1], x0=[np.ones(2)])
    with pytest.raises(ValueError, match="order of its rows, or of its index"):
        jaxcc.Problem(total, 0, pd.Series([9.0, 8.0]).sort_values(), x0={"a": np.ones(2)})


@long
@pytest.mark.parametrize(("dtype", "whole"), [("float32", True), ("float64", False)])
@pytest.mark.parametrize("jit", [False, True])
def test_x0_on_a_log_scale_is_evaluated_exactly(dtype, whole, jit):
    x0, kinds = np.array([3000001.0, 777777]), {"log_scale": True, "integrality": whole, "dtype": dtype}
    result = jaxcc.minimize(
        lambda x: abs(x - x0).sum(), 1, 1e7, x0=x0, algorithm="decc", max_evals=200, jit=jit, **kinds
    )
    assert (result.fun, result.x.tolist()) == (0, x0.tolist())


@long
@pytest.mark.parametrize("seed", range(15))
def test_any_combination_agrees_with_the_users_functions(seed):
    rng, dim = np.random.default_rng(seed), 4
    whole, logs, spread, noisy = np.array(EVERY_PAIR[seed % 5], bool)
    workers, maximize = rng.random(2) < 0.5
    centre, weights, unit = rng.uniform(1, 9, dim), rng.uniform(0.5, 2, dim), 10.0 ** rng.integers(-9, 10)
    lower = unit * np.array([rng.uniform(10, 70), -np.inf])  # Past about 45, no point may be feasible.
    upper, sign, seen = (
        np.array([rng.choice([lower[0], np.inf]), unit * rng.uniform(30, 90)]),
        1 - 2 * maximize,
        [],
    )

    def objective(x):
        seen.append((x.copy(), sign * sphere(x - centre) + noisy * rng.normal(0, 0.01)))
        return seen[-1][1]

    def rows(x):
        return unit * np.array([weights @ x, x[0] * x[1]])

    options = {
        "integrality": whole * np.array([1, 0, 0, 0]),
        "log_scale": logs * np.array([1, 1, 0, 0]),
        "noisy": noisy,
    }
    options |= {"x0": rng.uniform(1, 9, dim), "spread": 0.3} if spread else {"dim": dim}
    with ThreadPoolExecutor(1) if workers else contextlib.nullcontext(1) as pool:
        result = jaxcc.minimize(
            objective,
            0.5,
            9.5,
            constraints=NonlinearConstraint(rows, lower, upper),
            algorithm="decc",
            max_evals=4000,
            jit=False,
            workers=pool,
            maximize=maximize,
            seed=seed,
            **options,
        )
    at_x = [value for x, value in seen if (x == result.x).all()]
    assert len(seen) == result.nfev and all(0.5 <= x.min() <= x.max() <= 9.5 for x, _ in seen)
    assert not whole or result.x[0] % 1 == 0
    last_means = [pytest.approx(np.mean(at_x[-48 * batches :]), abs=1e-12) for batches in (1, 2)]
    assert result.fun in (last_means if noisy else at_x[:1])  # The last check has the batches that fit.
    broken = np.maximum(lower - rows(result.x), rows(result.x) - upper).clip(0)
    limits = np.array([lower[0], upper[1]])
    assert result.maxcv == broken.max()
    assert result.success == result.feasible
    assert not result.success or (broken <= np.maximum(1e-6 * np.minimum(limits, 1), 2e-15 * limits)).all()
    assert result.success or broken.max() > 0


@long
@pytest.mark.parametrize("name", ["decc", "auto"])
@pytest.mark.parametrize(
    "powers", [(60, 0, 0), (-60, -40, 0), (0, 40, 0), (0, 0, 40), (40, -60, -40)], ids=str
)
def test_units_that_are_powers_of_two_give_the_same_answer(name, powers):
    def solve(value_unit, row_unit, x_unit):
        ring = NonlinearConstraint(lambda x: row_unit * sphere(x / x_unit), 0.5 * row_unit, 0.5 * row_unit)
        result = jaxcc.minimize(
            lambda x: value_unit * total(x / x_unit),
            -x_unit,
            x_unit,
            2,
            constraints=ring,
            algorithm=name,
            **PYTHON,
        )
        assert result.success
        return result.fun / value_unit, *result.x / x_unit

    fun, *x = solve(*2.0 ** np.array(powers))
    np.testing.assert_allclose([fun, solve(1, 1, 1)[0]], -1, atol=1e-5)
    np.testing.assert_allclose(x, -0.5, atol=3e-3)
