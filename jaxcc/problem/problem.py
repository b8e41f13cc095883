"""An objective with its box."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.checks import check_box, resolve_dtype
from jaxcc.problem.structure import Structure, Terms, as_tuple, bind, evaluate_structure, register_attributes

EVALS_PER_VARIABLE = 5000  # The default budget, as in CEC 2008.
_TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Holds any Python object as a static part of a pytree: equal objects share a compilation."""

    value: Any

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            return id(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Opaque) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or (hash(self) == hash(other) and self.value == other.value)


jax.tree_util.register_static(Opaque)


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
    data=("lower", "upper", "x_opt", "_objective", "_args", "_groups"), static=("name", "bias", "protocol")
)
class Problem:
    """An objective to minimise in a box. It is a pytree, so it passes through `jit` and `vmap`.

    Args:
        fun: Maps `(x, *args)` to one number, in `jax.numpy`. Or `Terms`, or a `Structure`.
        lower: The lower bound: a number, or one for each variable.
        upper: The upper bound, likewise.
        dim: The number of variables, where the bounds do not give it.
        args: More arguments for `fun`. Arrays among them are data: new values do not recompile.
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
        dtype = resolve_dtype(dtype)
        self.lower, self.upper = check_box(lower, upper, dim, dtype)
        self.name = name
        self.bias = 0.0
        self.protocol = Protocol(EVALS_PER_VARIABLE * self.dim)
        self.x_opt = None if x_opt is None else jnp.asarray(x_opt, dtype)
        self._groups: list[np.ndarray] | None = None
        self._args = jax.tree.map(lambda leaf: _as_data(leaf, dtype), as_tuple(args))
        self._objective: Structure | Opaque
        if isinstance(fun, Terms | Structure):
            if self._args:
                raise ValueError("declared structure takes no args: pass arrays as the terms' data or shared")
            structure = bind(Structure(fun) if isinstance(fun, Terms) else fun, self.dim)
            self._objective = jax.tree.map(lambda leaf: _as_data(leaf, dtype), structure)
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
        x = jnp.asarray(x, self.dtype)
        if x.shape != (self.dim,):
            raise ValueError(
                f"expected one point of {self.dim} variables, got shape {x.shape}; use jax.vmap for a batch"
            )
        if isinstance(self._objective, Structure):
            return _evaluate_compiled(self._objective, x[:, None])[0]
        return value_at(self, x)

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dim={self.dim}, dtype={self.dtype.name})"


_evaluate_compiled = jax.jit(evaluate_structure)


def _as_data(leaf: Any, dtype: np.dtype) -> Any:
    """Arrays and floats are data. Anything else, such as a count or a string, is a constant."""
    is_numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    if not is_numeric and not isinstance(leaf, np.floating | jax.Array | float):
        return Opaque(leaf)
    return jnp.asarray(leaf, dtype if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else None)


def structure_of(problem: Problem) -> Structure | None:
    return problem._objective if isinstance(problem._objective, Structure) else None


def as_benchmark(
    problem: Problem, protocol: Protocol, groups: list[np.ndarray], bias: float = 0.0
) -> Problem:
    problem.protocol, problem.bias, problem._groups = protocol, bias, [np.sort(group) for group in groups]
    return problem


def for_search(problem: Problem) -> Problem:
    """Only what a search may use. Problems that differ in no more than the rest share a compilation."""
    bare = copy.copy(problem)
    vars(bare).update(name=None, bias=0.0, protocol=None, x_opt=None, _groups=None)
    return bare


def with_dtype(problem: Problem, dtype: np.dtype) -> Problem:
    if problem.dtype == dtype:
        return problem
    converted = jax.tree.map(lambda leaf: _as_data(leaf, dtype), problem)
    converted.lower, converted.upper = check_box(problem.lower, problem.upper, None, dtype)
    return converted


def _arguments(problem: Problem, convert: Callable[[Any], Any]) -> tuple[Any, ...]:
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Opaque) else convert(leaf),
        problem._args,
        is_leaf=lambda leaf: isinstance(leaf, Opaque),
    )


def python_objective(problem: Problem) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A function and its arguments, to be called with NumPy arrays."""
    if isinstance(problem._objective, Structure):
        return problem, ()
    return problem._objective.value, _arguments(problem, np.array)


def value_at(problem: Problem, x: Array) -> Array:
    """The objective at one point, with the user's mistakes explained."""
    if isinstance(problem._objective, Structure):
        return evaluate_structure(problem._objective, x[:, None])[0]
    try:
        value = problem._objective.value(x, *_arguments(problem, jnp.asarray))
    except (TypeError, ValueError, IndexError) as error:
        # NumPy sometimes wraps JAX's error in one of its own.
        traced = isinstance(error, _TRACING_ERRORS) or isinstance(error.__cause__, _TRACING_ERRORS)
        if traced or "JAX arrays are immutable" in str(error):
            raise TypeError(
                f"JAX cannot trace the objective ({type(error).__name__}). Write it with jax.numpy, "
                "or call it as plain Python: pass jit=False to jaxcc.minimize, or --no-jit to jaxcc run."
            ) from error
        raise
    check_one_number(value)
    return jnp.asarray(value, x.dtype).reshape(())


def check_one_number(value: Any) -> None:
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size == 1 and jnp.isdtype(value.dtype, ("real floating", "integral", "bool")):
            return
        returned = f"an array of shape {value.shape} and type {value.dtype}"
    elif hasattr(value, "__float__"):
        return
    else:
        returned = "None" if value is None else f"a {type(value).__name__}"
    raise ValueError(f"the objective must return one real number, but returned {returned}")


def evaluate(problem: Problem, points: Array) -> Array:
    """The objective at each column of `points`."""
    if isinstance(problem._objective, Structure):
        return evaluate_structure(problem._objective, points)
    return jax.vmap(lambda x: value_at(problem, x))(points.T)
