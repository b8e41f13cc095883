"""An objective with its box."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.kept import SMALL_MAPS, kept_jit
from jaxcc.problem.arguments import Opaque, call_with_data, data_of, read_arguments
from jaxcc.problem.arrays import as_jax, as_numpy
from jaxcc.problem.checks import one_of
from jaxcc.problem.constraint_values import given_rows, split_answer
from jaxcc.problem.constraints import Constraints, is_linear, read_constraints, with_tolerance
from jaxcc.problem.packing import pack_start
from jaxcc.problem.polytope import read_polytope
from jaxcc.problem.scales import Scales
from jaxcc.problem.space import Space, by_name, read_space
from jaxcc.problem.structure import Structure, Terms, as_tuple, bind, evaluate_structure, register_attributes
from jaxcc.problem.tracing import full_precision

EVALS_PER_VARIABLE = 5000  # The default budget, as in CEC 2008.
_JACOBIAN_SIDE, _JACOBIAN_ENTRIES = 200, 2**22  # The most for its shorter side, and in all.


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


class Traits(NamedTuple):
    """What a problem needs beyond a search in a box."""

    whole: int = 0  # How many variables are.
    has_spread: bool = False
    is_constrained: bool = False
    noisy: bool = False
    is_linear: bool = False  # Whether it has constraints, and all are linear.
    has_small_jacobian: bool = False  # Whether it has constraints, and few enough to solve with.


def traits_of(dim: int, scales: Scales | None, constraints: Constraints, noisy: Any) -> Traits:
    one_of("noisy", noisy, (False, True))
    rows = sum(len(each.lower) for each in constraints)
    return Traits(
        whole=0 if scales is None or scales.whole is None else int(scales.whole.sum()),
        has_spread=scales is not None and scales.spread is not None,
        is_constrained=rows > 0,
        noisy=bool(noisy),
        is_linear=rows > 0 and all(map(is_linear, constraints)),
        has_small_jacobian=0 < min(dim, rows) <= _JACOBIAN_SIDE and dim * rows <= _JACOBIAN_ENTRIES,
    )


@register_attributes(
    data=(
        "lower",
        "upper",
        "x_opt",
        "_objective",
        "_args",
        "_groups",
        "_x0",
        "_scales",
        "_constraints",
        "_polytope",
    ),
    static=("name", "bias", "protocol", "_packing", "_traits"),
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
        x0: Where searches start, unless they are given another start. `fun` gets its form.
        spread: As in `minimize`.
        integrality: As in `minimize`.
        log_scale: As in `minimize`.
        constraints: As in `minimize`.
        noisy: As in `minimize`.
        constraint_tol: As in `minimize`.

    Attributes:
        bias: What the official program of a benchmark adds to the error. jaxcc never adds it.
        protocol: A benchmark's `max_evals`, `runs` and `checkpoints` (percentages of the budget).

    Examples:
        >>> problem = jaxcc.Problem(lambda x: jnp.sum(x**2), lower=-5, upper=5, dim=3)
        >>> float(problem(np.array([1.0, 2.0, 2.0])))
        9.0
    """

    def __init__(
        self,
        fun: Callable[..., Any] | Terms | Structure,
        lower: Any = None,
        upper: Any = None,
        dim: int | None = None,
        *,
        args: Any = (),
        name: str | None = None,
        x_opt: Any = None,
        dtype: Any = None,
        x0: Any = None,
        spread: Any = None,
        integrality: Any = None,
        log_scale: Any = None,
        constraints: Any = (),
        noisy: bool = False,
        constraint_tol: Any = None,
    ) -> None:
        space = read_space(lower, upper, dim, None, x0, dtype, integrality, log_scale, spread)
        self._describe(space, with_tolerance(read_constraints(constraints, space), constraint_tol), noisy)
        dtype = self.dtype
        self.name = name
        self.bias = 0.0
        self.protocol = Protocol(EVALS_PER_VARIABLE * self.dim)
        self.x_opt = None if x_opt is None else jnp.asarray(x_opt, dtype)
        self._groups: list[np.ndarray] | None = None
        self._args = read_arguments(as_tuple(args))
        self._objective: Any
        if isinstance(fun, Terms | Structure):
            if self._args.tree:
                raise ValueError("declared structure takes no args: pass arrays as the terms' data or shared")
            if space.packing is not None:
                raise ValueError("declared structure reads a vector, so x0 must be one")
            structure = bind(Structure(fun) if isinstance(fun, Terms) else fun, self.dim)
            self._objective = _in_dtype(structure, dtype)
        elif callable(fun):
            self._objective = Opaque(fun)
        else:
            raise TypeError(f"the objective must be a function, got {type(fun).__name__}")

    def _describe(self, space: Space, constraints: Constraints, noisy: bool) -> None:
        self.lower, self.upper, self._x0, self._packing = space.lower, space.upper, space.x0, space.packing
        self._scales, self._constraints = space.scales, constraints
        self._polytope = read_polytope(constraints, space)
        self._traits = traits_of(self.dim, space.scales, constraints, noisy)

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
        """The objective at one point, given as a vector. A noisy problem also takes a JAX key."""
        if self._traits.noisy != (key is not None):
            raise ValueError("a problem is called with a key if it is noisy, and only then")
        x = jnp.asarray(as_numpy(x), self.dtype)
        if x.shape != (self.dim,):
            raise ValueError(
                f"expected one point of {self.dim} variables, got shape {x.shape}; use jax.vmap for a batch"
            )
        if self._groups is not None:
            # Only a benchmark's functions can be known by their identity: a user's may read what has changed.
            return kept_jit(evaluate_structure, maps=SMALL_MAPS)(self._objective, x[:, None])[0]
        with full_precision():
            if isinstance(self._objective, Structure):
                return evaluate_structure(self._objective, x[:, None])[0]
            data, split = data_of(self._args, self.dtype), splitter(self)
            return call_with_data(self._objective.value, x, self._packing, self._args, data, key, split)[0]

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dim={self.dim}, dtype={self.dtype.name})"


def _in_dtype(structure: Structure, dtype: np.dtype) -> Structure:
    return jax.tree.map(lambda leaf: as_jax("the terms' data", leaf, dtype), structure)


def splitter(problem: Problem) -> Callable[[Any], tuple[Any, Any]]:
    return functools.partial(split_answer, rows=given_rows(problem._constraints))


def structure_of(problem: Problem) -> Structure | None:
    return problem._objective if isinstance(problem._objective, Structure) else None


def as_benchmark(
    problem: Problem, protocol: Protocol, groups: list[np.ndarray], bias: float = 0.0
) -> Problem:
    problem.protocol, problem.bias, problem._groups = protocol, bias, [np.sort(group) for group in groups]
    return problem


def in_space(problem: Problem, space: Space, constraints: Constraints, noisy: bool) -> Problem:
    """The problem's objective, with all else described anew."""
    described = copy.copy(problem)
    described._describe(space, constraints, noisy)
    if isinstance(problem._objective, Structure) and described.dtype != problem.dtype:
        described._objective = _in_dtype(problem._objective, described.dtype)
    return described


def restated(
    problem: Problem,
    dtype: Any = None,
    x0: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    spread: Any = None,
    constraints: Any = None,
    noisy: bool = False,
    constraint_tol: Any = None,
) -> Problem:
    """The problem with each setting that is given in place of its own. Constraints are added to its own."""
    own, packing = problem._scales or Scales(problem.lower, problem.upper), problem._packing
    x0 = x0 if packing is None else by_name("x0", x0, packing)
    start, form = pack_start(x0, integers=integrality is not None or own.whole is not None)
    if form is not None and packing is None:
        raise ValueError("this Problem takes vectors, so x0 must be one; for a pytree, give Problem its x0")
    if (
        form is not None
        and packing is not None
        and (form.treedef, form.shapes) != (packing.treedef, packing.shapes)
    ):
        raise ValueError(
            f"x0 must be a vector, or have the problem's form: {packing.names}, {packing.shapes}"
        )

    def chosen(name: str, given: Any, otherwise: Any) -> Any:
        given = given if packing is None else by_name(name, given, packing)
        is_tree = packing is not None and not jax.tree_util.all_leaves([given])
        return otherwise if given is None else packing.pack(name, given) if packing and is_tree else given

    space = read_space(
        problem.lower,
        problem.upper,
        None,
        None,
        problem._x0 if start is None else start,
        problem.dtype if dtype is None else dtype,
        chosen("integrality", integrality, own.whole),
        chosen("log_scale", log_scale, own.logs),
        chosen("spread", spread, own.spread),
    )._replace(packing=packing)
    constraints = with_tolerance(problem._constraints + read_constraints(constraints, space), constraint_tol)
    return in_space(problem, space, constraints, noisy or problem._traits.noisy)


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


def check_takes_key(problem: Problem) -> None:
    if problem._traits.noisy and structure_of(problem) is not None:
        raise ValueError(
            "benchmarks and declared structure take no key, so they cannot be noisy: pass a function"
        )


def python_objective(problem: Problem) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A function and its arguments, to be called with NumPy arrays."""
    if isinstance(problem._objective, Structure):
        check_takes_key(problem)
        return problem, ()
    return problem._objective.value, jax.tree.map(_on_host, problem._args).given()


def _on_host(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else np.array(leaf, subok=True)
