"""An objective with its box."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Opaque, call_with_data, data_of, read_arguments
from jaxcc.problem.arrays import as_jax, as_numpy
from jaxcc.problem.checks import check_box, is_traced, resolve_dtype, warn_of_coarse_box
from jaxcc.problem.packing import Packing
from jaxcc.problem.structure import Structure, Terms, as_tuple, bind, evaluate_structure, register_attributes
from jaxcc.problem.tracing import full_precision

EVALS_PER_VARIABLE = 5000  # The default budget, as in CEC 2008.


@dataclasses.dataclass(frozen=True)
class Protocol:
    """How a benchmark's competition runs it.

    Attributes:
        max_evals: The budget of one run.
        runs: The number of runs.
        checkpoints: The percentages of the budget at which errors are reported.
    """

    max_evals: int
    runs: int = 25
    checkpoints: tuple[int, ...] = (1, 10, 100)


@register_attributes(
    data=("lower", "upper", "x_opt", "_objective", "_args", "_groups"),
    static=("name", "bias", "protocol", "_packing"),
)
class Problem:
    """An objective to minimise in a box. It is a pytree, so it passes through `jit` and `vmap`.

    Args:
        fun: Maps `(x, *args)` to one number, in `jax.numpy`. Or `Terms`, or a `Structure`.
        lower: The lower bound: a number, or one for each variable.
        upper: The upper bound, likewise.
        dim: The number of variables, where the bounds do not give it.
        args: More arguments for `fun`. Arrays among them are copied, and are data: new values do not
            recompile. Other objects are read as they stand whenever a search starts.
        name: A name for reports and checkpoints.
        x_opt: The optimum, if known. No optimiser reads it.
        dtype: `float32` or `float64`. The default is JAX's.

    Attributes:
        bias: What the official program of a benchmark adds to the error. jaxcc never adds it.
        protocol: A benchmark's `max_evals`, `runs` and `checkpoints` (percentages of the budget).

    Example:
        >>> problem = jaxcc.Problem(lambda x: jnp.sum(x**2), lower=-5, upper=5, dim=3)
        >>> float(problem(np.array([1.0, 2.0, 2.0])))
        9.0
    """

    def __init__(
        self,
        fun: Callable[..., Any] | Terms | Structure,
        lower: Any,
        upper: Any,
        dim: int | None = None,
        *,
        args: Any = (),
        name: str | None = None,
        x_opt: Any = None,
        dtype: Any = None,
    ) -> None:
        is_default, dtype = dtype is None, resolve_dtype(dtype)
        self.lower, self.upper = check_box(lower, upper, dim, dtype)
        if is_default and dtype == np.float32 and not is_traced(lower, upper):
            warn_of_coarse_box(lower, upper)
        self.name = name
        self.bias = 0.0
        self.protocol = Protocol(EVALS_PER_VARIABLE * self.dim)
        self.x_opt = None if x_opt is None else jnp.asarray(x_opt, dtype)
        self._groups: list[np.ndarray] | None = None
        self._args = read_arguments(as_tuple(args))
        self._packing: Packing | None = None
        self._objective: Any
        if isinstance(fun, Terms | Structure):
            if self._args.tree:
                raise ValueError("declared structure takes no args: pass arrays as the terms' data or shared")
            structure = bind(Structure(fun) if isinstance(fun, Terms) else fun, self.dim)
            self._objective = _in_dtype(structure, dtype)
        elif callable(fun):
            self._objective = Opaque(fun)
        else:
            raise TypeError(f"the objective must be a function, got {type(fun).__name__}")

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The float type of points and values."""
        return self.lower.dtype

    @property
    def groups(self) -> list[np.ndarray] | None:
        """A benchmark's true groups of interacting variables; variables in none are separable.

        `None` for other problems. No optimiser reads it.
        """
        return None if self._groups is None else [np.array(group) for group in self._groups]

    def __call__(self, x: Any) -> Array:
        """The objective at one point."""
        x = jnp.asarray(as_numpy(x), self.dtype)
        if x.shape != (self.dim,):
            raise ValueError(
                f"expected one point of {self.dim} variables, got shape {x.shape}; use jax.vmap for a batch"
            )
        if self._groups is not None:
            return _evaluate_benchmark(self._objective, x[:, None])[0]
        with full_precision():
            if isinstance(self._objective, Structure):
                return evaluate_structure(self._objective, x[:, None])[0]
            data = data_of(self._args, self.dtype)
            return call_with_data(self._objective.value, x, self._packing, self._args, data)

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dim={self.dim}, dtype={self.dtype.name})"


# Only a benchmark's functions can be known by their identity: a user's may read something that has changed.
_evaluate_benchmark = jax.jit(evaluate_structure)


def _in_dtype(structure: Structure, dtype: np.dtype) -> Structure:
    return jax.tree.map(lambda leaf: as_jax("the terms' data", leaf, dtype), structure)


def structure_of(problem: Problem) -> Structure | None:
    return problem._objective if isinstance(problem._objective, Structure) else None


def as_benchmark(
    problem: Problem, protocol: Protocol, groups: list[np.ndarray], bias: float = 0.0
) -> Problem:
    problem.protocol, problem.bias, problem._groups = protocol, bias, [np.sort(group) for group in groups]
    return problem


def with_dtype(problem: Problem, dtype: np.dtype) -> Problem:
    if problem.dtype == dtype:
        return problem
    converted = copy.copy(problem)
    converted.lower, converted.upper = check_box(problem.lower, problem.upper, None, dtype)
    if isinstance(problem._objective, Structure):
        converted._objective = _in_dtype(problem._objective, dtype)
    return converted


def with_functions(problem: Problem, wrap: Callable[[Any], Callable[..., Any]]) -> Problem:
    """The problem with each of the user's functions wrapped."""
    wrapped, structure = copy.copy(problem), structure_of(problem)
    if structure is None:
        wrapped._objective = Opaque(wrap(problem._objective.value))
    elif problem._groups is None:
        families = [copy.copy(terms) for terms in structure.terms]
        for terms in families:
            terms.fun = wrap(terms.fun)
        wrapped._objective = Structure(*families, finish=wrap(structure.finish))
    return wrapped


def python_objective(problem: Problem) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A function and its arguments, to be called with NumPy arrays."""
    if isinstance(problem._objective, Structure):
        return problem, ()
    return problem._objective.value, jax.tree.map(_on_host, problem._args).given()


def _on_host(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else np.array(leaf, subok=True)
