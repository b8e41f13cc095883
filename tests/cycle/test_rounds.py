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
LIMITS = [LinearConstraint(np.arange(8) >= 4, 4, 4), NonlinearConstraint(lambda x: x[:4] ** 2, 0, 1)]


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
    result = jaxcc.minimize(
        problem, runs=25, max_evals=10_000, batching="vmap", batch_size=20, engine="fused"
    )
    assert {batch.shape for batch in WITNESS.batches} == {(25, 20, 20)}
    assert result.nfev.sum() > 0.99 * 25 * 20 * len(WITNESS.batches)
    assert_same(result.fun, np.min(WITNESS.returned, axis=(0, 2)))


def test_a_vmapped_step_is_one_cycle_of_each_run_on_an_accelerator_too():
    problem = jaxcc.Problem(WITNESS.watch(lambda x: np.abs(x).max(axis=-1)), -5, 5, 10)
    algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 10]))

    def two_steps(key):
        return jax.lax.scan(
            lambda state, _: algorithm.step(state, problem), algorithm.init(key, problem), length=2
        )[1]

    alone = jax.lax.map(two_steps, KEYS)
    assert_same(jax.jit(jax.vmap(two_steps))(KEYS), alone)
    with as_on_an_accelerator():
        assert_same(jax.jit(jax.vmap(two_steps))(KEYS), alone)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({"constraints": LIMITS, "integrality": np.arange(8) >= 6, "dtype": "float32"}, 8),
        ({"noisy": "shared", "x0": np.zeros(8), "spread": 1.0}, 0),
    ],
    ids=["constraints", "noise"],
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
