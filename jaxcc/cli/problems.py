"""The problem that a command's flags describe, in the precision that it is to be solved in."""

from pathlib import Path

import jax
import numpy as np

from jaxcc.cli import models
from jaxcc.cli.options import Described
from jaxcc.cli.vectors import read_vector
from jaxcc.compiling.cache import enable_cache_if_safe
from jaxcc.engines.memory import check_size
from jaxcc.methods.cooperative.cooperative import DEFAULT_MEMBERS
from jaxcc.problem.arrays import Function
from jaxcc.problem.constraints import listed
from jaxcc.problem.description import Keywords
from jaxcc.problem.problem import Problem, description_of, with_keywords
from jaxcc.suites.catalogue import Name, build


def configure_jax() -> None:
    """Settings that a library must leave alone, and a program may choose."""
    jax.config.update("jax_enable_x64", True)  # In float32 too, where large budgets need 64-bit counters.
    enable_cache_if_safe()


def dtype_for(given: str | None, jit: bool | str = True) -> str:
    """A TPU has no float64. This starts JAX's back ends, so a model that configures them must come first."""
    return given or ("float32" if jit and jax.default_backend() == "tpu" else "float64")


def benchmark(name: Name, dim: int | None, data_dir: Path | None, dtype: str) -> Problem:
    # Making an instance takes time in proportion to its size, so refuse a hopeless one first.
    check_size(dim or 1, DEFAULT_MEMBERS, dtype)
    return build(name, dim, data_dir, dtype)


def as_described(problem: Problem, flags: Described, dtype: str | None = None) -> Problem:
    if flags.constraints:  # First, since their values are what the tolerances are counted against.
        constraints = listed(models.named(flags.constraints, "constraints"))
        problem = with_keywords(problem, dtype, Keywords(constraints=constraints))

    def vector(flag: str, text: str | None) -> np.ndarray | None:
        return read_vector(flag, text, problem.dim, description_of(problem).packing) if text else None

    def mask(flag: str, text: str | None) -> np.ndarray | None:
        return np.ones(problem.dim) if text == "all" else vector(flag, text)

    keywords = Keywords(
        x0=vector("--x0", flags.x0),
        integrality=mask("--integrality", flags.integrality),
        log_scale=mask("--log-scale", flags.log_scale),
        spread=vector("--spread", flags.spread),
        noisy="shared" if flags.noisy == "shared" else bool(flags.noisy),
        constraint_tol=_tolerances(problem, flags.constraint_tol) if flags.constraint_tol else None,
        jac=_gradient(flags.jac) if flags.jac else None,
        residuals=flags.residuals,
    )
    return with_keywords(problem, dtype, keywords)


def _tolerances(problem: Problem, text: str) -> np.ndarray:
    values = sum(len(constraint.lower) for constraint in description_of(problem).constraints)
    return read_vector("--constraint-tol", text, values, unit="constraint values")


def _gradient(text: str) -> Function | bool | str:
    if models.is_reference(text):
        return models.load_function(text)
    return True if text == "true" else text
