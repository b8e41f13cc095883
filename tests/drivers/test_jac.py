"""Gradients from the user: every way of giving them, on every engine, and what happens to bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der
from support import assert_same, sphere

import jaxcc
from jaxcc.methods.handling import jac_check

long = pytest.mark.long
X0, BOX = np.full(20, -1.0), {"lower": -5, "upper": 5}
FEW = {"x0": X0, "max_evals": 3000, "target": 1e-12, **BOX}  # One gradient by differences takes 20.


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def both(x):
    return rosen(x), rosen_der(x)


def shrunk(x):
    """JAX has only its forward mode for this."""
    return jax.lax.while_loop(lambda y: y > 1e9, jnp.sqrt, sphere(x - 2))


square = jax.custom_vjp(lambda x: x * x)  # And only its reverse mode for this.
square.defvjp(lambda x: (x * x, x), lambda x, slope: (2 * x * slope,))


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
    assert result.success and result.njev == 15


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
        (valley, {"jac": "exact"}, 'jac must be "autodiff"'),
        (lambda x: square(shrunk(x)), {"jac": "autodiff"}, "cannot differ"),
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
        with pytest.warns(RuntimeWarning, match=r"\[0\] has no jac, so differences") as heard:
            result = jaxcc.minimize(rosen, jac=rosen_der, jit=False, **settings)
        assert len(heard) == 1
    assert result.success and (result.njev == 15) == result.diagnostics["jac_refused"] == ("without" in way)


@long
def test_autodiff_takes_for_each_function_the_mode_that_works():
    limit = NonlinearConstraint(lambda x: jnp.append(square(x), square(x[0] + x[1])), -np.inf, [1, 1, 1, 9])
    result = jaxcc.minimize(shrunk, -5, 5, 3, jac="autodiff", constraints=limit, max_evals=1000)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)
    assert result.njev > 10 and not result.diagnostics["jac_refused"]


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=long)])
def test_a_term_that_the_gradient_lacks_is_found_once_it_matters(dtype):
    def cost(x):
        return 1e6 * (x[0] - 1) ** 2 + valley(x[1:])

    settings = FEW | {"max_evals": 100_000, "target": 1e-3, "dtype": dtype}
    with pytest.warns(RuntimeWarning, match="disagrees with the values"):
        assert jaxcc.minimize(
            cost, jac=lambda x: jnp.zeros(20).at[0].set(2e6 * (x[0] - 1)), **settings
        ).success


def griewank(x):
    return 1 + sphere(120 * x) / 4000 - jnp.prod(jnp.cos(120 * x / jnp.sqrt(jnp.arange(1, len(x) + 1))))


ROUGH = {
    "griewank": griewank,
    "rastrigin": lambda x: jnp.sum(x**2 - 10 * jnp.cos(40 * np.pi * x)),
    "kinks": lambda x: jnp.abs(x).sum() + jnp.maximum(x, 0).max(),
    "norm": jnp.linalg.norm,
    "offset": lambda x: 1e6 + sphere(x),
    "valley": valley,
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ROUGH)
def test_hardly_any_line_makes_an_exact_gradient_suspect(name, dtype):
    """From far off, and from ever nearer to a minimum."""
    rng, reach = np.random.default_rng(0), 10 * np.finfo(dtype).eps ** 0.25
    starts = rng.uniform(-5, 5, (2000, 1, 4)) * 10 ** rng.uniform(-9, 0, (2000, 1, 1)) + (name == "valley")
    lines = (starts + jac_check.PLACES[:, None] * reach * rng.uniform(-1, 1, (2000, 1, 4))).astype(dtype)

    def is_wrong(points):
        values, slopes = jax.vmap(jax.value_and_grad(ROUGH[name]))(points)
        return jac_check.is_wrong(points, values[:, None].astype(dtype), slopes[..., None])

    assert jax.jit(jax.vmap(is_wrong))(lines).mean() < 0.01  # So three in a row do once in a million.


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_whole_variables_an_exact_gradient_is_kept_and_no_point_is_evaluated_twice(vectorized):
    values, gradients = [], []

    def objective(x):
        values.extend(map(bytes, np.atleast_2d(x)))
        return sphere(x - 300.3)

    def gradient(x):
        gradients.extend(np.atleast_2d(x))
        return 2 * (x - 300.3)

    options = {"integrality": [1, 0, 0], "jit": False, "vectorized": vectorized, "max_evals": 3000}
    result = jaxcc.minimize(objective, 0, 1000, 3, jac=gradient, **options)
    assert (len(set(values)), len(values), len(gradients)) == (result.nfev, result.nfev, result.njev)
    assert result.fun == pytest.approx(0.09) and not result.diagnostics["jac_refused"]


def test_a_study_says_so_too(tmp_path):
    problem = jaxcc.Problem(rosen, x0=X0, jac=lambda x: -rosen_der(x), name="valley", **BOX)
    with pytest.warns(RuntimeWarning, match="so differences took its place"):
        jaxcc.study(["auto"], [problem], runs=1, max_evals=300, jit=False, out=tmp_path)
