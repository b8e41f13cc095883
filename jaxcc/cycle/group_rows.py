"""A batch on a group sees only that group's rows of the arrays that have one row a variable."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.exchange import StageState
from jaxcc.parts.batches import GroupBatches
from jaxcc.parts.state import Search
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import put, take


def width_index(grouped: GroupBatches, state: StageState) -> Array:
    """Which of the compiled widths holds the cycle's groups."""
    needed = grouped.width_needed(state.search, state.memory)
    return jnp.sum(needed > jnp.array(grouped.widths[:-1], jnp.int32), dtype=jnp.int32)


def by_variable(search: Search) -> dict[str, PyTree]:
    """Its fields that have one row a variable."""
    return {name: getattr(search, name) for name in ("population", "x", "lower", "upper", "scales")}


def in_group(state: StageState, variables: Array) -> StageState:
    """The state with only these variables' rows."""
    search, memory, progress = state
    rows, notes = jax.tree.map(lambda array: take(array, variables), (by_variable(search), memory.notes))
    return StageState(search._replace(**rows), memory._replace(notes=notes), progress)


def out_of_group(whole: StageState, before: StageState, after: StageState, variables: Array) -> StageState:
    """Undo `in_group`, which made `before` of `whole`, and keep the changes since."""

    def merged(array: Array, old_rows: Array, new_rows: Array) -> Array:
        return array if new_rows is old_rows else put(array, variables, new_rows)

    search = after.search._replace(
        population=merged(whole.search.population, before.search.population, after.search.population),
        x=merged(whole.search.x, before.search.x, after.search.x),
        lower=whole.search.lower,
        upper=whole.search.upper,
        scales=whole.search.scales,
    )
    notes = jax.tree.map(merged, whole.memory.notes, before.memory.notes, after.memory.notes)
    return StageState(search, after.memory._replace(notes=notes), after.progress)
