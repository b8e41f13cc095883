"""Evaluating points that differ from a context vector in a few variables.

The context's terms sit in a tree of partial reductions. A visit blanks the terms that it moves, and reads
the others' total from the top. Nothing is subtracted, so the error can fall by any number of decades.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.problem.hints import computed_once
from jaxcc.problem.indexing import iota, put, put_with_repeats, take
from jaxcc.problem.reductions import Reduction
from jaxcc.problem.structure import (
    Structure,
    Terms,
    count_terms,
    every_term,
    finish_totals,
    reduction_of,
    term_values,
)
from jaxcc.tracing.objective import Objective

_FAN = 16  # Children of a node of the tree.
_TOP = 1024  # Reducing this many numbers costs less than another level.
_BLOCK = 16  # Terms of this many variables are costly enough to take one at a time.
_MASKING_WORK = 200  # Terms for each one moved. Up to here, masking them all is cheaper than a tree.

Levels = tuple[Array, ...]  # Of a tree: the values of one family's terms, and then ever fewer totals.
_Update = Callable[[Terms, Levels, Array, Array], Levels]  # Gives a tree with new values for some terms.


class Cache(NamedTuple):
    trees: tuple[Levels, ...]
    slots: Array  # Where each variable stood in the last group that held it.


class Restriction(NamedTuple):
    """The objective as a function of one group. Points are columns."""

    evaluate: Callable[..., Array]  # Takes points, and the keys of a noisy objective.
    close: Callable[[Array], Cache]  # Takes the group's values in the context vector after the visit.


class _Moved(NamedTuple):
    """The terms of one family that a group moves."""

    ids: Array  # Padded with the number of terms.
    values: Callable[[Array], Array]  # One row an id; the reduction's identity for padding.


def build_cache(objective: Objective, context: Array) -> Cache:
    families = objective.structure.terms if objective.structure else ()
    trees = tuple(
        _plant(every_term(terms, context[:, None])[:, 0], reduction_of(terms)) for terms in families
    )
    return Cache(trees, slots=jnp.zeros(len(context), jnp.int32))


def restrict(objective: Objective, cache: Cache, context: Array, variables: Array) -> Restriction:
    """Prepare to evaluate changes to `variables`, in which indices past the last are padding."""
    structure = objective.structure
    if structure is None:
        return Restriction(functools.partial(objective.of_changes, context, variables), lambda _: cache)

    slots = cache.slots
    if not all(reads_own_variable(terms) for terms in structure.terms):
        slots = put(slots, variables, iota(len(variables)))
    return _restricted(structure, Cache(cache.trees, slots), context, variables, _updated)


def _restricted(
    structure: Structure, cache: Cache, context: Array, variables: Array, update: _Update
) -> Restriction:
    families = []
    for terms, tree in zip(structure.terms, cache.trees, strict=True):
        moved = moved_terms(terms, context, variables, cache.slots)
        blanks = jnp.full(moved.ids.shape, reduction_of(terms).identity, context.dtype)
        families.append((terms, moved, update(terms, tree, moved.ids, blanks)))
    rests = [reduction_of(terms).along(blanked[-1]) for terms, _, blanked in families]

    def evaluate(points: Array, keys: None = None) -> Array:
        pairs = zip(families, rests, strict=True)
        totals = [_total(terms, rest, moved.values(points)) for (terms, moved, _), rest in pairs]
        return finish_totals(structure, totals)

    def close(kept: Array) -> Cache:
        point = kept[:, None]
        trees = [update(terms, tree, moved.ids, moved.values(point)[:, 0]) for terms, moved, tree in families]
        return cache._replace(trees=tuple(trees))

    return Restriction(evaluate, close)


def _total(terms: Terms, rest: Array, moved: Array) -> Array:
    """Of a family at each point, from the total of the terms that stay and the values of the others."""
    reduction = reduction_of(terms)
    return reduction.combine(rest, reduction.along(moved, axis=0))


def restrict_by_slots(
    objective: Objective, cache: Cache, context: Array, variables: Array, slots: Array
) -> Restriction:
    """`restrict` with no noise, given each variable's place in `variables`, or their number for the others.

    It reads by these where it can, in place of writing by `variables`. That is more work in fewer launches.
    """
    structure = objective.structure
    is_moved = slots < len(variables)

    def of_whole_points(points: Array) -> Array:
        if points.shape[1] > objective.most_points(context):
            return objective.of_changes(context, variables, points)
        # Left as columns, they need no launch to transpose them.
        return jax.vmap(objective.at, 1)(jnp.where(is_moved[:, None], take(points, slots), context[:, None]))

    def update(terms: Terms, tree: Levels, ids: Array, values: Array) -> Levels:
        if terms.variables is None and len(tree) == 1:
            return (jnp.where(is_moved, take(values, slots), tree[0]),)
        return _updated(terms, tree, ids, values)

    if structure is None:
        return Restriction(of_whole_points, lambda _: cache)
    return _restricted(structure, Cache(cache.trees, slots), context, variables, update)


def _plant(values: Array, reduction: Reduction) -> Levels:
    if len(values) <= _TOP:
        return (values,)
    values = jnp.pad(values, (0, -len(values) % _FAN), constant_values=reduction.identity)
    return (values, *_plant(reduction.along(values.reshape(-1, _FAN), axis=1), reduction))


def _updated(terms: Terms, tree: Levels, ids: Array, values: Array) -> Levels:
    levels = [put(tree[0], ids, values)]
    for above in tree[1:]:
        nodes = levels[-1].reshape(-1, _FAN)
        ids = jnp.minimum(ids // _FAN, len(nodes) - 1)
        levels.append(put_with_repeats(above, ids, reduction_of(terms).along(take(nodes, ids), axis=1)))
    return tuple(levels)


def reads_own_variable(terms: Terms) -> bool:
    return terms.variables is None or (terms.variables.ndim == 1 and terms.readers.shape[1] == 1)


def moved_terms(terms: Terms, context: Array, variables: Array, slots: Array) -> _Moved:
    """The cheapest way to find and evaluate them depends on how many variables a term reads."""
    dim = len(context)
    width = len(variables)
    count = count_terms(terms, dim)
    identity = reduction_of(terms).identity

    def masked(ids: Array, inputs: Array) -> Array:
        data = jax.tree.map(lambda column: take(column, ids), terms.data)
        return jnp.where((ids < count)[:, None], term_values(terms, inputs, data), identity)

    def positions(ids: Array) -> Array:
        """Where the terms' variables stand in the group: `width` for those outside it."""
        read = take(terms.variables, ids)
        slot = take(slots, read)
        return jnp.where(take(variables, slot) == read, slot, width)

    def values_of(ids: Array, position: Array, points: Array) -> Array:
        outside = take(context, take(terms.variables, ids))[..., None]
        return masked(ids, jnp.where((position < width)[..., None], take(points, position), outside))

    def one_at_a_time(readers: Array) -> _Moved:
        touched = put_with_repeats(jnp.zeros(count, bool), readers.ravel(), jnp.ones(readers.size, bool))
        ids = jnp.flatnonzero(touched, size=min(count, readers.size), fill_value=count).astype(jnp.int32)
        position = positions(ids)

        def block_values(points: Array) -> Array:
            def add_block(row: Array, rows: Array) -> Array:
                return rows.at[row].set(values_of(ids[row][None], position[row][None], points)[0])

            blank = jnp.full((len(ids), points.shape[1]), identity, points.dtype)
            return lax.fori_loop(0, touched.sum(), add_block, blank)

        return _Moved(ids, block_values)

    def every_one() -> _Moved:
        ids = iota(count)
        return _Moved(ids, functools.partial(values_of, ids, positions(ids)))

    def those_listed(readers: Array) -> _Moved:
        """A term that reads two variables of the group is listed under both: keep the first."""
        position = positions(readers.ravel())
        is_first = position.reshape(*readers.shape, -1).min(axis=-1) == jnp.arange(width)[:, None]
        ids = jnp.where(is_first, readers, count).ravel()
        return _Moved(ids, functools.partial(values_of, ids, position))

    if terms.variables is None:
        return _Moved(variables, lambda points: masked(variables, points))
    readers = jnp.where((variables < dim)[:, None], take(terms.readers, variables), count)
    if reads_own_variable(terms):
        return _Moved(readers[:, 0], lambda points: masked(readers[:, 0], points))
    if terms.variables[0].size >= _BLOCK:
        return one_at_a_time(readers)
    return every_one() if readers.size >= count else those_listed(readers)


def restrict_each(
    objective: Objective, context: Array, variables: Array, count: Array
) -> Callable[..., Array]:
    """A function from points, shape (groups, width, members), to their values, shape (groups, members).

    `variables` has a row for each group, padded as in `restrict`. Only the first `count` groups matter.
    """
    if objective.structure is not None:
        return _with_structure(objective.structure, context, variables)

    def of_group(group: Array, points: Array, keys: Array | None) -> Array:
        return objective.of_changes(context, group, points, keys)

    def in_turn(points: Array, keys: Array | None) -> Array:
        def of_number(number: Array) -> Array:
            return of_group(*jax.tree.map(lambda each: each[number], (variables, points, keys)))

        values = jnp.zeros((len(points), points.shape[-1], *objective.value_shape), points.dtype)
        return lax.fori_loop(jnp.int32(0), count, lambda n, values: values.at[n].set(of_number(n)), values)

    def together(points: Array, keys: Array | None) -> Array:
        groups = min(max(1, objective.most_points(context) // points.shape[-1]), len(points))
        return lax.map(lambda each: of_group(*each), (variables, points, keys), batch_size=groups)

    return lambda points, keys=None: objective.padded_if_free(in_turn, together, points, keys)


def _with_structure(structure: Structure, context: Array, variables: Array) -> Callable[..., Array]:
    places = jnp.broadcast_to(iota(variables.shape[1]), variables.shape)
    slots = put(jnp.zeros(len(context), jnp.int32), variables, places)

    def rest_of(terms: Terms) -> Array:
        """For each group, the total of the terms that it does not move."""
        ids = jax.vmap(lambda group: moved_terms(terms, context, group, slots).ids)(variables)
        rest = _rest_of_disjoint if reads_own_variable(terms) else _rest_of_overlapping
        return rest(computed_once(every_term(terms, context[:, None])[:, 0]), ids, reduction_of(terms))

    def of_group(group: Array, rests: list[Array], points: Array) -> Array:
        totals = [
            _total(terms, rest, moved_terms(terms, context, group, slots).values(points))
            for terms, rest in zip(structure.terms, rests, strict=True)
        ]
        return finish_totals(structure, totals)

    rests = [rest_of(terms) for terms in structure.terms]
    return lambda points, keys=None: jax.vmap(of_group)(variables, rests, points)


def _without(values: Array, ids: Array, reduction: Reduction) -> Array:
    return reduction.along(put(values, ids, jnp.full(ids.shape, reduction.identity, values.dtype)))


def _rest_of_disjoint(values: Array, ids: Array, reduction: Reduction) -> Array:
    """The groups before, the groups after, and the terms of no group."""
    own = reduction.along(jnp.where(ids < len(values), take(values, ids), reduction.identity), axis=1)
    others = _without(values, ids, reduction)[None]
    before = reduction.running(jnp.concatenate([others, own[:-1]]))
    after = reduction.running(jnp.append(own[1:], jnp.full_like(others, reduction.identity)), reverse=True)
    return reduction.combine(before, after)


def _rest_of_overlapping(values: Array, ids: Array, reduction: Reduction) -> Array:
    if len(values) <= _MASKING_WORK * ids.shape[1]:
        return jax.vmap(lambda moved: _without(values, moved, reduction))(ids)
    # The rest is the stretches between the moved terms. Each is a few nodes of a binary tree.
    ids = jnp.sort(ids, axis=1)
    low = jnp.pad(ids + 1, [(0, 0), (1, 0)])
    high = jnp.pad(ids, [(0, 0), (0, 1)], constant_values=len(values))
    total = jnp.full(low.shape, reduction.identity, values.dtype)
    for _ in range(len(values).bit_length()):
        is_first = (low % 2 == 1) & (low < high)
        is_last = (high % 2 == 1) & (low < high)
        for counts, node in ((is_first, low), (is_last, high - 1)):
            total = reduction.combine(total, jnp.where(counts, take(values, node), reduction.identity))
        low, high = (low + 1) // 2, high // 2
        values = jnp.pad(values, (0, len(values) % 2), constant_values=reduction.identity)
        values = reduction.combine(values[::2], values[1::2])
    return reduction.along(total, axis=1)
