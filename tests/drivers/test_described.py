"""Problems with constraints, whole and log-scaled variables, a spread, noise or a time limit."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import assert_same, long_case, sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("described")
PYTHON = {"jit": False, "vectorized": True}
# A whole variable, a rate, and two with no bounds that must sum to 100. The best point is BEST.
MIXED = {
    "x0": np.array([0, 1, 0, 0.0]),
    "spread": 1,
    "lower": [-9.5, 1e-9, -np.inf, -np.inf],
    "upper": [9.5, 10, np.inf, np.inf],
    "integrality": [True, False, False, False],
    "log_scale": [False, True, False, False],
    "constraints": LinearConstraint([0, 0, 1, 1], 100, 100),
}
BEST = [3, 1e-5, 50, 50]


def mixed(x, xp=np):
    return (x[..., 0] - 3.3) ** 2 + xp.log(x[..., 1] / 1e-5) ** 2 + (x[..., 2] ** 2 + x[..., 3] ** 2) / 100


def noisy_mixed(x, key):
    return mixed(x, jnp) + 0.01 * jax.random.normal(key)


@pytest.mark.parametrize("engine", ["stepwise", pytest.param("fused", marks=pytest.mark.long)])
def test_each_point_gets_a_fresh_key_and_the_result_is_their_last_mean(engine):
    def objective(x, key):
        def on_host(points, draws):
            seen.append((np.array(points), np.array(draws)))
            return draws

        return jax.pure_callback(on_host, x[0], x, jax.random.normal(key), vmap_method="broadcast_all")

    seen = []
    result = jaxcc.minimize(objective, -1, 1, 2, noisy=True, algorithm="decc", max_evals=9000, engine=engine)
    points, draws = map(np.concatenate, zip(*seen, strict=True))
    assert len(set(draws)) == len(draws) == result.nfev <= 9000
    last = draws[-192:]  # Four of the six batches of 48 in the last thirtieth of the budget.
    assert (points[-192:] == result.x).all()
    assert (result.fun, result.stderr) == pytest.approx((last.mean(), last.std(ddof=1) / np.sqrt(192)))


@pytest.mark.parametrize(
    "name", ["decc", *map(long_case, ["portfolio", "mirrored-es", "shade-qn", "cc-rdg3", "decc-g", "mlcc"])]
)
def test_every_algorithm_takes_all_of_them_together(name):
    def objective(rows):
        seen.append(rows.copy())
        return mixed(rows)

    seen = []
    target = mixed(np.array(BEST)) + 5e-5
    result = jaxcc.minimize(objective, algorithm=name, max_evals=100_000, target=target, **MIXED, **PYTHON)
    points = np.concatenate(seen)
    assert len(points) == result.nfev <= 100_000
    assert (
        (points[:, 0] % 1 == 0).all()
        and (points >= MIXED["lower"]).all()
        and (points <= MIXED["upper"]).all()
    )
    feasible = points[abs(points[:, 2:].sum(axis=1) - 100) < 1e-6]
    assert result.success and result.fun == mixed(feasible).min() == mixed(result.x)
    np.testing.assert_allclose(result.x, BEST, rtol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"engine": "fused"}, {"batching": "vmap"}, {"batch_size": 200}], ids=str)
def test_every_engine_takes_them_with_noise_too(options):
    pairs = jaxcc.fixed_groups([[0, 1], [2, 3]])  # The constraint lets the last two move only together.
    algorithm = jaxcc.decc(grouping=pairs, sizes=2, at_once="all") if "batch_size" in options else "decc"
    result = jaxcc.minimize(
        noisy_mixed, algorithm=algorithm, max_evals=100_000, runs=2, noisy=True, **MIXED, **options
    )
    assert result.success.all() and (result.maxcv < 1e-6).all() and (result.nfev <= 100_000).all()
    assert (abs(result.fun - mixed(result.x)) < 4 * result.stderr).all()
    np.testing.assert_allclose(mixed(result.x), mixed(np.array(BEST)), atol=0.5)


@pytest.mark.long
def test_gradients_follow_the_scales_and_the_constraints():
    result = jaxcc.minimize(
        lambda x: mixed(x, jnp), algorithm="decc", refine=optax.lbfgs(), max_evals=20_000, **MIXED
    )
    np.testing.assert_allclose(result.x, BEST, rtol=1e-5)


@pytest.mark.long
def test_ask_tell_takes_the_constraints_values_and_resumes(tmp_path):
    told = {"constraints": NonlinearConstraint(None, 100, 100)}
    search = jaxcc.AskTell("decc", max_evals=5000, **MIXED | told)
    with pytest.raises(ValueError, match="no function"):
        search.tell(mixed(search.ask()))
    with pytest.raises(ValueError, match=r"shape \(50, 1\)"):
        search.tell(mixed(search.ask()), np.zeros((50, 2)))
    while not search.done:
        points = search.ask()
        if search.result().nfev % 1000 < 50:
            search.save(tmp_path / "search.npz")
            search = jaxcc.AskTell.load(tmp_path / "search.npz", **told)
        search.tell(mixed(points), points[:, 2] + points[:, 3])
    called = MIXED | {"constraints": NonlinearConstraint(lambda x: x[2] + x[3], 100, 100)}
    unbroken = jaxcc.AskTell("decc", max_evals=5000, **called)
    while not unbroken.done:
        unbroken.tell(mixed(unbroken.ask()))
    assert_same(search.result(), unbroken.result())
    with pytest.raises(ValueError, match="pass them again"):
        jaxcc.AskTell.load(tmp_path / "search.npz")


@pytest.mark.long
def test_scipy_method_takes_constraints_in_all_their_forms():
    constraints = [
        {"type": "ineq", "fun": lambda x, least: x[0] - least, "args": (1,)},
        LinearConstraint(scipy.sparse.csr_array([[0, 1, 1, 0.0]]), 2, 2),
    ]
    options = {"algorithm": "shade-qn", "max_evals": 20_000}
    found = scipy.optimize.minimize(
        sphere,
        np.zeros(4),
        method=jaxcc.scipy_method,
        bounds=[(-3, 3)] * 4,
        constraints=constraints,
        options=options,
    )
    assert found.success and found.maxcv < 1e-6
    np.testing.assert_allclose(found.x, [1, 1, 1, 0], atol=1e-2)


@pytest.mark.long
def test_with_no_feasible_point_it_says_so():
    never = LinearConstraint(np.ones(4), 5)
    result = jaxcc.minimize(sphere, -1, 1, 4, algorithm="decc", constraints=never, target=9, **PYTHON)
    assert not result.success and "No feasible point" in result.message
    assert result.maxcv == pytest.approx(5 - result.x.sum()) == pytest.approx(1, abs=1e-3)


def test_a_pytree_has_masks_of_its_form():
    def objective(p):
        return sphere(p["weights"] - 1e4) + (p["layers"] - 2.6) ** 2

    x0, whole = {"weights": np.zeros(3), "layers": 1}, {"weights": False, "layers": True}
    result = jaxcc.minimize(
        objective, x0=x0, spread=0.1, integrality=whole, algorithm="decc", max_evals=50_000
    )
    assert result.x["layers"] == 3
    np.testing.assert_allclose(result.x["weights"], 1e4, rtol=1e-6)


@pytest.mark.parametrize("noisy", [False, long_case(True)])
def test_a_time_limit_stops_within_a_batch_and_the_checkpoint_carries_on(tmp_path, clock, noisy):
    def slow(rows):
        clock.now += 1
        return mixed(rows)

    options = {"algorithm": "decc", "max_evals": 5000, "noisy": noisy, **MIXED, **PYTHON}
    first = jaxcc.minimize(slow, time_limit=30.5, checkpoint=tmp_path / "c.npz", **options)
    assert (clock.now, first.success, first.message) == (31, False, "The time limit is reached.")
    with warnings.catch_warnings(action="ignore"):  # The objective's clock has changed.
        assert_same(
            jaxcc.minimize(slow, checkpoint=tmp_path / "c.npz", **options), jaxcc.minimize(mixed, **options)
        )
    with pytest.raises(ValueError, match="other integrality"):
        jaxcc.minimize(slow, checkpoint=tmp_path / "c.npz", **options | {"integrality": [1, 0, 1, 0]})


def test_a_time_limit_ends_an_ask_tell_loop(clock):
    search = jaxcc.AskTell("decc", -5, 5, 2, time_limit=3.5)
    while not search.done:
        clock.now += 1
        search.tell(sphere(search.ask()))
    assert (clock.now, search.result().message) == (4, "The time limit is reached.")


@pytest.mark.long
def test_a_time_limit_does_not_change_the_path_of_the_fused_engine(tmp_path, clock):
    def tick(_):
        clock.now += 1

    options = {"algorithm": "decc", "max_evals": 5000, "engine": "fused", "checkpoint": tmp_path / "c.npz"}
    problem = jaxcc.suites.cec2008(1, 10)
    assert 0 < jaxcc.minimize(problem, time_limit=2.5, callback=tick, **options).nfev < 5000
    assert_same(jaxcc.minimize(problem, **options), jaxcc.minimize(problem, **options | {"checkpoint": None}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [1, -1, 1], "log_scale": True}, "log_scale needs positive bounds at index 1"),
        ({"lower": [0, 0, 1.2], "upper": 1.8, "integrality": True}, "no whole number .* index 2"),
        ({"x0": {"a": 1.5, "b": np.ones(2)}, "lower": {"a": 1, "b": 0}, "log_scale": True}, r"in x0\['b'\]"),
        ({"integrality": [0, 2, 1]}, "is a mask.* index 1"),
        ({"integrality": [True, False]}, "each of the 3 variables"),
        ({"upper": [2, np.inf, 2]}, "spread"),
        ({"spread": 1}, "needs x0"),
        ({"x0": np.ones(3), "spread": [1, -1, 1]}, "positive and finite, or 0 for some variables at index 1"),
        ({"constraints": LinearConstraint(np.ones(4), 0, 1)}, r"constraints\[0\] has 4 columns"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 1)}, r"constraints\[0\] gives 3 value"),
        ({"constraints": NonlinearConstraint(sphere, 1, 0)}, "no value lies within row 0"),
        (
            {"constraints": NonlinearConstraint(lambda x: float(x[0]), 0, 1), "jit": True},
            "cannot trace constraints",
        ),
        ({"constraints": sphere}, "must be SciPy's"),
        ({"noisy": True, "jit": True}, "key"),
        ({"time_limit": -1}, "positive number of seconds"),
    ],
)
def test_conflicting_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxcc.minimize(sphere, **{"lower": 1, "upper": 2, "dim": 3, "algorithm": "decc"} | options)
