"""The objective as a search sees it: a program with its data, and nothing else of its problem."""

import dataclasses
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.compiling.jaxprs import equations
from jaxcc.compiling.kept import LOOP_MAPS, kept_jit
from jaxcc.problem.arrays import Function, PyTree, Vector
from jaxcc.problem.hints import as_rows
from jaxcc.problem.indexing import put
from jaxcc.problem.structure import Structure, count_terms, evaluate_structure
from jaxcc.tracing.cost import largest_array
from jaxcc.tracing.program import Program

BATCH_BYTES = 2**28  # The most that one array of a batch may take. A wider batch is evaluated in pieces.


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

    def largest_bytes(self, x: Vector | jax.ShapeDtypeStruct) -> int:
        """Of any array that it makes for one point like `x`."""
        families = self.structure.terms if self.structure else ()
        traced = (terms for terms in families if isinstance(terms.fun, Program))
        sizes = [
            count_terms(terms, x.size) * largest_array(cast(Program, terms.fun).jaxpr) for terms in traced
        ]
        return max([self._largest_in_one_call(x), *sizes]) * x.dtype.itemsize

    def most_points(self, x: Vector | jax.ShapeDtypeStruct) -> int:
        """How many points like `x` can be evaluated together in bounded memory."""
        fitting = max(1, BATCH_BYTES // (self._largest_in_one_call(x) * x.dtype.itemsize))
        return min(fitting, self.batch_size or fitting)

    def _largest_in_one_call(self, x: Vector | jax.ShapeDtypeStruct) -> int:
        return max([x.size, *(largest_array(program.jaxpr) for program in self.programs)])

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


def noise_keys(seed: Vector, first: Any, told: Any, count: int, is_shared: bool, xp: ModuleType = jnp) -> Any:
    """Keys, as two raw words each, for the next points of a batch that began at a run's point `first`."""
    # No two batches have a key in common. Nor do two points, unless their batch shares one.
    stride = 0 if is_shared else 1
    numbers = first + (told + xp.arange(count, dtype=first.dtype)) * stride
    high = (numbers >> 16 >> 16).astype(xp.uint32)  # In two shifts, since they may have only 32 bits.
    low = numbers.astype(xp.uint32)
    return xp.stack([seed[0] ^ high, seed[1] ^ low], axis=1)


def compiled_for(
    objective: Objective, function: Function, *settings: Hashable, maps: int = LOOP_MAPS, **options: Any
) -> Any:
    """`function(*settings, objective, *arguments)`, compiled, as a function of `(leaves, *arguments)`.

    `leaves` are those of the objective. A program may hold a user's callback or arrays: its code then goes
    when that user's function does.
    """
    programs = objective.programs
    return kept_jit(
        _with_objective,
        function,
        settings,
        jax.tree.structure(objective),
        maps=maps + sum(1 for program in programs for _ in equations(program.jaxpr)),
        owners=[program.owner and program.owner() for program in programs if program.holds_users_objects],
        name=function.__name__,
        **options,
    )


def _with_objective(
    function: Function,
    settings: tuple[Hashable, ...],
    tree: jax.tree_util.PyTreeDef,
    leaves: list[Array],
    *arguments: object,
) -> object:
    return function(*settings, jax.tree.unflatten(tree, leaves), *arguments)
