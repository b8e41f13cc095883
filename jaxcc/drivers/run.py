"""A whole run as one pure function, and the keys that runs start from."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.jaxprs import is_key, key_from
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_while
from jaxcc.cycle.first_state import start
from jaxcc.cycle.lockstep import max_over_runs
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal
from jaxcc.cycle.state import State
from jaxcc.methods.algorithm import Algorithm, prepare
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, description_of
from jaxcc.results.result import Result, result_of
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.problems import objective_of, with_residuals_counted


def as_key(seed: object) -> Array:
    """A typed JAX key from a whole number, or from a typed or raw key."""
    if isinstance(seed, jax.Array) and is_key(seed):
        if seed.shape != ():
            raise ValueError(f"expected one key, got shape {seed.shape}; use runs or jax.vmap for several")
        return seed
    if isinstance(seed, jax.Array | np.ndarray) and seed.ndim == 1 and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(seed))
    # jax.random.key drops the upper 32 bits unless 64-bit mode is on.
    words = np.array(divmod(whole_number("seed", seed, 0, 2**64 - 1), 2**32), np.uint32)
    return key_from(jax.device_put(words))


def _finish(plan: Plan, objective: Objective, state: State) -> State:
    return advance_while(plan, lambda _, now: max_over_runs(~now.done), objective, state)


def run(
    algorithm: str | Algorithm,
    problem: Problem,
    key: Array,
    max_evals: int | None = None,
    *,
    count: str = "all",
    x0: PyTree = None,
    maximize: bool = False,
    target: float | None = None,
    patience: float | None = None,
    tol: float | None = None,
) -> Result:
    """One whole run, as a pure function that is open to `jit` and `vmap`.

    The keywords are those of `minimize`, whose run r has the key
    `jax.random.fold_in(jax.random.key(seed), r)`.

    Examples:
        >>> problem, keys = jaxcc.suites.cec2008(1, dim=10), jax.random.split(jax.random.key(0), 3)
        >>> results = jax.vmap(lambda key: jaxcc.run(jaxcc.decc(), problem, key, max_evals=1000))(keys)
        >>> results.x.shape
        (3, 10)
    """
    problem = with_residuals_counted(problem)
    description = description_of(problem, x0)
    goal = Goal(
        max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
    )
    plan, setup = prepare(as_algorithm(algorithm), description, goal.on(problem))
    state = start(plan, as_key(key), setup)
    objective = objective_of(problem, gradient=plan.needs_gradients)
    with Mode.unchecked().entered():
        return result_of(plan, compiled_for(objective, _finish, plan)(jax.tree.leaves(objective), state))
