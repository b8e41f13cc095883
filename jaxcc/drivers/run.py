"""A whole run as one pure function, and the keys that runs start from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_while
from jaxcc.cycle.algorithm import Algorithm, for_traits, plan_of
from jaxcc.cycle.lockstep import max_over_runs
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.checks import whole_number
from jaxcc.problem.objective import Objective, compiled_for, objective_of
from jaxcc.problem.problem import Problem
from jaxcc.results.result import Result, result_of


def as_key(seed: Any) -> Array:
    """A typed JAX key from a whole number, or from a typed or raw key."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape != ():
            raise ValueError(f"expected one key, got shape {seed.shape}; use runs or jax.vmap for several")
        return seed
    if isinstance(seed, jax.Array | np.ndarray) and seed.ndim == 1 and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(jnp.asarray(seed))
    number = whole_number("seed", seed, 0, 2**64 - 1)
    # jax.random.key drops the upper 32 bits unless 64-bit mode is on.
    return jax.random.wrap_key_data(
        jax.device_put(np.array(divmod(number, 2**32), np.uint32)), impl="threefry2x32"
    )


def _finish(plan: Plan, objective: Objective, state: State) -> State:
    return advance_while(plan, lambda _, now: max_over_runs(~now.done), objective, state)


def run(
    algorithm: str | Algorithm,
    problem: Problem,
    key: Array,
    max_evals: int | None = None,
    *,
    count: str = "all",
    x0: Any = None,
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
    algorithm = as_algorithm(algorithm)
    ends: dict[str, Any] = {"target": target, "patience": patience, "tol": tol}
    state = algorithm.init(as_key(key), problem, max_evals, count=count, x0=x0, maximize=maximize, **ends)
    algorithm = for_traits(algorithm, problem._traits)
    objective = objective_of(problem, gradient=plan_of(algorithm).needs_gradients)
    with Mode.unchecked().entered():
        state = compiled_for(objective, _finish, plan_of(algorithm))(jax.tree.leaves(objective), state)
    return result_of(algorithm, state)
