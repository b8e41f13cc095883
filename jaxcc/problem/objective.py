"""The objective as a search sees it: traced at the call, and with nothing else of its problem."""

import collections
import copy
import dataclasses
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.problem.arguments import call_with_data, check_nothing_wrapped, data_of
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.cost import largest_array
from jaxcc.problem.numerics import as_rows, put
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.problem import Problem, check_takes_key, splitter, structure_of
from jaxcc.problem.structure import Structure, Terms, evaluate_structure
from jaxcc.problem.tracing import Program, trace

BATCH_BYTES = 2**28  # The most that one array of a batch may take. A wider batch is evaluated in pieces.
_KEPT, _KEPT_WITH_OBJECTS = 64, 6  # Compiled functions.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A program with its data, or declared structure. Objectives of one pytree type compute alike."""

    program: Program | None = dataclasses.field(metadata={"static": True})
    data: Any
    structure: Structure | None
    batch_size: int | None = dataclasses.field(default=None, metadata={"static": True})

    def at(self, x: Array, key: Array | None = None) -> Array:
        """Its value, followed by those of any constraints.

        Only a noisy objective takes a key, as raw words.
        """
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
        return self._mapped(
            lambda point, key: self.at(put(context, variables, point), key), points.T, keys, context
        )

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
    def programs(self) -> list[Program]:
        functions: list[Any] = [self.program]
        if self.structure is not None:
            functions = [self.structure.finish, *(terms.fun for terms in self.structure.terms)]
        return [function for function in functions if isinstance(function, Program)]


def _at_one_point(structure: Structure, x: Array) -> Array:
    return evaluate_structure(structure, x[:, None])[0]


def noise_keys(seed: Any, first: Any, count: int, xp: Any = jnp) -> Any:
    """A key, as two raw words, for each of a run's points from number `first` on. No two are the same."""
    numbers = first + xp.arange(count, dtype=first.dtype)
    high, low = (numbers >> 16 >> 16).astype(xp.uint32), numbers.astype(xp.uint32)
    return xp.stack([seed[0] ^ high, seed[1] ^ low], axis=1)


def objective_of(problem: Problem, *, twice: bool = True, gradient: bool = False) -> Objective:
    """The problem's objective as it stands now. The keywords are those of `trace`."""
    traced = functools.partial(trace, twice=twice, gradient=gradient)
    structure, dtype = structure_of(problem), problem.dtype
    check_takes_key(problem)
    if (
        structure is None or problem._constraints
    ):  # Constraints read whole points, so structure saves nothing.
        fun = problem._objective.value if structure is None else functools.partial(_at_one_point, structure)
        data = data_of(problem._args, dtype)

        def value(x: Array, words: Array | None, data: Any) -> Array:
            key = None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")
            x = kept_within(problem._polytope, x)
            found, given = call_with_data(
                fun, x, problem._packing, problem._args, data, key, splitter(problem)
            )
            if problem._constraints:
                return jnp.append(found, traced_values(problem._constraints, x, problem._packing, given))
            return found

        words = jax.ShapeDtypeStruct((2,), jnp.uint32) if problem._traits.noisy else None
        program, constants = traced(
            value, jax.ShapeDtypeStruct((problem.dim,), dtype), words, data, owner=fun
        )
        check_nothing_wrapped(problem._args, constants)
        return Objective(program, (data, constants), None)
    if problem._groups is not None:  # A benchmark's functions are ours, and never change.
        return Objective(None, None, structure)

    def traced_terms(terms: Terms) -> Terms:
        def value(x: Array, row: Any, shared: Any) -> Array:
            return jnp.asarray(terms.fun(x, *row, *shared), dtype)

        x = jax.ShapeDtypeStruct(() if terms.variables is None else terms.variables.shape[1:], dtype)
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), terms.data)
        frozen = copy.copy(terms)
        frozen.fun, constants = traced(value, x, row, terms.shared, owner=terms.fun)
        frozen.shared = (*terms.shared, constants)
        return frozen

    totals = [jax.ShapeDtypeStruct((), dtype)] * len(structure.terms)
    finish, constants = traced(lambda *totals: structure.finish(*totals), *totals, owner=structure.finish)
    frozen = Structure(*map(traced_terms, structure.terms), finish=finish)
    frozen.constants = tuple(constants)
    return Objective(None, None, frozen)


class _Entry(NamedTuple):
    key: Any
    function: Callable[..., Any]
    watches: list[Any]


_entries: collections.OrderedDict[int, _Entry] = collections.OrderedDict()
_serials, _lock = itertools.count(), threading.Lock()


def compiled_for(
    objective: Objective, function: Callable[..., Any], *settings: Hashable, jit: Any = jax.jit
) -> Callable[..., Any]:
    """`function(*settings, objective, *arguments)`, compiled, as a function of `(leaves, *arguments)`.

    `leaves` are those of the objective. The compiled code is kept here and not by JAX, which would keep it
    for ever. A program may hold a user's callback or arrays: its code then goes when that user's function
    does.
    """
    tree = jax.tree.structure(objective)
    key = (tree, function, settings)
    with _lock:
        for serial, entry in list(_entries.items()):
            if entry.key == key:
                _entries[serial] = _entries.pop(serial, entry)
                return entry.function

        def with_objective(leaves: list[Any], *arguments: Any) -> Any:
            return function(*settings, jax.tree.unflatten(tree, leaves), *arguments)

        with_objective.__name__ = function.__name__
        number = next(_serials)
        owners = [
            program.owner and program.owner() for program in objective.programs if program.holds_users_objects
        ]
        watches = [
            None if owner is None else weakref.ref(owner, lambda _, kept=_entries: kept.pop(number, None))  # type: ignore[misc]
            for owner in owners
        ]
        made = _entries[number] = _Entry(key, jit(with_objective), watches)
        with_objects = [serial for serial, entry in list(_entries.items()) if entry.watches]
        for serial in [*list(_entries)[:-_KEPT], *with_objects[:-_KEPT_WITH_OBJECTS]]:
            _entries.pop(serial, None)
        return made.function
