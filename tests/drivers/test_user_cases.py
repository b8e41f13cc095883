"""Inputs that trip up optimisers, for every kind of algorithm. A witness sees each evaluated point."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import WITNESS, assert_same, sphere

import jaxcc
from jaxcc.methods.recipes import as_algorithm

DIM = 5


def for_algorithms(*names):
    """One worker takes all the tests of an algorithm, and so compiles it once."""

    def marks(name):
        same_worker = pytest.mark.xdist_group(name)
        return [same_worker, pytest.mark.long] if name == "mirrored-es" else [same_worker]

    return pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in names])


# Between them, these hold every part of every recipe.
for_every_part = for_algorithms(
    "portfolio", "mirrored-es", "shade-qn", "cc-rdg3", "decc-dml", "decc-g", "mlcc"
)
# For what the drivers do alike for all: a population, the portfolio, and a plan that keeps no points.
for_every_kind_of_plan = for_algorithms("decc", "portfolio", "mirrored-es")


def solve(name, function, **options):
    box = {} if "bounds" in options else {"lower": -5, "upper": 5, "dim": DIM}
    return jaxcc.minimize(WITNESS.watch(function), algorithm=name, **{**box, "max_evals": 4000, **options})


# An evolution strategy has a mean, and no parents.
MEANS = {"cc-rdg3": "stages.visits.notes.mean"}
MEANS |= dict.fromkeys(("portfolio", "mirrored-es"), "stages.mirrored.distribution.mean")


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@for_every_part
def test_half_the_box_has_no_value(name, bad, tmp_path):
    result = solve(
        name, lambda x: np.where(x[:, 0] > 0, bad, sphere(x)), max_evals=8000, checkpoint=tmp_path / "c"
    )
    assert result.success
    assert result.fun < 0.1
    assert result.x[0] <= 0
    with np.load(tmp_path / "c") as state:
        assert [leaf for leaf in state if leaf != "header" and np.isnan(state[leaf]).any()] == [
            "ledger.target"
        ]
        searched = state[MEANS.get(name, "search.population")]
        assert (searched[0, 0] <= (0.1 if name in MEANS else 0)).mean() > 0.8


@for_every_part
def test_always_nan(name):
    result = solve(name, lambda x: np.full(len(x), np.nan))
    assert result.success is False
    assert "NaN" in result.message
    assert (abs(result.x) <= 5).all()


@for_every_part
def test_every_point_is_inside_the_box(name):
    result = solve(name, sphere, lower=1, upper=2, max_evals=20_000)
    assert WITNESS.points.min() >= 1
    assert WITNESS.points.max() <= 2
    assert result.fun < DIM * 1.01


@for_every_part
def test_a_fixed_variable_never_moves(name):
    result = solve(name, sphere, lower=[1, 3, 0, -1, -1], upper=[5, 3, 0, 1, 1])
    assert (WITNESS.points[:, 1:3] == [3, 0]).all()
    assert result.fun < 10.1


@for_algorithms("decc")
def test_bounds_of_any_type_give_the_same_result(name):
    lower, upper = [0, 2, -1, -3, 1], [1, 3, 4, 3, 7]
    expected = solve(name, sphere, lower=np.array(lower, float), upper=np.array(upper, float), max_evals=500)
    for box in (
        {"lower": lower, "upper": tuple(upper)},
        {"lower": np.array(lower), "upper": jnp.array(upper)},
        {"bounds": list(zip(lower, upper, strict=True))},
        {"bounds": scipy.optimize.Bounds(lower, upper)},
    ):
        assert_same(solve(name, sphere, max_evals=500, **box), expected)


@pytest.mark.parametrize("x0", [np.zeros(DIM), np.full(DIM, 5)])
@for_every_kind_of_plan
def test_never_worse_than_x0(name, x0):
    assert solve(name, lambda x: sphere(x - x0), x0=x0, max_evals=500).fun == 0


@for_every_kind_of_plan
def test_seeds(name):
    before = np.random.get_state()[1].copy()
    first, *same, other = (
        solve(name, sphere, seed=seed, max_evals=500, progress=progress)
        for seed, progress in [
            (0, False),
            (0, True),
            (jax.random.key(0), False),
            (jax.random.PRNGKey(0), False),
            (2**32, False),
        ]
    )
    for result in same:
        assert_same(result, first)
    assert other.fun != first.fun
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.parametrize("budget", [50, 1003, 3e3])
@for_every_part
def test_the_budget_is_kept_and_used(name, budget):
    result = solve(name, sphere, max_evals=budget)
    assert budget - 50 < len(WITNESS.points) == result.nfev <= budget
    for evals, best in zip(*result.history, strict=True):
        whole_batches = np.cumsum([len(batch) for batch in WITNESS.batches])
        assert best == WITNESS.values[: whole_batches[whole_batches <= evals][-1]].min()
    if name in ("portfolio", "mirrored-es"):  # They have no population.
        assert 1 <= solve(name, sphere, max_evals=10).nfev == len(WITNESS.points) <= 10
        return
    with pytest.raises(ValueError, match="at least 50"):
        solve(name, sphere, max_evals=10)


@for_every_part
def test_counting_trials_still_reports_every_point(name):
    result = solve(name, sphere, max_evals=2000, count="trials")
    assert 1950 < result.history.evals[-1] <= 2000 < result.nfev == len(WITNESS.points)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e6), (1, -1e6), (1e-18, 0)])
@for_every_part
def test_scale_and_offset_do_not_matter(name, scale, offset):
    def function(x):
        return scale * sphere(x - 1) + offset

    result = solve(
        name, function, max_evals=60_000 if name != "decc-g" else 120_000, target=offset + scale * 1e-9
    )
    assert result.message == "The target is reached."
    assert result.fun == WITNESS.values.min() == function(result.x)


@for_every_part
def test_maximize(name):
    result = solve(
        name,
        lambda x: np.where(x[:, 0] > 1, np.nan, 5 - sphere(x)),
        maximize=True,
        target=4.9,
        max_evals=20_000,
    )
    assert result.success
    assert 4.9 <= result.fun == np.nanmax(WITNESS.values) == result.history.best[-1]
    assert np.nanmax(np.concatenate(WITNESS.returned[:-1])) < 4.9
    assert (np.diff(result.history.best) >= 0).all()


@for_every_part
def test_another_seed_or_a_resume_does_not_compile(name, tmp_path, caplog):
    for seed in (1, 2):
        caplog.clear()
        with jax.log_compiles():
            for budget in (1000 + seed, 2000 + seed):
                solve(name, sphere, seed=seed, max_evals=budget, checkpoint=tmp_path / str(seed))
    assert "Compiling" not in caplog.text
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text


@for_every_part
def test_stop_and_resume_twice_is_bit_for_bit(name, tmp_path):
    expected = solve(name, sphere)
    points, path = WITNESS.points, tmp_path / "run.npz"
    first = solve(name, sphere, checkpoint=path, callback=lambda result: result.nit == 1)
    assert (first.success, first.nit, first.message) == (False, 1, "The callback stopped the run.")
    solve(name, sphere, checkpoint=path, callback=lambda result: result.nit == 2)
    assert_same(solve(name, sphere, checkpoint=path), expected)
    # A resume first checks the value of the best point.
    np.testing.assert_array_equal(WITNESS.points[1:], points[1 - len(WITNESS.points) :])
    longer = solve(name, sphere, checkpoint=shutil.copy(path, tmp_path / "longer.npz"), max_evals=6000)
    assert longer.nfev == expected.nfev + len(WITNESS.points) - 1 > 5950
    assert longer.history.best[0] == expected.history.best[0]
    assert longer.fun == longer.history.best[-1] <= expected.fun


@for_every_part
def test_ask_tell_follows_the_compiled_path_through_saves(name, tmp_path):
    def function(x):
        return sphere(x - 1) + x[:, 0] * x[:, 3]

    expected = solve(name, function, seed=7)
    search = jaxcc.AskTell(name, lower=-5, upper=5, dim=DIM, max_evals=4000, seed=7)
    for number, batch in enumerate(WITNESS.batches):
        np.testing.assert_array_equal(search.ask(), batch)
        if number % 29 == 3:
            search.save(tmp_path / "search.npz")
            search = jaxcc.AskTell.load(tmp_path / "search.npz")
        search.tell(function(batch)[:, None])
    assert search.done
    assert_same(search.result(), expected)


@for_every_kind_of_plan
def test_a_host_objective_may_change_its_argument_and_call_jax(name):
    def vandal(x):
        value = jnp.asarray(sphere(x))
        x[:] = np.nan
        return value

    result = jaxcc.minimize(vandal, -5, 5, DIM, algorithm=name, max_evals=1000, jit=False)
    assert_same(result, solve(name, sphere, max_evals=1000))


@for_every_part
def test_a_host_failure_arrives_and_loses_nothing(name, tmp_path):
    assert_survives(name, ZeroDivisionError, tmp_path / "c")


@for_algorithms("decc", "portfolio")
@pytest.mark.parametrize("kind", [StopIteration, KeyboardInterrupt])
def test_so_does_one_that_python_treats_apart(name, kind, tmp_path):
    assert_survives(name, kind, tmp_path / "c")


def assert_survives(name, kind, checkpoint):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 500:
            raise kind("mine")
        return sphere(x - 0.3)  # At 0 it would underflow, which a callback rounds in another way.

    options = {"algorithm": name, "max_evals": 1000, "jit": False, "checkpoint": checkpoint}
    with pytest.raises(kind, match="mine"):
        jaxcc.minimize(flaky, -5, 5, DIM, **options)
    result = jaxcc.minimize(flaky, -5, 5, DIM, **options)
    assert len(calls) <= result.nfev + 50
    assert_same(result, solve(name, lambda x: sphere(x - 0.3), max_evals=1000))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dim"),
    [
        ("portfolio", 1),
        ("mirrored-es", 2),
        ("shade-qn", 3),
        ("cc-rdg3", 101),
        ("decc-ml", 7),
        ("decc-g", 3),
        ("mlcc", 1),
        ("decc-d", 1009),
    ],
)
def test_odd_sizes_in_float32(name, dim):
    problem = jaxcc.Problem(lambda x: jnp.sum((x - 1) ** 2, keepdims=True), -5, 5, dim, dtype="float32")
    algorithm = as_algorithm(name)
    with jax.numpy_dtype_promotion("strict"):
        first = algorithm.init(jax.random.key(0), problem, max_evals=20_000)
        state, _ = algorithm.step(first, problem)
        while not state.done:
            state, info = algorithm.step(state, problem)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state) if leaf.dtype.kind == "f"} == {"float32"}
    moved = (state.x != first.x)[:, None] if name in MEANS else state.population != first.population
    assert moved.any(axis=1).all()
    assert float(info.fun) == pytest.approx(float(problem(state.x)), rel=1e-5)
    assert info.fun < (1e-3 if dim < 10 else 0.8 * state.progress.history[0])
