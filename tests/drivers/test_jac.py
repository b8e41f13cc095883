"""Gradients from the user: every way of giving them, on every engine, and what happens to bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from support import assert_same, sphere

import jaxcc

long = pytest.mark.long
X0, BOX = np.full(20, -1.0), {"lower": -5, "upper": 5}
FEW = {"x0": X0, "max_evals": 3000, "target": 1e-12, **BOX}  # One gradient by differences takes 20.


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def both(x):
    return rosen(x), rosen_der(x)


def is_quick(result):
    return np.all(result.success & (result.nfev < 400) & (result.njev > 50))


def test_a_point_with_its_gradient_counts_once_in_each():
    values, gradients = [], []

    def objective(x):
        values.append(x.tobytes())
        return rosen(x)

    def gradient(x):
        gradients.append(x.tobytes())
        return rosen_der(x)

    result = jaxcc.minimize(objective, jac=gradient, jit=False, **FEW)
    assert is_quick(result) and (result.nfev, result.njev) == (len(values), len(gradients))
    assert set(gradients) <= set(values) and not result.diagnostics["jac_refused"]


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (valley, {"jac": "autodiff"}),
        (valley, {"jac": jax.grad(valley)}),
        (jax.value_and_grad(valley), {"jac": True}),
        (both, {"jac": True, "jit": False}),
        (lambda x: rosen(x.T), {"jac": lambda x: rosen_der(x.T).T, "jit": False, "vectorized": True}),
        (lambda x: -valley(x), {"jac": "autodiff", "maximize": True, "target": -1e-12}),
        pytest.param(rosen, {"jac": rosen_der, "jit": False, "workers": 2}, marks=long),
        pytest.param(valley, {"jac": "autodiff", "engine": "fused"}, marks=long),
        pytest.param(valley, {"jac": "autodiff", "batching": "vmap", "runs": 2}, marks=long),
    ],
)
def test_each_form_solves_rosenbrock_in_a_few_hundred_points(fun, keywords):
    assert is_quick(jaxcc.minimize(fun, **FEW | keywords))


@pytest.mark.parametrize(
    "gradient", [lambda x: -rosen_der(x), lambda x: rosen_der(x)[::-1] / 2, lambda x: x * np.nan]
)
def test_a_wrong_gradient_gives_way_to_differences(gradient):
    with pytest.warns(RuntimeWarning, match="so differences took its place"):
        result = jaxcc.minimize(rosen, jac=gradient, jit=False, **FEW | {"max_evals": 30_000, "target": 1e-6})
    assert result.success and result.njev == 5


def test_probes_stand_in_where_the_gradient_is_not_finite():
    def gradient(x):
        return rosen_der(x) * (np.nan if 0 < x[5] < 0.5 else 1)

    result = jaxcc.minimize(rosen, jac=gradient, jit=False, **FEW)
    assert result.success and result.nfev > result.njev + 100 and not result.diagnostics["jac_refused"]


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (rosen, {"jac": lambda x: x[1:], "jit": False}, r"jac must return real numbers of shape \(20,\)"),
        (valley, {"jac": lambda x: None}, "but returned None"),
        (valley, {"jac": True}, r"must return \(value, gradient\)"),
        (rosen, {"jac": "autodiff", "jit": False}, "with jit=False, pass a function"),
        (valley, {"jac": "2-point"}, 'jac must be "autodiff"'),
        (
            lambda x: jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, sphere(x)),
            {"jac": "autodiff"},
            "cannot differ",
        ),
    ],
)
def test_mistakes_are_explained(fun, keywords, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(fun, **FEW | keywords)


def test_a_method_with_no_use_for_it_says_so():
    with pytest.warns(RuntimeWarning, match="jac is not used"):
        assert jaxcc.minimize(valley, jac="autodiff", algorithm="decc", **FEW).njev == 0


@long
@pytest.mark.parametrize("through_options", [{}, {"jit": True}])
def test_scipy_passes_its_own(through_options):
    fun, options = jax.value_and_grad(valley), {"maxfev": 3000, "target": 1e-12, **through_options}
    bounds = [(-5, 5)] * 20
    assert is_quick(
        scipy.optimize.minimize(fun, X0, jac=True, bounds=bounds, method=jaxcc.scipy_method, options=options)
    )


@long
def test_it_resumes_from_within_a_batch_with_the_same_bits(tmp_path):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) in (53, 90):  # The first is within the check of the gradient.
            raise KeyboardInterrupt
        return both(x)

    settings = {"jac": True, "jit": False, **FEW}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            jaxcc.minimize(fragile, checkpoint=tmp_path / "run.npz", **settings)
    assert_same(
        jaxcc.minimize(fragile, checkpoint=tmp_path / "run.npz", **settings), jaxcc.minimize(both, **settings)
    )


@long
@pytest.mark.parametrize("algorithm", ["auto", "shade-qn"])
def test_it_follows_a_tree_a_log_scale_and_whole_numbers_in_float32(algorithm):
    def objective(p):
        return sphere(jnp.cumsum(jnp.log(p["rates"]).ravel() + 7)) + (p["count"] - 3) ** 2

    described = {
        "x0": {"count": 3.0, "rates": np.ones((10, 2))},
        "bounds": {"count": (0, 9), "rates": (1e-6, 10)},
        "log_scale": {"count": False, "rates": True},
        "integrality": {"count": True, "rates": False},
    }
    settings = {"algorithm": algorithm, "dtype": "float32", "max_evals": 4000, "target": 1e-6}
    result = jaxcc.minimize(objective, jac=jax.grad(objective), **described, **settings)
    assert result.success and result.njev > 10 and not result.diagnostics["jac_refused"]


@long
@pytest.mark.parametrize("way", ["autodiff", "python", "python without the constraint's"])
def test_sqp_takes_the_jacobian(way):
    ball = NonlinearConstraint(sphere, -np.inf, 4, jac=(lambda x: 2 * x) if way == "python" else "2-point")
    limits = [ball, LinearConstraint(np.ones(20), 2, 2)]
    exact = scipy.optimize.minimize(
        rosen, 0 * X0, jac=rosen_der, constraints=limits, tol=1e-13, options={"maxiter": 999}
    )
    settings = {"x0": 0 * X0, "constraints": limits, "max_evals": 8000, "target": exact.fun + 1e-5, **BOX}
    if way == "autodiff":
        result = jaxcc.minimize(valley, jac=way, **settings)
    elif way == "python":
        result = jaxcc.minimize(rosen, jac=rosen_der, jit=False, **settings)
    else:
        with pytest.warns(RuntimeWarning, match="differences took"), pytest.warns(match=r"\[0\] has no jac"):
            result = jaxcc.minimize(rosen, jac=rosen_der, jit=False, **settings)
    assert result.success and (result.njev == 5) == result.diagnostics["jac_refused"] == ("without" in way)
