"""Evaluating many groups at once: each point differs from one context vector in one group.

As in `partial.py`, the terms that a group leaves alone are combined, and never found by subtraction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.problem.indexing import put, take
from jaxcc.problem.numerics import Reduction, computed_once
from jaxcc.problem.structure import Structure, Terms, all_term_values, finish_totals, reduction_of
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.partial import moved_terms, reads_own_variable

_MASKING_WORK = 200  # Terms for each one moved. Up to here, masking them all is cheaper than a tree.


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
        return lax.fori_loop(
            jnp.int32(0), count, lambda number, values: values.at[number].set(of_number(number)), values
        )

    def together(points: Array, keys: Array | None) -> Array:
        groups = max(1, objective.most_points(context) // points.shape[-1])
        return lax.map(
            lambda each: of_group(*each), (variables, points, keys), batch_size=min(groups, len(points))
        )

    # A CPU loses nothing by taking them in turn, and so evaluates no padding.
    return lambda points, keys=None: lax.platform_dependent(points, keys, cpu=in_turn, default=together)


def _with_structure(structure: Structure, context: Array, variables: Array) -> Callable[..., Array]:
    places = jnp.broadcast_to(jnp.arange(variables.shape[1], dtype=jnp.int32), variables.shape)
    slots = put(jnp.zeros(len(context), jnp.int32), variables, places)

    def rest_of(terms: Terms) -> Array:
        """For each group, the total of the terms that it does not move."""
        ids = jax.vmap(lambda group: moved_terms(terms, context, group, slots).ids)(variables)
        rest = _rest_of_disjoint if reads_own_variable(terms) else _rest_of_overlapping
        return rest(computed_once(all_term_values(terms, context[:, None])[:, 0]), ids, reduction_of(terms))

    def of_group(group: Array, rests: list[Array], points: Array) -> Array:
        totals = []
        for terms, rest in zip(structure.terms, rests, strict=True):
            moved, reduction = moved_terms(terms, context, group, slots).values(points), reduction_of(terms)
            totals.append(reduction.combine(rest, reduction.along(moved, axis=0)))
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
