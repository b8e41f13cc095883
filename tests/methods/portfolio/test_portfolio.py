"""The portfolio: what it solves, whom it gives turns to, and how it fills its rounds."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import as_on_an_accelerator, rotated_blocks, sphere

import jaxcc
from jaxcc.compiling.jaxprs import equations

pytestmark = pytest.mark.long


def in_rounds(solver, objective, rounds):
    """The result, and the share of the rows that counted."""

    def one_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, jax.vmap(objective)(points)), state.wanted

    state, wanted = jax.lax.scan(one_round, solver.init(jax.random.key(0)), length=rounds)
    return solver.result(state), wanted.mean() / solver.batch_size


def kinks(x):
    return jnp.abs(jnp.cumsum(x - 1.5)).sum()


@pytest.mark.parametrize("engine", ["stepwise", "fused"])
def test_the_portfolio_solves_rotated_blocks_and_accounts_for_its_budget(engine):
    result = jaxcc.minimize(rotated_blocks(7, 20)[1], -5, 5, 140, max_evals=250_000, engine=engine)
    shares = {
        name: evals
        for name, evals in result.diagnostics.items()
        if name.endswith("_evals") and name != "size_evals"
    }
    assert result.fun < 1e-8
    assert max(shares, key=shares.get) == "blocks_evals"
    assert 0.97 * result.nfev < sum(shares.values()) < result.nfev
    assert sum(shares.values()) + result.diagnostics["overhead"] == result.nfev


def test_the_portfolio_counts_its_last_turn():
    result = jaxcc.minimize(sphere, -5, 5, 4, max_evals=130, jit=False)
    spent = sum(result.diagnostics[f"{name}_evals"] for name in ("strategy", "quasi_newton", "coordinates"))
    assert (result.diagnostics["overhead"], spent) == (1, result.nfev - 1)


def test_blocks_that_rounding_hides_are_found_later():
    groups, (_, objective) = np.arange(140).reshape(7, 20), rotated_blocks(1, 20)

    def unequal(x):
        return jax.vmap(objective)(x[groups]) @ np.array([1e19, 1e19, 1e19, 1, 1, 1, 1])

    problem, algorithm = jaxcc.Problem(unequal, -5, 5, 140), jaxcc.portfolio()
    state, seen = algorithm.init(jax.random.key(0), problem, 250_000), []
    while not state.done:
        state, _ = algorithm.step(state, problem)
        seen.append(int((state.search.links >= 0).sum()))
    assert (next(filter(None, seen)), seen[-1]) == (60, 140)
    np.testing.assert_array_equal(state.search.links, np.repeat(groups[:, 0], 20))


def test_with_two_evaluations_a_variable_it_stays_near_its_strategy():
    (result, full), (alone, _) = (
        in_rounds(jaxcc.solver(name, -5, 5, 3000, batch_size=64, max_evals=64 * 100), kinks, 100)
        for name in ("auto", "mirrored-es")
    )
    assert result.fun < 4 * alone.fun and full > 0.99
    assert result.diagnostics["strategy_evals"] > result.nfev / 2


@pytest.mark.parametrize(("dim", "batch_size"), [(7, None), (140, None), (140, 96)])
def test_nine_rows_in_ten_count(dim, batch_size):
    objective = rotated_blocks(7, dim // 7)[1]
    rows = jaxcc.solver("auto", -5, 5, dim, batch_size=batch_size).batch_size
    solver = jaxcc.solver("auto", -5, 5, dim, batch_size=batch_size, max_evals=3000 * rows)
    result, full = in_rounds(solver, objective, 3000)
    assert full > 0.97 and (result.diagnostics["blocks_evals"] > 0) == (dim == 140)


def test_the_programs_for_an_accelerator_and_for_a_short_budget_take_the_same_path():
    def solve(max_evals):
        algorithm = jaxcc.portfolio(settings={"quasi_newton.opening_iterations": 5})
        solver = jaxcc.solver(algorithm, -5, 5, 130, batch_size=66, max_evals=max_evals)
        return in_rounds(solver, lambda x: jnp.abs(x - 1.5).sum(), 60)[0]

    def outcome(traced, *arguments):
        branches = sum(equation.primitive.name == "cond" for equation in equations(traced.jaxpr.jaxpr))
        return traced.lower().compile()(*arguments), branches

    whole, branches = outcome(jax.jit(solve).trace(9000), 9000)
    # Differences at a kink would magnify the rounding of sums in another order, so the sums stay as they are.
    sums_stay = [
        mock.patch(f"jaxcc.{name}.on_accelerator", bool)
        for name in ("methods.searches.strategy.mirrored", "problem.indexing", "problem.reductions")
    ]
    with as_on_an_accelerator(), sums_stay[0], sums_stay[1], sums_stay[2]:
        traced = jax.jit(lambda: solve(9000)).trace()
    lean, lean_branches = outcome(traced)
    assert lean_branches < branches / 2
    assert whole.diagnostics["quasi_newton_evals"] > 0 < whole.diagnostics["coordinates_evals"]
    assert lean.diagnostics == whole.diagnostics
    np.testing.assert_allclose(lean.fun, whole.fun, rtol=1e-4)
