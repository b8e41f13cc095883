"""With nothing set, and JAX in float32, any function is searched for its own values."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import bowl, sphere

import jaxcc
from jaxcc.tracing.problems import objective_of

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"lower": -5, "upper": 5, "dim": 2, "algorithm": "decc", "max_evals": 6000}
TIMES, READINGS = 1.7e9 + np.arange(50.0), 2 + 0.05 * np.arange(50.0)
ROWS = np.random.default_rng(0).normal(size=(500, 20))


@pytest.fixture(autouse=True)
def _as_jax_comes():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        yield


def line_fit(x, times):
    return jnp.mean((x[0] + x[1] * (times - times[0]) / 10 - READINGS) ** 2)


def moved_in_place(x):
    def advance(position):
        position += x

    position = x * 0
    advance(position)
    return sphere(position - 3) + sphere(x - 1)


def with_a_hidden_error(x):
    try:
        return float(sphere(x - 1))
    except Exception:
        return 1e10


def branches_on_jax_arrays(x):
    x -= 1
    return sphere(x.at[0].add(-1)) * (2 if x[1] > 3 else 1)


NEED_PYTHON = {
    "if and at": (branches_on_jax_arrays, {}, [2, 1], "cannot trace"),
    "mixed keys": (lambda x, table: sphere(x - table[1]), {"args": {1: 1.0, "a": 2}}, 1, "cannot flatten"),
    "spread": (
        lambda x: bowl(x, 1.7e9 + 7),
        {"lower": None, "upper": None, "x0": np.full(2, 1.7e9), "spread": 3600, "max_evals": 30_000},
        1.7e9 + 7,
        "float32",
    ),
    "unix time": (lambda x: sphere((1.7e9 + x) - (1.7e9 + 1.5)), {}, 1.5, "float32"),
    "fixed cost": (lambda x: 1e8 + sphere(x - 1), {}, 1, "float32"),
    "data": (line_fit, {"args": TIMES}, [2, 0.5], "float32"),
    "box": (lambda x: bowl(x, 1.7e9 + 7), {"lower": 1.7e9, "upper": 1.7e9 + 3600}, 1.7e9 + 7, "too coarse"),
    "whole": (
        lambda x: sphere(x - 20_000_001),
        {"lower": 0, "upper": 5e7, "integrality": True},
        20_000_001,
        "whole",
    ),
    "limit": (sphere, {"constraints": NonlinearConstraint(lambda x: x * 1e-50, 2e-50, np.inf)}, 2, "limit"),
    "in place": (moved_in_place, {}, 2, "in place"),
    "except": (with_a_hidden_error, {}, 1, "except"),
    "bytes": (lambda x: sphere(np.frombuffer(x.tobytes()) - 1), {}, 1, "tobytes|cannot trace"),
    "list index": (lambda x: sphere(x[[1, 0]] - [1, 2]), {}, [2, 1], "non-tuple|cannot trace"),
}


@pytest.mark.parametrize("case", NEED_PYTHON)
def test_what_compiling_would_change_is_called_as_plain_python(case, capsys):
    fun, keywords, best, cause = NEED_PYTHON[case]
    options = OPTIONS | {"max_evals": 10_000} | keywords
    result = jaxcc.minimize(fun, **options)
    np.testing.assert_allclose(result.x, best, atol=2e-3, rtol=0)
    assert result.success and result.x.dtype == np.float64
    assert "called as plain Python" in capsys.readouterr().err
    with pytest.raises(Exception, match=cause):
        jaxcc.minimize(fun, jit=True, **options)


def test_drivers_that_only_compile_name_float32_until_it_is_asked_for():
    hour = {"lower": 1.7e9, "upper": 1.7e9 + 3600, "dim": 2}
    with pytest.raises(ValueError, match="float32 is too coarse"):
        jaxcc.solver(**hour)
    with pytest.raises(ValueError, match="float32"):
        jaxcc.solver(x0=[1.7e9], spread=3600)
    with pytest.raises(ValueError, match="float32 is too coarse"):
        jaxcc.run("decc", jaxcc.Problem(sphere, **hour), jax.random.key(0))
    with pytest.raises(ValueError, match="float32 cannot hold the terms' data"):
        jaxcc.Terms(bowl, data=TIMES)
    assert jaxcc.solver(**hour, dtype="float32").batch_size
    assert jaxcc.minimize(sphere, **OPTIONS | hour, dtype="float32", jit=True).x.dtype == np.float32


def test_float64_needs_the_flag_only_to_be_compiled():
    assert jaxcc.minimize(np.linalg.norm, dtype="float64", jit=False, **OPTIONS).x.dtype == np.float64
    assert jaxcc.minimize(np.linalg.norm, dtype="float64", **OPTIONS).x.dtype == np.float64
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jaxcc.minimize(bowl, args=1.0, dtype="float64", **OPTIONS)


def test_a_whole_number_beyond_the_dtype_is_no_success():
    options = {"x0": np.zeros(2), "spread": 3e7, "integrality": True, "algorithm": "decc", "max_evals": 5000}
    result = jaxcc.minimize(lambda x: jnp.abs(x - 40_000_001.0).sum(), **options)
    assert not result.success and "skips whole numbers" in result.message


@pytest.mark.parametrize("noisy", [False, True])
def test_random_draws_are_made_afresh(noisy):
    rng = np.random.default_rng(0)
    result = jaxcc.minimize(lambda x: bowl(x, 1 + rng.normal(0, 0.3, 2)), noisy=noisy, **OPTIONS)
    np.testing.assert_allclose(result.x, 1, atol=0.3)
    assert abs(result.fun - 0.18 - sphere(result.x - 1)) < 4 * result.stderr


ONLY_ROUNDED = {
    "error rate": lambda x: jnp.mean(ROWS @ x <= 0),
    "steps": lambda x: jnp.floor(x * 10).sum() ** 2,
    "chaotic": lambda x: jnp.sin(1e9 * x[:3].prod()),
    "rastrigin": lambda x: 200 + (x**2 - 10 * jnp.cos(2 * np.pi * x)).sum(),
    "offset": lambda x: 1e6 + sphere(x),
    "tiny": lambda x: 1e-18 * sphere(x),
    "coordinates": lambda x: sphere((x + ROWS[0] * 1e4) - ROWS[0] * 1e4),
    "overflow": lambda x: 10.0 ** (12 * x[0]),
    "not a number": lambda x: jnp.sqrt(x[0]),
    "constant": lambda x: 0.242,
    "bfloat16": lambda x: (ROWS.astype(jnp.bfloat16) @ jnp.asarray(x, jnp.bfloat16)).var().astype(float),
    "jax arrays": lambda x: sphere(x.at[0].add(1)),
    "scan": lambda x: jax.lax.scan(lambda y, a: (3.9 * y * (1 - y) + 1e-3 * jnp.sin(a), None), 0.3, x)[0],
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", ONLY_ROUNDED)
def test_rounding_is_no_alarm(case, x64):
    with jax.enable_x64(x64):
        assert objective_of(jaxcc.Problem(ONLY_ROUNDED[case], -5, 5, 20)).program


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_terms_that_cancel_are_no_alarm_in_a_dtype_that_is_asked_for(dtype):
    def zero(x):
        return sphere(x + 1e3) - sphere(x) - 2e3 * x.sum() - 3e6

    with jax.enable_x64(True):
        assert objective_of(jaxcc.Problem(zero, -5, 5, 3, dtype=dtype)).program


@pytest.mark.parametrize("way", ["args", "closure"])
def test_a_program_that_has_passed_is_checked_again_with_large_data(way):
    def problem_with(times):
        def lag(x, times=times):
            return sphere((times + x[0]) - times - 1.5)

        return jaxcc.Problem(lag, -5, 5, 2, args=(times,) if way == "args" else ())

    assert objective_of(problem_with(np.arange(5.0))).program
    with pytest.raises(TypeError, match="float32"):
        objective_of(problem_with(np.arange(5.0) + 1.7e9))


def test_a_study_takes_each_problem_in_its_own_way(tmp_path):
    problems = [
        jaxcc.Problem(sphere, -5, 5, 2, name="a"),
        jaxcc.Problem(line_fit, -5, 5, 2, args=TIMES, name="b"),
    ]
    for runs in (1, 2):
        study = jaxcc.study(["decc"], problems, runs=runs, max_evals=6000, out=tmp_path, keep_points=True)
    np.testing.assert_allclose([cell.x for cell in study.cells], [[[0, 0]] * 2, [[2, 0.5]] * 2], atol=0.05)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("way", ["closure", "args"])
def test_a_callback_that_changes_the_objective(way, jit):
    weights = np.zeros(1)

    def cost(x, weights=weights):
        return sphere(x - 2) + weights[0] * sphere(x)

    def tighten(result):
        weights[0] = result.nit > 20

    result = jaxcc.minimize(cost, args=(weights,) * (way == "args"), callback=tighten, jit=jit, **OPTIONS)
    assert not result.success and "callback changed" in result.message
    assert result.fun == pytest.approx(cost(result.x))


@pytest.mark.parametrize(("returned", "stops"), [(17, False), ("ok", False), (True, True), (np.True_, True)])
def test_only_true_stops_a_run_and_a_callback_that_only_logs_costs_no_call(returned, stops):
    calls = []
    result = jaxcc.minimize(lambda x: calls.append(x) or 1, callback=lambda _: returned, jit=False, **OPTIONS)
    assert (result.nit == 1) == stops and len(calls) == result.nfev
