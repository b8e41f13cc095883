from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from support import assert_same, sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"lower": -5, "upper": 5, "dim": 5, "algorithm": "decc", "max_evals": 600}


def test_every_way_of_calling_gives_the_same_result():
    expected = jaxcc.minimize(sphere, jit=False, **OPTIONS)
    with ThreadPoolExecutor(2) as pool:
        for options in (
            {"vectorized": True},
            {"workers": 2},
            {"workers": pool.map},
            {"workers": pool},
            {"workers": lambda call, points: [pool.submit(call, point) for point in points]},  # As Dask does.
        ):
            assert_same(jaxcc.minimize(sphere, jit=False, **options, **OPTIONS), expected)
    assert_same(jaxcc.minimize(lambda x: np.array([sphere(x)]), jit=False, **OPTIONS), expected)
    assert jaxcc.minimize(sphere, jit=False, runs=2, **OPTIONS).fun[0] == expected.fun


def test_host_mistakes_are_explained():
    with pytest.raises(ValueError, match="top level of a module"):
        jaxcc.minimize(lambda x: 0, jit=False, workers=2, **OPTIONS)
    with pytest.raises(ValueError, match=r"one for each row of points; got shape \(5,\)"):
        jaxcc.minimize(lambda x: x.sum(axis=0), jit=False, vectorized=True, **OPTIONS)


def test_misuse_of_ask_tell_is_explained_and_harmless():
    search = jaxcc.AskTell(**OPTIONS)
    with pytest.raises(RuntimeError, match="call ask first"):
        search.tell(np.zeros(50))
    points = search.ask()
    for values, message in (
        (np.zeros(49), "expected 50 values"),
        (None, "got None"),
        ([None] * 50, "returned None"),
    ):
        with pytest.raises(ValueError, match=message):
            search.tell(values)
    np.testing.assert_array_equal(search.ask(), points)
    assert search.result().message == "The run has not finished."
    while not search.done:
        search.tell(map(sphere, search.ask()))
    assert_same(search.result(), jaxcc.minimize(sphere, jit=False, **OPTIONS))
    with pytest.raises(RuntimeError, match="done"):
        search.ask()


def test_ask_tell_with_a_pytree_and_a_custom_algorithm(tmp_path):
    x0, algorithm, path = {"a": np.zeros((2, 2)), "b": 0.0}, jaxcc.decc(name="mine"), tmp_path / "search"
    search = jaxcc.AskTell(algorithm, -5, 5, x0=x0, max_evals=50)
    points = search.ask()
    assert (points["a"].shape, points["b"].shape) == ((50, 2, 2), (50,))
    search.save(path)
    for options, message in (
        ({}, "pass it as algorithm="),
        ({"algorithm": algorithm}, "needs an x0"),
        ({"algorithm": "mlcc"}, "mine, not mlcc"),
    ):
        with pytest.raises(ValueError, match=message):
            jaxcc.AskTell.load(path, **options)
    search = jaxcc.AskTell.load(path, algorithm=algorithm, x0=x0, max_evals=100)
    search.tell(points["b"])
    assert not search.done
    assert search.result().x["b"] == points["b"].min()


def test_as_a_scipy_method():
    seen = []

    def stop_at_third(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 3:
            raise StopIteration

    def solve(**keywords):
        keywords = {"bounds": [(-5, 5)] * 5, "options": {"algorithm": "decc", "maxfev": 20_000}, **keywords}
        return scipy.optimize.minimize(
            lambda x, c: sphere(x - c), np.zeros(5), args=(2,), method=jaxcc.scipy_method, **keywords
        )

    points = []
    found = solve(callback=points.append)
    assert isinstance(found, scipy.optimize.OptimizeResult)
    assert (found.success, found.status, found.nfev) == (False, 1, 20_000)
    converged = solve(tol=1e-3)
    assert (converged.success, converged.status) == (True, 0)
    np.testing.assert_allclose([found.x, points[-1]], 2, atol=1e-3)
    with pytest.warns(RuntimeWarning, match="hess"):
        assert solve(callback=stop_at_third, hess="2-point").nit == 3
    with pytest.raises(ValueError, match="bounds"):
        solve(bounds=None)
    assert abs(solve(constraints={"type": "eq", "fun": sum}).x.sum()) < 1e-6
