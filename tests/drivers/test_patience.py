"""`patience` stops a run at the first batch that ends so many evaluations after its last gain."""

import jax
import numpy as np
import pytest
import scipy.optimize
from support import WITNESS, assert_same

import jaxcc

pytestmark = pytest.mark.xdist_group("patience")
BOX = {"lower": -5, "upper": 5, "dim": 4, "algorithm": "decc"}
ENDS = {"patience": 400, "tol": 1e-2}


def quadratic(x):
    return ((x - 1) ** 2).sum(axis=-1)


def stop_by_the_rule(batches, patience, tol):
    best, mark, nfev, last_gain = np.inf, np.inf, 0, 0
    for values in batches:
        best, nfev = min(best, values.min()), nfev + len(values)
        if best < mark - tol:
            mark, last_gain = best, nfev
        if nfev - last_gain >= patience:
            return nfev


@pytest.mark.parametrize("engine", ["stepwise", pytest.param("fused", marks=pytest.mark.long)])
def test_it_stops_where_the_rule_says(engine):
    result = jaxcc.minimize(WITNESS.watch(quadratic), engine=engine, **BOX, **ENDS)
    assert result.nfev == len(WITNESS.values) == stop_by_the_rule(WITNESS.returned, **ENDS)
    assert result.success and "no gain" in result.message


def test_it_does_not_excuse_a_missed_target():
    result = jaxcc.minimize(quadratic, target=-1, **BOX, **ENDS)
    assert not result.success and "no gain" in result.message


@pytest.mark.long
def test_every_driver_stops_alike():
    wanted = jaxcc.minimize(quadratic, runs=2, **BOX, **ENDS)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(2))
    solver, problem = jaxcc.solver(**BOX, **ENDS), jaxcc.Problem(quadratic, -5, 5, 4)

    def solve(key):
        def one_round(state):
            points, state = solver.ask(state)
            return solver.tell(state, quadratic(points))

        return solver.result(jax.lax.while_loop(lambda state: ~state.done, one_round, solver.init(key)))

    for result in (
        jaxcc.minimize(quadratic, runs=2, batching="vmap", **BOX, **ENDS),
        jax.vmap(lambda key: jaxcc.run("decc", problem, key, **ENDS))(keys),
        jax.vmap(solve)(keys),
    ):
        assert result.nfev.tolist() == wanted.nfev.tolist() and result.message == wanted.message


def test_a_checkpoint_carries_on_with_more_patience_or_none(tmp_path):
    options = BOX | {"checkpoint": tmp_path / "c", "max_evals": 5000}
    first = jaxcc.minimize(quadratic, **options, **ENDS)
    assert_same(jaxcc.minimize(quadratic, **options, **ENDS), first)
    longer = jaxcc.minimize(quadratic, **options, **ENDS | {"patience": 800})
    assert_same(longer, jaxcc.minimize(quadratic, max_evals=5000, **BOX, **ENDS | {"patience": 800}))
    assert first.nfev < longer.nfev < jaxcc.minimize(quadratic, **options).nfev == 5000
    assert 5000 < jaxcc.minimize(quadratic, **options | {"max_evals": 9000}, **ENDS).nfev < 5600


def test_ask_tell_keeps_its_patience_when_saved(tmp_path):
    search = jaxcc.AskTell(**BOX, **ENDS)
    search.save(tmp_path / "s")
    search = jaxcc.AskTell.load(tmp_path / "s")
    while not search.done:
        search.tell(quadratic(search.ask()))
    assert_same(search.result(), jaxcc.minimize(quadratic, jit=False, **BOX, **ENDS))
    search.save(tmp_path / "s")
    assert jaxcc.AskTell.load(tmp_path / "s").done
    assert not jaxcc.AskTell.load(tmp_path / "s", patience=900).done


@pytest.mark.long
@pytest.mark.parametrize("centre", [0, 1])
def test_the_default_stops_soon_after_it_solves_a_small_quadratic(centre):
    result = jaxcc.minimize(lambda x: ((x - centre) ** 2).sum(), -5, 5, 4, jit=False, patience=500)
    assert result.fun < 1e-12 and result.nfev < 5000 and "no gain" in result.message


@pytest.mark.long
def test_getting_nearer_to_feasible_is_a_gain():
    tiny_ball = scipy.optimize.NonlinearConstraint(quadratic, 0, 1e-5)
    result = jaxcc.minimize(lambda x: 0 * x[0], constraints=tiny_ball, patience=1000, **BOX)
    assert result.feasible and "no gain" in result.message and result.history.best[20] == np.inf


@pytest.mark.long
def test_under_noise_it_waits_for_an_answer():
    rng = np.random.default_rng(0)
    result = jaxcc.minimize(lambda x: quadratic(x) + rng.normal(), jit=False, noisy=True, patience=1, **BOX)
    assert abs(result.fun - quadratic(result.x)) < 5 * result.stderr and result.nfev < 500


def test_scipys_options_act():
    def solve(tol=None, **options):
        given = {"bounds": [(-5, 5)] * 4, "options": options | {"algorithm": "decc"}, "tol": tol}
        return scipy.optimize.minimize(quadratic, np.zeros(4), method=jaxcc.scipy_method, **given)

    assert solve(maxfun=500).nfev == 500
    found = solve(maxiter=7)
    assert (found.nit, found.nfev, solve(maxiter=7, maxfun=200).nfev) == (7, 400, 200)
    assert 2000 < solve(tol=1e-2).nfev < solve(tol=1e-8).nfev < 20_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1}, "give patience too"),
        ({"patience": 0}, "at least 1"),
        (ENDS | {"tol": -1}, "not negative"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(quadratic, **BOX, **options)
