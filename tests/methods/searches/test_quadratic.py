"""The quadratic subproblem, against its conditions of optimality in plain NumPy."""

import jax
import numpy as np
import pytest

from jaxcc.methods.searches.descent import quadratic
from jaxcc.methods.searches.descent.hessian import identity, updated


@pytest.mark.parametrize("dim", [8, 230], ids=["dense", "as updates"])
def test_the_step_meets_the_conditions_of_karush_kuhn_and_tucker(dim):
    rng, solve, update = np.random.default_rng(0), jax.jit(quadratic.least_step), jax.jit(updated)
    hessian, dense = identity(dim, np.float64(2)), 2 * np.eye(dim)
    for step in rng.normal(size=(20, dim)):
        change = np.geomspace(1, 5, dim) * step
        hessian = update(hessian, step, change)
        dense += np.outer(change, change) / (step @ change) - np.outer(*[dense @ step] * 2) / (
            step @ dense @ step
        )
        gradient, jacobian = 3 * rng.normal(size=dim), rng.normal(size=(5, dim)) / np.sqrt(dim)
        rows = np.vstack([jacobian, np.eye(dim)])
        inside = rows @ rng.uniform(-1, 1, dim)
        lower, upper = inside + [[-1], [1]] * rng.uniform(size=(2, 5 + dim))
        lower[0], upper[0], upper[1] = inside[0], inside[0], np.inf
        found, multipliers = map(np.asarray, solve(hessian, gradient, jacobian, lower, upper, 0 * lower))
        np.testing.assert_allclose(gradient + dense @ found + multipliers @ rows, 0, atol=1e-5)
        held = np.where(
            multipliers > 0, upper, np.where(multipliers < 0, lower, (rows @ found).clip(lower, upper))
        )
        np.testing.assert_allclose(rows @ found, held, atol=1e-9)
