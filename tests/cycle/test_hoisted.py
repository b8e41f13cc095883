"""An accelerator's scan over groups, against the plain scan that the oracle checks."""

import dataclasses
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import as_on_an_accelerator, assert_same

import jaxcc
from jaxcc.cycle import loop

KEYS = jax.random.split(jax.random.key(0), 4)
SIZES = jaxcc.uniform_sizes([3, 7])  # Neither divides the variables.
long = pytest.mark.long


def ridge(x):
    return jnp.abs(x - 0.3).sum() + jnp.abs(x[1:] * x[:-1]).max()


@dataclasses.dataclass(frozen=True)
class Timid:
    """A user's optimiser that passes on all that it does not change, the halves of `ask` included."""

    inner = jaxcc.sansde()

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def ask(self, memory, key, group):
        memory, trials = self.inner.ask(memory, key, group)
        return memory, (trials + group.population) / 2


def both_ways(solve):
    plain = solve()
    with as_on_an_accelerator(), mock.patch.object(loop, "hoisted_scan", wraps=loop.hoisted_scan) as scan:
        hoisted = solve()
    assert scan.called
    return plain, hoisted


def assert_same_path(plain, hoisted):
    assert_same(*((each.nfev, each.nit, each.diagnostics) for each in (plain, hoisted)))
    chex.assert_trees_all_close(plain, hoisted, rtol=1e-9, atol=1e-9)


PROBLEMS = {
    "separable": lambda: jaxcc.suites.cec2008(4, dim=20),
    "overlapping": lambda: jaxcc.suites.cec2008(3, dim=20),
    "undeclared": lambda: jaxcc.Problem(ridge, -5, 5, 20),
    "whole": lambda: jaxcc.Problem(
        ridge, 1, 50, 20, integrality=np.arange(20) < 9, log_scale=np.arange(20) > 15
    ),
}


@pytest.mark.parametrize(
    ("problem", "options", "count"),
    [
        ("separable", {}, "trials"),
        pytest.param("overlapping", {"optimizer": jaxcc.shade()}, "trials", marks=long),
        pytest.param("whole", {"optimizer": jaxcc.sansde(carry=True)}, "all", marks=long),
        pytest.param("undeclared", {"optimizer": Timid()}, "all", marks=long),
    ],
)
def test_vmapped_runs_take_the_plain_path_wherever_they_end(problem, options, count):
    algorithm, problem = jaxcc.decc_ml(sizes=SIZES, members=10, **options), PROBLEMS[problem]()

    def solve(key, budget, target):
        return jaxcc.run(algorithm, problem, key, budget, count=count, target=target)

    # Between them, the budgets end before parents and before trials.
    budgets, none = np.array([1503, 1513, 1523, 1533]), np.full(4, -np.inf)
    halfway = jax.vmap(solve)(KEYS, budgets, none).history[1][:, 70]

    def with_and_without_targets():
        return [jax.vmap(solve)(KEYS, budgets, targets) for targets in (none, halfway + 1e-6)]

    plain, hoisted = both_ways(with_and_without_targets)
    assert (plain[1].nfev < 0.6 * plain[0].nfev).all()
    for pair in zip(plain, hoisted, strict=True):
        assert_same_path(*pair)


@long
@pytest.mark.parametrize("first_budget", [503, 513])
def test_a_run_carries_on_from_the_middle_of_a_visit_and_pauses_for_its_time_limit(first_budget, tmp_path):
    algorithm, files = jaxcc.decc_ml(sizes=SIZES, members=10), iter("ab")

    def solve():
        options = {"algorithm": algorithm, "engine": "fused", "checkpoint": tmp_path / next(files)}
        jaxcc.minimize(ridge, -5, 5, 20, max_evals=first_budget, maximize=True, time_limit=1e4, **options)
        return jaxcc.minimize(ridge, -5, 5, 20, max_evals=900, maximize=True, time_limit=1e4, **options)

    assert_same_path(*both_ways(solve))
