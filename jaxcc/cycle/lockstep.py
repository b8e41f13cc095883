"""Control flow that stays real under `vmap`.

With a condition that differs between runs, `vmap` executes every branch and copies the whole state in
every iteration. These helpers reduce the condition over the runs first, so that one kernel runs a single
seed at its true width, and a batch of seeds at the width of its widest.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.jaxprs import is_key
from jaxcc.parts.basics import Tree, select
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import is_unbranched


@jax.custom_batching.custom_vmap
def max_over_runs(value: Array) -> Array:
    """The largest `value` among the runs that are vmapped together; for booleans, whether any is true."""
    return value


@max_over_runs.def_vmap
def _most_of_batch(axis_size: int, in_batched: list[bool], values: Array) -> tuple[Array, bool]:
    return max_over_runs(values.max(axis=0) if in_batched[0] else values), False


def if_any(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `change` if any run needs it. `change` must leave the other runs as they are."""
    if is_unbranched.get():
        return change(state)
    return lax.cond(max_over_runs(condition), change, lambda same: same, state)


def written_together(new: Tree, old: Tree, count: Array) -> Tree:
    """`new`, as the end of a loop's body that began with `old`."""
    # XLA copies each array that may be overwritten while its old value is still needed, and on a GPU each
    # copy is a launch. Here all is computed first, and then one kernel writes all arrays of one shape. They
    # are tied together by a test of `count`, which is any number of the run that is never negative.
    if not is_unbranched.get():
        return new
    leaves, tree = jax.tree.flatten(new)
    changed = {
        place: leaf
        for place, (leaf, was) in enumerate(zip(leaves, jax.tree.leaves(old), strict=True))
        if leaf is not was and leaf.size and not is_key(leaf)
    }
    alike = Counter(leaf.shape for leaf in changed.values())
    is_true, changed = lax.optimization_barrier((count >= 0, changed))
    for place, leaf in changed.items():
        is_shared = alike[leaf.shape] > 1
        leaves[place] = jnp.where(is_true, leaf, jnp.zeros_like(leaf)) if is_shared else leaf
    return jax.tree.unflatten(tree, leaves)


def when(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `change` in the runs where `condition` holds, at no cost if there are none."""
    return if_any(condition, lambda old: select(true_if_alone(condition), change(old), old), state)


def true_if_alone(condition: Array) -> Array:
    """A condition that holds for some run, as within `if_any` of it. For one run, XLA drops its tests."""
    return condition if is_unbranched.get() else _true_unless_vmapped(condition)


def switch_over_runs(conditions: Sequence[Array], branches: Sequence[Callable[[], Array]]) -> Array:
    """The branch whose condition holds, or else the first. Only that one runs while all runs agree on it."""

    def each_its_own() -> Array:
        chosen = branches[0]()
        for condition, branch in zip(conditions[1:], branches[1:], strict=True):
            chosen = jnp.where(condition, branch(), chosen)
        return chosen

    if is_unbranched.get():
        return each_its_own()
    index = jnp.argmax(jnp.stack(conditions))
    highest = max_over_runs(index)
    runs_differ = max_over_runs(index < highest)
    return lax.switch(jnp.where(runs_differ, len(branches), highest), [*branches, each_its_own])


def unless_vmapped(alone: Callable[..., Tree], together: Callable[..., Tree]) -> Callable[..., Tree]:
    """`alone`, whose place under `vmap` is taken by `together`. Both are written for one run."""
    function = jax.custom_batching.custom_vmap(alone)

    @function.def_vmap
    def for_all(axis_size: int, in_batched: list[PyTree], *arguments: PyTree) -> tuple[Tree, PyTree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(in_batched))
        outputs = jax.vmap(together, axes)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function


_true_unless_vmapped = unless_vmapped(lambda _: jnp.array(True), lambda same: same)


@jax.custom_batching.custom_vmap
def for_each_run(tree: Tree, beside: Array) -> Tree:
    """`tree`, with a copy for each run that `beside` has."""
    # A loop's carry needs that. Left to find it out, JAX would batch the loop's body several times over.
    return tree


@for_each_run.def_vmap
def _for_each_of_batch(axis_size: int, in_batched: list[PyTree], tree: Tree, _: Array) -> tuple[Tree, PyTree]:
    def copied(has_axis: bool, leaf: Array) -> Array:
        return leaf if has_axis else lax.broadcast(leaf, (axis_size,))

    return jax.tree.map(copied, in_batched[0], tree), jax.tree.map(lambda _: True, tree)
