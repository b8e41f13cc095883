"""Bounds, keys, masks, tables and dtypes mean inside what they meant outside."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from support import assert_same, bowl, sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"algorithm": "decc", "max_evals": 6000}
BOX = {"lower": -5, "upper": 5, "dim": 2}


@dataclasses.dataclass
class Peak:
    width: float
    base: float


@pytest.mark.parametrize("x0", [{"width": 1.0, "base": 0.5}, Peak(1.0, 0.5), [{"width": 1.0, "base": 0.5}]])
@pytest.mark.parametrize("bounds", [[(0.1, 10), (-1, 1)], scipy.optimize.Bounds([0.1, -1], [10, 1])])
def test_pairs_whose_order_is_ambiguous_are_refused(x0, bounds):
    with pytest.raises(ValueError, match=r"bounds is ambiguous.*sorted"):
        jaxcc.AskTell(x0=x0, bounds=bounds)


@pytest.mark.parametrize("jit", [True, False])
def test_dicts_keep_their_order_and_their_bounds(jit):
    def misfit(p, wanted):
        return sum((a - b) ** 2 for a, b in zip(p.values(), wanted.values(), strict=True))

    x0, wanted = {"width": 1.0, "base": 0.5}, {"z": 7.0, "a": 3.0}
    bounds = {"base": (-1, 1), "width": (0.1, 10)}
    found = jaxcc.minimize(misfit, x0=x0, bounds=bounds, args=(wanted,), jit=jit, **OPTIONS).x
    assert list(found) == ["width", "base"]
    np.testing.assert_allclose(list(found.values()), [7, 1], atol=1e-2)
    assert jaxcc.minimize(misfit, x0=x0, bounds=[(0, 2)] * 2, args=(wanted,), jit=jit, **OPTIONS).success


def test_labels_in_another_order_are_refused():
    with pytest.raises(ValueError, match="lower and x0 have different labels"):
        jaxcc.AskTell(x0=pd.Series({"a": 0.5, "b": 0.5}), lower=pd.Series({"b": 0, "a": -1}), upper=1)


def test_masks_are_honoured_or_refused():
    data = np.ma.array([1.0, 1e6], mask=[False, True])
    with pytest.raises(ValueError, match=r"args\[0\] is a masked array"):
        jaxcc.minimize(bowl, args=(data,), jit=True, **BOX)
    for make in (lambda: jaxcc.Terms(bowl, data=data), lambda: jaxcc.AskTell(lower=0, upper=data)):
        with pytest.raises(ValueError, match="masked array"):
            make()
    problem = jaxcc.Problem(lambda x, data: sphere(x - data.mean()), args=(data,), **BOX)
    np.testing.assert_allclose(jaxcc.minimize(problem, **OPTIONS).x, 1, atol=1e-3)

    def masked_on_the_left(rows):
        return np.ma.array(sphere(rows + 1), mask=rows[..., 0] < 0)

    for vectorized in (True, False):
        result = jaxcc.minimize(masked_on_the_left, jit=False, vectorized=vectorized, **BOX, **OPTIONS)
        assert result.fun == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("stamps", [np.array([2**40, 0]), pd.Series([2**40, 0]), np.int64(2**40)])
def test_integers_that_would_wrap_are_refused(stamps):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"args\[0\] holds int64.*overflow int32"):
        jaxcc.minimize(bowl, args=(stamps,), jit=True, **BOX)


@pytest.mark.parametrize("fun", [bowl, lambda x, y: bowl(y, x), lambda x, y: bowl(x, y.to_numpy())])
def test_a_series_works_as_an_array_and_as_itself(fun):
    result = jaxcc.minimize(fun, args=(pd.Series([1.0, 2.0], index=["b", "a"]),), **BOX, **OPTIONS)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-3)


def test_torch():
    torch = pytest.importorskip("torch", reason="torch is too large to be a test dependency")
    centre = torch.tensor([1.0, 2.0], requires_grad=True)
    for convert in (torch.as_tensor, torch.from_numpy, torch.tensor):

        def loss(x, convert=convert):
            return ((convert(x) - centre) ** 2).sum(dim=-1)

        with pytest.raises(TypeError, match="jit=False"):
            jaxcc.minimize(loss, **BOX)
    for options in ({"vectorized": True}, {"x0": torch.zeros(2, requires_grad=True)}):
        np.testing.assert_allclose(
            jaxcc.minimize(loss, jit=False, **options, **BOX, **OPTIONS).x, [1, 2], atol=1e-3
        )
    np.testing.assert_allclose(jaxcc.minimize(bowl, args=(centre,), **BOX, **OPTIONS).x, [1, 2], atol=1e-3)


COARSE = {
    "box": (lambda x: sphere(x - 2460310.37), 2460300, 2460320, 2460310.37),
    "offset": (lambda x: sphere(np.float64(x) - 1) + 1e9, -5, 5, 1),
    "huge": (lambda x: 1e45 * (1 + sphere(np.float64(x) - 1)), -5, 5, 1),
    "tiny": (lambda x: 1e-42 * sphere(np.float64(x) - 1), -5, 5, 1),
}


@pytest.mark.parametrize("case", COARSE)
def test_points_that_go_to_python_are_in_float64_with_no_flag(case, tmp_path):
    fun, lower, upper, optimum = COARSE[case]
    modes = set()

    def watched(x):
        modes.add(jnp.zeros(1).dtype.name)
        return fun(x)

    with jax.enable_x64(False):
        result = jaxcc.minimize(
            watched, lower, upper, 2, jit=False, callback=lambda now: watched(now.x), **OPTIONS
        )
        problem = jaxcc.Problem(watched, lower, upper, 2, name="p")
        assert_same(jaxcc.minimize(problem, **OPTIONS), result)
        study = jaxcc.study(["decc"], [problem], runs=1, max_evals=OPTIONS["max_evals"], out=tmp_path / "s")
        assert study.cells[0].fun == result.fun
        jaxcc.AskTell(lower=lower, upper=upper, dim=2, **OPTIONS).save(tmp_path / "c")
        search = jaxcc.AskTell.load(tmp_path / "c")
        while not search.done:
            search.tell(fun(search.ask()))
        found = scipy.optimize.minimize(
            fun, np.full(2, lower), bounds=[(lower, upper)] * 2, method=jaxcc.scipy_method, options=OPTIONS
        )
    assert modes == {"float32"}
    np.testing.assert_allclose([result.x, search.result().x, found.x], optimum, atol=2e-3, rtol=0)


def test_an_ordinary_float32_search_is_quiet():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        jaxcc.minimize(
            lambda x: 1e300 if x[0] > 4 else 1 + sphere(np.float64(x)), jit=False, **BOX, **OPTIONS
        )


def test_scipys_contract():
    seen = []

    def vandal(x):
        seen.append(x.copy())
        x[:] = np.nan
        return True

    method = {"method": jaxcc.scipy_method, "bounds": [(-1, 1)] * 2, "options": OPTIONS}
    found = scipy.optimize.minimize(sphere, [9, -9], callback=vandal, **method)
    assert (found.success, found.nfev, len(seen) > 10, found.fun < 1e-6) == (True, 6000, True, True)
    assert (
        scipy.optimize.basinhopping(sphere, [1, 1], niter=2, stepsize=5, minimizer_kwargs=method, seed=0).fun
        < 1e-6
    )


@pytest.mark.parametrize("seed", range(48))
def test_x_is_in_the_users_box_and_fun_is_the_users_value(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    lower = rng.uniform(-9, 9, 2)
    upper, centre = lower + rng.uniform(0.1, 3, 2), rng.uniform(-9, 9, 2)
    form, flat = pick(
        (np.array, lambda p: p),
        (list, lambda p: p),
        (pd.Series, lambda p: p),
        (lambda v: {"z": v[0], "a": v[1]}, lambda p: list(p.values())),
        (lambda v: Peak(*v), lambda p: [p.width, p.base]),
        (lambda v: ({"y": {"z": v[0]}, "b": np.array([v[1]])},), lambda p: [p[0]["y"]["z"], p[0]["b"][0]]),
    )
    argument, read = pick(
        (centre, lambda a: a),
        (centre.tolist(), lambda a: a),
        (pd.Series(centre), lambda a: a.to_numpy()),
        (Peak(*centre), lambda a: [a.width, a.base]),
        ({"z": centre[0], "a": centre[1]}, lambda a: list(a.values())),
    )

    def fun(p, argument):
        x, wanted = flat(p), read(argument)
        return (x[0] - wanted[0]) ** 2 + 3 * abs(x[1] - wanted[1])

    box = {"lower": form(lower), "upper": form(upper)}
    options = {"x0": form(pick(lower, upper)), "args": (argument,), "algorithm": "decc", **box}
    options |= {"dtype": pick("float32", "float64"), "jit": pick(True, False), "maximize": pick(True, False)}
    if pick(True, False):
        options["checkpoint"] = tmp_path / "c"
        jaxcc.minimize(fun, max_evals=200, **options)
    result = jaxcc.minimize(fun, max_evals=500, seed=0, **options)
    x = np.array(flat(result.x), float)
    assert ((lower <= x) & (x <= upper)).all()
    expected = (x[0] - centre[0]) ** 2 + 3 * abs(x[1] - centre[1])
    assert result.fun == pytest.approx(
        expected, **({"abs": 1e-4} if options["dtype"] == "float32" else {"rel": 1e-12})
    )


def test_large_integers_in_a_table_are_refused_only_if_they_are_read():
    table = pd.DataFrame({"stamp": [2**40 + 1, 2**40 + 2], "y": [3.0, 4.0]})
    with jax.enable_x64(False):
        assert jaxcc.minimize(
            lambda x, table: bowl(x, table["y"].to_numpy()), args=(table,), **BOX, **OPTIONS
        ).success
        with pytest.raises(ValueError, match=r"stamp of args\[0\] holds int64"):
            jaxcc.minimize(
                lambda x, table: bowl(x, table["stamp"].to_numpy()), args=(table,), jit=True, **BOX
            )


def test_an_objective_can_be_debugged_with_jit_disabled():
    with jax.disable_jit():
        assert jaxcc.minimize(sphere, algorithm=jaxcc.decc(members=4), max_evals=12, **BOX).nfev == 12
