"""An objective with its description, and what the other layers may read of it or change."""

import contextlib
import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcc.compiling.jaxprs import is_key
from jaxcc.compiling.kept import SMALL_MAPS, kept_jit
from jaxcc.problem.arguments import Arguments, Opaque, data_of, read_arguments
from jaxcc.problem.arrays import Function, PyTree, as_jax, as_numpy
from jaxcc.problem.bounds import Box
from jaxcc.problem.caller import Caller
from jaxcc.problem.checks import as_tuple
from jaxcc.problem.description import (
    Description,
    Keywords,
    has_tracers,
    read_description,
    restated,
    with_count,
)
from jaxcc.problem.dtypes import FLOAT32, FLOAT64, float_type, is_x64, resolve_dtype
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.precision import float32_loss
from jaxcc.problem.structure import Structure, Terms, evaluate_structure, register_attributes, with_readers
from jaxcc.problem.uncompilable import FLOAT32_ADVICE, X64, Uncompilable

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
    data=("lower", "upper", "x_opt", "_objective", "_args", "_groups", "_description"),
    static=("name", "bias", "protocol"),
)
class Problem:
    """An objective to minimise in a box. It is a pytree, so it passes through `jit` and `vmap`.

    Args:
        fun: Maps `(x, *args)` to one number, or with `residuals` to many. Or `Terms`, or a `Structure`.
        lower: The lower bound: a number, or one for each variable.
        upper: The upper bound, likewise.
        dim: The number of variables, where the bounds do not give it.
        args: More arguments for `fun`. Arrays among them are copied, and are data: new values do not
            recompile. Other objects are read as they stand whenever a search starts.
        name: A name for reports and checkpoints.
        x_opt: The optimum, if known. No optimiser reads it.
        dtype: `float32` or `float64`. The default is JAX's, or float64 if `fun` is called as plain Python.
        x0: Where searches start, unless they are given another start. `fun` gets its form.

    Its other keywords describe the problem as they do in `minimize`.

    Attributes:
        bias: What the official program of a benchmark adds to the error. jaxcc never adds it.
        protocol: A benchmark's `max_evals`, `runs` and `checkpoints` (percentages of the budget).

    Examples:
        >>> problem = jaxcc.Problem(lambda x: jnp.sum(x**2), lower=-5, upper=5, dim=3)
        >>> float(problem(np.array([1.0, 2.0, 2.0])))
        9.0
    """

    # If no dtype was asked for: the description in float64, for a search whose points go to Python.
    _unrounded: Description | None = None

    def __init__(
        self,
        fun: Function | Terms | Structure,
        lower: PyTree = None,
        upper: PyTree = None,
        dim: int | None = None,
        *,
        args: object = (),
        name: str | None = None,
        x_opt: object = None,
        dtype: DTypeLike | None = None,
        x0: PyTree = None,
        spread: PyTree = None,
        integrality: PyTree = None,
        log_scale: PyTree = None,
        constraints: object = (),
        noisy: bool | str = False,
        constraint_tol: ArrayLike | None = None,
        jac: object = None,
        residuals: bool | int = False,
    ) -> None:
        given = Keywords(
            x0=x0,
            integrality=integrality,
            log_scale=log_scale,
            spread=spread,
            constraints=constraints,
            noisy=noisy,
            constraint_tol=constraint_tol,
            jac=jac,
            residuals=residuals,
        )
        box = Box(lower=lower, upper=upper, dim=dim)
        self._hold(fun, args, box, None if dtype is None else resolve_dtype(dtype), given)
        self.name = name
        self.x_opt = None if x_opt is None else jnp.asarray(x_opt, self.dtype)

    def _hold(self, fun: object, args: object, box: Box, dtype: np.dtype | None, given: Keywords) -> None:
        is_unrounded = dtype is None and not has_tracers(box, given)
        if dtype is None:
            dtype = FLOAT64 if is_unrounded else resolve_dtype(None)
        self._describe(read_description(box, dtype, given), is_unrounded)
        self.name = None
        self.x_opt = None
        self.bias = 0.0
        self.protocol = Protocol(EVALS_PER_VARIABLE * self.dim)
        self._groups: list[np.ndarray] | None = None
        self._args = read_arguments(as_tuple(args))
        self._objective = self._read_objective(fun)

    def _read_objective(self, fun: object) -> Structure | Opaque:
        if not isinstance(fun, Terms | Structure):
            if not callable(fun):
                raise TypeError(f"the objective must be a function, got {type(fun).__name__}")
            return Opaque(fun)
        if self._args.tree:
            raise ValueError("declared structure takes no args: pass arrays as the terms' data or shared")
        if self._description.packing is not None:
            raise ValueError("declared structure reads a vector, so x0 must be one")
        structure = Structure(fun) if isinstance(fun, Terms) else fun
        return _in_dtype(with_readers(structure, self.dim), self.dtype)

    def _describe(self, description: Description, is_unrounded: bool) -> None:
        self._unrounded = description if is_unrounded else None
        if is_unrounded and not is_x64():
            with contextlib.suppress(ValueError):  # If float32 cannot hold it, it can still go to Python.
                description = restated(description, FLOAT32, Keywords())
        self.lower, self.upper = description.lower, description.upper
        self._description = dataclasses.replace(description, lower=None, upper=None)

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

    def __call__(self, x: Any, key: Array | None = None) -> Array:
        """The objective, or a fit's sum of squares, at one vector. A noisy problem also takes a JAX key."""
        if self._description.traits.noisy != (key is not None):
            raise ValueError("a problem is called with a key if it is noisy, and only then")
        x = jnp.asarray(as_numpy(x), self.dtype)
        if x.shape != (self.dim,):
            wanted = f"expected one point of {self.dim} variables, got shape {x.shape}"
            raise ValueError(f"{wanted}; use jax.vmap for a batch")
        if self._groups is not None:
            # Only a benchmark's functions can be known by their identity: a user's may read what has changed.
            return kept_jit(evaluate_structure, maps=SMALL_MAPS)(self._objective, x[:, None])[0]
        with full_precision():
            if isinstance(self._objective, Structure):
                return evaluate_structure(self._objective, x[:, None])[0]
            caller = Caller(self._description, self._args.with_data(data_of(self._args, self.dtype)))
            return caller.value(self._objective.value, x, key).value

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dim={self.dim}, dtype={self.dtype.name})"


def _in_dtype(structure: Structure, dtype: np.dtype) -> Structure:
    return jax.tree.map(lambda leaf: as_jax("the terms' data", leaf, dtype), structure)


def problem_of(fun: object, args: object, box: Box, dtype: np.dtype | None, given: Keywords) -> Problem:
    """Unlike the constructor, it takes `bounds`, and float64 with no flag."""
    problem = Problem.__new__(Problem)
    problem._hold(fun, args, box, dtype, given)
    return problem


def for_python(problem: Problem, dtype: np.dtype = FLOAT64) -> Problem:
    """In this dtype, unless the user has asked for one. JAX evaluates declared structure, in its own."""
    if problem._unrounded is None or isinstance(problem._objective, Structure):
        return problem
    return with_keywords(problem, dtype, Keywords())


def has_default_dtype(problem: Problem) -> bool:
    return problem._unrounded is not None


def check_dtype_holds(problem: Problem) -> None:
    """For a compiled search. By default, its dtype must lose nothing of the description."""
    if problem._unrounded is not None and not is_x64():
        if loss := float32_loss(problem._unrounded):
            raise Uncompilable(loss, FLOAT32_ADVICE)
        if problem.dtype == FLOAT64:
            raise Uncompilable("float32 cannot hold the bounds, x0 or the spread", f"For float64, call {X64}")
    resolve_dtype(problem.dtype)


def description_of(problem: Problem, x0: PyTree = None) -> Description:
    """`x0` takes the place of the problem's own."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a jaxcc.Problem, got {type(problem).__name__}")
    x0 = problem._description.x0 if x0 is None else x0
    return dataclasses.replace(problem._description, lower=problem.lower, upper=problem.upper, x0=x0)


def parts_of(problem: Problem) -> tuple[Function | Structure, Arguments]:
    """The objective, and its further arguments."""
    if not isinstance(problem._objective, Structure):
        return problem._objective.value, problem._args
    if problem._description.traits.noisy:
        raise ValueError("benchmarks and declared structure take no key, so cannot be noisy: pass a function")
    if problem._description.traits.residuals:
        raise ValueError(
            "benchmarks and declared structure give one value, and no residuals: pass a function"
        )
    return problem._objective, problem._args


def is_benchmark(problem: Problem) -> bool:
    return problem._groups is not None


def as_benchmark(problem: Problem, protocol: Protocol, groups: list[np.ndarray], bias: float = 0) -> Problem:
    problem.protocol = protocol
    problem.bias = float(bias)
    problem._groups = [np.sort(group) for group in groups]
    return problem


def with_keywords(problem: Problem, dtype: DTypeLike | None, given: Keywords) -> Problem:
    """A copy, with its description `restated`."""
    own = problem._unrounded or description_of(problem)
    is_unrounded = dtype is None and has_default_dtype(problem) and not has_tracers(Box(), given)
    if dtype is None:
        dtype = FLOAT64 if is_unrounded else problem.dtype
    described = copy.copy(problem)
    described._describe(restated(own, float_type(dtype), given), is_unrounded)
    if isinstance(problem._objective, Structure) and described.dtype != problem.dtype:
        described._objective = _in_dtype(problem._objective, described.dtype)
    return described


def with_residuals(problem: Problem, count: int) -> Problem:
    """A copy that knows how many it has."""
    counted = copy.copy(problem)
    counted._description = with_count(problem._description, count, problem.dim)
    counted._unrounded = problem._unrounded and with_count(problem._unrounded, count, problem.dim)
    return counted


def with_args(problem: Problem, args: tuple[object, ...]) -> Problem:
    changed = copy.copy(problem)
    changed._args = read_arguments(args)
    return changed


def python_objective(problem: Problem) -> tuple[Function, tuple[object, ...]]:
    """A function and its arguments, to be called with NumPy arrays."""
    fun, arguments = parts_of(problem)
    on_host = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.array(leaf, subok=True), arguments)
    return problem if isinstance(fun, Structure) else fun, on_host.given()
