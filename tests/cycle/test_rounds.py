"""Vmapped runs that share one call of the objective a round."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import WITNESS, as_on_an_accelerator, assert_same

import jaxcc
from jaxcc.compiling.jaxprs import equations

pytestmark = pytest.mark.long
KEYS = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(3))


def marked(x):
    """No part of the search takes this function, so it marks each copy of the objective."""
    return jnp.sum(jnp.arcsinh(x) ** 2)


def costly(x):
    return jax.lax.fori_loop(0, 100_000, lambda _, total: total / 2, marked(x))


@pytest.mark.parametrize(
    ("name", "objective", "is_shared"),
    [("auto", marked, True), ("decc-ml", costly, True), ("decc-ml", marked, False)],
)
def test_the_program_holds_the_objective_once_unless_the_fused_loop_pays(name, objective, is_shared):
    problem = jaxcc.Problem(objective, -5, 5, 12)
    runs = jax.make_jaxpr(jax.vmap(jax.jit(lambda key: jaxcc.run(name, problem, key).fun)))(KEYS)
    copies = sum(equation.primitive.name == "asinh" for equation in equations(runs.jaxpr))
    assert copies == 1 if is_shared else copies > 1


def test_each_round_of_the_default_is_one_call_for_all_runs():
    problem = jaxcc.Problem(WITNESS.watch(lambda x: (x**2 - 3 * np.cos(3 * x)).sum(axis=-1)), -5, 5, 20)
    result = jaxcc.minimize(problem, runs=25, max_evals=10_000, batching="vmap")
    assert {batch.shape for batch in WITNESS.batches} == {(25, 20, 20)}
    assert result.nfev.sum() > 0.99 * 25 * 20 * len(WITNESS.batches)
    assert_same(result.fun, np.min(WITNESS.returned, axis=(0, 2)))


@pytest.mark.parametrize("options", [{}, {"batch_size": 16, "noisy": True}], ids=["plain", "split and noisy"])
def test_they_take_each_runs_own_path_wherever_they_pause(options, tmp_path):
    def ridge(x, key=None):
        exact = jax.pure_callback(lambda x: np.abs(x - 0.3).max(axis=-1), x[0], x, vmap_method="expand_dims")
        return exact if key is None else exact + jax.random.randint(key, (), 0, 4) / 64

    options = options | {
        "lower": -5,
        "upper": 5,
        "dim": 10,
        "algorithm": "decc-ml",
        "max_evals": 6003,
        "runs": 3,
    }
    together = options | {"batching": "vmap", "engine": "fused", "checkpoint": tmp_path / "c"}
    assert jaxcc.minimize(ridge, callback=lambda result: result.nit.min() > 3, **together).nfev.max() < 5000
    shared = jaxcc.minimize(ridge, **together)
    alone = jaxcc.minimize(ridge, **options)
    assert_same((shared.nfev, shared.nit), (alone.nfev, alone.nit))
    np.testing.assert_allclose(shared.x, alone.x, rtol=1e-9)


def test_a_vmapped_step_is_one_cycle_of_each_run():
    problem = jaxcc.Problem(WITNESS.watch(lambda x: np.abs(x).max(axis=-1)), -5, 5, 10)
    algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 10]))

    def two_steps(key):
        return jax.lax.scan(
            lambda state, _: algorithm.step(state, problem), algorithm.init(key, problem), length=2
        )[1]

    assert_same(jax.vmap(two_steps)(KEYS), jax.lax.map(two_steps, KEYS))


def _rugged(x):
    return jnp.sum((x - 1.5) ** 2 - 3 * jnp.cos(3 * x)) + jnp.sum(x[:4]) ** 2


@pytest.mark.parametrize(
    ("name", "dim", "options"),
    [
        ("decc-ml", 30, {}),
        ("decc-ml", 30, {"batch_size": 16, "count": "trials"}),
        ("decc-ml", 30, {"noisy": True}),
        ("decc", 12, {"batch_size": 64}),
        ("mlcc", 12, {"batch_size": 64}),
        ("mirrored-es", 130, {"batch_size": 64}),
        ("auto", 6, {}),
    ],
)
def test_an_accelerators_rounds_ask_for_the_same_points(name, dim, options):
    def solve():
        solver = jaxcc.solver(name, -5, 5, dim, max_evals=6003, **options)

        def one_round(state, _):
            points, state = solver.ask(state)
            return solver.tell(state, jax.vmap(_rugged)(points)), (state.wanted, points)

        def one_run(key):
            state, asked = jax.lax.scan(one_round, solver.init(key), length=20_000 // solver.batch_size)
            return state.done, solver.result(state), *asked

        return jax.jit(jax.vmap(one_run))(KEYS)

    _, plain, wanted, points = solve()
    with as_on_an_accelerator():
        done, result, other_wanted, other_points = solve()
    assert done.all()
    early = slice(60 if name == "auto" else None)  # Its differences magnify rounding.
    assert_same(other_wanted[:, early], wanted[:, early])
    is_wanted = (np.arange(points.shape[2]) < wanted[..., None])[:, early]
    np.testing.assert_allclose(other_points[:, early][is_wanted], points[:, early][is_wanted], atol=1e-4)
    if name != "auto":
        assert_same((result.nfev, result.nit), (plain.nfev, plain.nit))


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"constraints": LinearConstraint(np.ones(8), 8, 8), "integrality": np.arange(8) < 2}, 8),
        ({"constraints": NonlinearConstraint(lambda x: x[:4] ** 2, 0, 1), "dtype": "float32"}, 4),
        ({"noisy": "shared", "x0": np.zeros(8), "spread": 1.0}, 0),
    ],
    ids=["equality", "inequalities", "noise"],
)
def test_on_an_accelerator_wide_batches_of_vmapped_runs_find_the_minimum(options, least):
    def solve():
        def bowl(x, key=None):
            return jnp.sum((x - 2) ** 2) + (0 if key is None else jax.random.uniform(key))

        settings = {"runs": 3, "batching": "vmap", "engine": "fused", "batch_size": 32, "max_evals": 12_000}
        result = jaxcc.minimize(bowl, -5, 5, 8, **settings, **options)
        assert result.feasible.all() and (result.nfev > 11_900).all()
        return ((result.x - 2) ** 2).sum(axis=1)

    with as_on_an_accelerator():
        found = solve()
    np.testing.assert_allclose(found, least, atol=0.02)


def test_on_an_accelerator_vmapped_steps_stop_at_the_end_of_each_runs_cycle():
    problem = jaxcc.Problem(WITNESS.watch(lambda x: np.abs(x).max(axis=-1)), -5, 5, 10)
    algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 10]))

    def step(key):
        return algorithm.step(algorithm.step(algorithm.init(key, problem), problem)[0], problem)[1]

    alone = jax.lax.map(step, KEYS)
    with as_on_an_accelerator():
        assert_same(jax.vmap(step)(KEYS), alone)
