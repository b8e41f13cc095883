"""The objective as a search sees it: traced at the call, and with nothing else of its problem."""

import copy
import dataclasses
import functools
import re
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.jaxprs import equations, key_from
from jaxcc.compiling.kept import LOOP_MAPS, kept_jit
from jaxcc.problem.arguments import check_nothing_wrapped, data_of
from jaxcc.problem.arrays import Function, PyTree, Vector, is_traced
from jaxcc.problem.constraint_values import as_slopes, row_slopes, traced_values, value_and_gradient
from jaxcc.problem.description import Description
from jaxcc.problem.numerics import as_rows, put
from jaxcc.problem.packing import in_form
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.problem import Caller, Problem, description_of, is_benchmark, parts_of, python_objective
from jaxcc.problem.scales import Scales
from jaxcc.problem.structure import Structure, Terms, evaluate_structure
from jaxcc.tracing.direct import warn_unless_same
from jaxcc.tracing.program import Program, largest_array, trace

BATCH_BYTES = 2**28  # The most that one array of a batch may take. A wider batch is evaluated in pieces.
_MOST_TO_CHECK = 300  # Operations. With more, another trace would take too long.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A program with its data, or declared structure. Objectives of one pytree type compute alike."""

    program: Program | None = dataclasses.field(metadata={"static": True})
    data: PyTree
    structure: Structure | None
    batch_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    shares_key: bool = dataclasses.field(default=False, metadata={"static": True})  # Within a batch.
    # With `jac`. What it gives for a point has a leading axis: the value, and its slope in each variable.
    sloped: "Objective | None" = None

    def at(self, x: Array, key: Array | None = None) -> Array:
        """Its value, and then those of any constraints. Only a noisy objective takes a key, as raw words."""
        return self.program(x, key, self.data) if self.program else self.of_columns(x[:, None])[0]

    def of_columns(self, points: Array, keys: Array | None = None) -> Array:
        if self.structure is not None:
            return evaluate_structure(self.structure, points)
        return self.of_rows(as_rows(points), keys)

    def of_rows(self, points: Array, keys: Array | None = None) -> Array:
        if self.structure is not None:
            return evaluate_structure(self.structure, points.T)
        return self._mapped(self.at, points, keys, points[0])

    def of_changes(self, context: Array, variables: Array, points: Array, keys: Array | None = None) -> Array:
        """At the context vector with each column of `points` put in at `variables`."""

        def at_change(point: Array, key: Array | None) -> Array:
            return self.at(put(context, variables, point), key)

        return self._mapped(at_change, points.T, keys, context)

    def of_drawn(self, point: Callable[[Array], Array], count: int, keys: Array | None, x: Array) -> Array:
        """At points like `x` that are drawn by their numbers, a few at a time."""
        return self._mapped(lambda row, key: self.at(point(row), key), jnp.arange(count), keys, x)

    def padded_if_free(self, exact: Callable[..., Array], padded: Callable[..., Array], *given: Any) -> Array:
        """An accelerator has room for padding. A CPU, or Python that is called back, pays for each point."""
        if self.calls_back:
            return exact(*given)
        return jax.lax.platform_dependent(*given, cpu=exact, default=padded)

    def largest_bytes(self, x: Any) -> int:
        """Of any array that it makes for one point like `x`."""
        numbers = [x.size, *(largest_array(program.jaxpr) for program in self.programs)]
        for terms in self.structure.terms if self.structure else ():
            if isinstance(terms.fun, Program):
                count = x.size if terms.variables is None else len(terms.variables)
                numbers.append(count * largest_array(terms.fun.jaxpr))
        return max(numbers) * x.dtype.itemsize

    def most_points(self, x: Any) -> int:
        """How many points like `x` can be evaluated together in bounded memory."""
        numbers = max([x.size, *(largest_array(program.jaxpr) for program in self.programs)])
        fitting = max(1, BATCH_BYTES // (numbers * x.dtype.itemsize))
        return min(fitting, self.batch_size or fitting)

    def _mapped(self, function: Callable[..., Array], rows: Array, keys: Array | None, x: Array) -> Array:
        most = self.most_points(x)
        if len(rows) <= most:
            return jax.vmap(function)(rows, keys)
        return jax.lax.map(lambda pair: function(*pair), (rows, keys), batch_size=most)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape if self.program else ()  # type: ignore[attr-defined]

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python as it runs."""
        return any(program.callbacks for program in self.programs)

    @property
    def programs(self) -> list[Program]:
        functions: list[Any] = [self.program]
        if self.structure is not None:
            functions = [self.structure.finish, *(terms.fun for terms in self.structure.terms)]
        own = [function for function in functions if isinstance(function, Program)]
        return own + (self.sloped.programs if self.sloped else [])


def _at_one_point(structure: Structure, x: Array) -> Array:
    return evaluate_structure(structure, x[:, None])[0]


def noise_keys(seed: Vector, first: Any, told: Any, count: int, is_shared: bool, xp: ModuleType = jnp) -> Any:
    """Keys, as two raw words each, for the next points of a batch that began at a run's point `first`."""
    # No two batches have a key in common. Nor do two points, unless their batch shares one.
    numbers = first + (told + xp.arange(count, dtype=first.dtype)) * int(not is_shared)
    high, low = (numbers >> 16 >> 16).astype(xp.uint32), numbers.astype(xp.uint32)
    return xp.stack([seed[0] ^ high, seed[1] ^ low], axis=1)


def sample_points(description: Description) -> np.ndarray:
    """A few points of the box, always the same, at which to check a trace. The search never sees them."""
    if is_traced(description.lower, description.upper, description.scales):
        return np.empty((0, description.dim))
    scales = jax.device_get(description.scales or Scales(description.lower, description.upper))
    lower, upper = scales.lower, scales.upper
    if scales.spread is not None:
        lower, upper = lower.clip(scales.x0 - scales.spread), upper.clip(max=scales.x0 + scales.spread)
    with np.errstate(under="ignore"):
        points = lower + np.random.default_rng(0).random((3, len(lower)), lower.dtype) * (upper - lower)
    return points if scales.whole is None else np.where(scales.whole, points.round(), points)


def check_result(problem: Problem, program: Program, x: np.ndarray, value: float) -> None:
    """Warn unless the user's own function gives this value at `x`, as far as that can be told cheaply."""
    description, is_cheap = description_of(problem), len(program.jaxpr.eqns) <= _MOST_TO_CHECK
    is_exact = callable(parts_of(problem)[0]) and not (program.callbacks or description.traits.noisy)

    def call(point: np.ndarray) -> object:
        fun, args = python_objective(problem)
        return description.split(fun(in_form(description.packing, point), *args))[0]

    if is_cheap and is_exact and np.isfinite(value):
        warn_unless_same(call, x, value, sample_points(description))


def objective_of(problem: Problem, *, twice: bool = True, gradient: bool = False) -> Objective:
    """The problem's objective as it stands now. The keywords are those of `trace`."""
    traced = functools.partial(trace, twice=twice, gradient=gradient)
    (given, arguments), description = parts_of(problem), description_of(problem)
    fun = functools.partial(_at_one_point, given) if isinstance(given, Structure) else given
    data = data_of(arguments, problem.dtype)
    words = np.zeros(2, np.uint32) if description.traits.noisy else None

    def value(x: Array, words: Array | None, data: list[Array]) -> Array:
        key = None if words is None else key_from(words)
        x = kept_within(description.polytope, x, np if isinstance(x, np.ndarray) else jnp)
        found, others = Caller(description, arguments, data).value(fun, x, key)
        if description.constraints:
            return jnp.append(found, traced_values(description.constraints, x, description.packing, others))
        return found

    def samples() -> list[tuple[object, ...]]:
        pairs = zip(jax.tree.leaves(arguments), data, strict=True)
        as_given = [leaf if type(leaf) is np.ndarray else ready for leaf, ready in pairs]
        return [(x, words, as_given) for x in sample_points(description)]

    def objective(function: Callable[..., Array], **others: Any) -> Objective:
        x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
        program, constants = traced(function, x, words, data, owner=fun, samples=samples)
        check_nothing_wrapped(arguments, constants)
        return Objective(program, (data, constants), None, **others)

    def with_slopes(x: Array, words: None, data: list[Array]) -> Array:
        x = kept_within(description.polytope, jnp.asarray(x))
        return _with_slopes(Caller(description, arguments, data), fun, x)

    def sloped() -> Objective | None:
        return objective(with_slopes) if description.traits.has_jac else None

    # Constraints read whole points, so with them structure saves nothing.
    if isinstance(given, Structure) and not description.constraints:
        # A benchmark's functions are ours, and never change.
        structure = given if is_benchmark(problem) else _frozen(given, description, traced)
        return Objective(None, None, structure, sloped=sloped())
    plain = objective(value, shares_key=description.traits.shares_key)
    return dataclasses.replace(plain, sloped=sloped())


def _with_slopes(caller: Caller, fun: Function, x: Array) -> Array:
    """JAX differentiates any constraint that has no `jac` of its own."""
    constraints, packing = caller.description.constraints, caller.description.packing
    jac = caller.description.jac and caller.description.jac.value
    ends = np.cumsum([0, *(len(each.lower) for each in constraints)])

    def values_at(x: Array) -> tuple[Array, Array]:
        value, others = caller.value(fun, x)
        return value, traced_values(constraints, x, packing, others) if constraints else x[:0]

    def differentiated(number: int) -> Array:
        mode = jax.jacfwd if ends[number + 1] - ends[number] > len(x) else jax.jacrev
        return mode(lambda x: values_at(x)[1][ends[number] : ends[number + 1]])(x)

    try:
        if jac == "autodiff":
            values, gradient = jax.value_and_grad(values_at, has_aux=True)(x)
        else:
            returned = caller.returned("jac", jac if callable(jac) else fun, x)
            values, gradient = values_at(x), returned if callable(jac) else value_and_gradient(returned)[1]
            gradient = as_slopes("jac", gradient, packing, x.shape)
        slopes = jnp.vstack([gradient, *row_slopes(constraints, x, packing, differentiated)])
    except (ValueError, NotImplementedError) as error:
        if not re.search("JVP|ifferentiation", str(error)):
            raise
        raise ValueError(f"JAX cannot differentiate the problem, so give jac a function: {error}") from error
    table = jnp.vstack([jnp.append(*values), slopes.T]).astype(x.dtype)
    return table if constraints else table[:, 0]


def _frozen(structure: Structure, description: Description, traced: Callable[..., Any]) -> Structure:
    """With a program in place of each of the user's functions."""
    dtype = description.dtype

    def traced_terms(terms: Terms) -> Terms:
        def value(x: Array, row: PyTree, shared: PyTree) -> Array:
            return jnp.asarray(terms.fun(x, *row, *shared), dtype)

        def samples() -> list[tuple[object, ...]]:
            if is_traced(terms):
                return []
            first = jax.tree.map(lambda column: np.asarray(column)[0], terms.data)
            variables = 0 if terms.variables is None else np.asarray(terms.variables)[0]
            return [(point[variables], first, terms.shared) for point in sample_points(description)]

        x = jax.ShapeDtypeStruct(() if terms.variables is None else terms.variables.shape[1:], dtype)
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), terms.data)
        frozen = copy.copy(terms)
        frozen.fun, constants = traced(value, x, row, terms.shared, owner=terms.fun, samples=samples)
        frozen.shared = (*terms.shared, constants)
        return frozen

    totals = [(dtype.type(total),) * len(structure.terms) for total in (0.7, 30)]
    finish, constants = traced(structure.finish, *totals[0], owner=structure.finish, samples=lambda: totals)
    frozen = Structure(*map(traced_terms, structure.terms), finish=finish)
    frozen.constants = tuple(constants)
    return frozen


def _with_objective(function: Function, settings: tuple, tree: Any, leaves: list, *arguments: Any) -> Any:
    return function(*settings, jax.tree.unflatten(tree, leaves), *arguments)


def compiled_for(
    objective: Objective, function: Callable, *settings: Hashable, maps: int = LOOP_MAPS, **options: Any
) -> Any:
    """`function(*settings, objective, *arguments)`, compiled, as a function of `(leaves, *arguments)`."""
    # `leaves` are those of the objective. A program may hold a user's callback or arrays: its code then goes
    # when that user's function does.
    programs, tree = objective.programs, jax.tree.structure(objective)
    owners = [program.owner and program.owner() for program in programs if program.holds_users_objects]
    maps += sum(1 for program in programs for _ in equations(program.jaxpr))
    options |= {"maps": maps, "owners": owners, "name": function.__name__}
    return kept_jit(_with_objective, function, settings, tree, **options)
