"""One batch: ask a stage for points, and tell it their values. Every engine is built from these."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ledger import Ledger, ranked, record, record_apart
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Search, select
from jaxcc.problem.numerics import put, take


class StageState(NamedTuple):
    """The part of a run's state that one stage works on."""

    search: Search
    memory: Memory
    ledger: Ledger


def propose(batch: Batch, state: StageState) -> tuple[Memory, Array]:
    """The stage's next points, each inside the box whatever the stage made of it."""
    search, memory, ledger = state
    memory, points = batch.ask(search, memory, derive_key(ledger.seed, 0, ledger.batches))
    points, lower, upper = points.astype(search.x.dtype), search.lower[..., None], search.upper[..., None]
    # Written so that NaN, too, lands on a bound.
    return memory, jnp.where(points >= lower, jnp.where(points <= upper, points, upper), lower)


Frozen = tuple[Array, Array]  # For groups at once: the whole context vector, and each group's variables.


def accept(
    batch: Batch,
    state: StageState,
    asked: Memory,
    points: Array,
    returned: Array,
    live: Array | bool,
    frozen: Frozen | None = None,
) -> StageState:
    """Record what the objective returned. A run that is not `live` stays as it was."""
    search, count, is_trial = (
        state.search,
        batch.wanted_points(state.search, state.memory),
        batch.kind == "trial",
    )
    values, evaluated = ranked(state.ledger, returned), jnp.where(live, count, 0)
    if batch.count is not None:
        values = jnp.where(jnp.arange(values.size).reshape(values.shape) < count, values, jnp.inf)
    if frozen is None:
        ledger, search = record(state.ledger, search, points, values, evaluated, is_trial)
    else:
        (context, variables), group = frozen, jnp.argmin(values.min(axis=1))
        x = put(context, variables[group], points[group, :, jnp.argmin(values[group])])
        ledger = record_apart(state.ledger, x, values.min(), evaluated, is_trial)
    search, memory = select(live, batch.tell(search, asked, points, values), (search, state.memory))
    return StageState(search, memory, ledger)


def group_rows(state: StageState, variables: Array) -> StageState:
    """The state with only a group's rows of its arrays that have one row a variable."""
    search, memory, ledger = state
    rows: dict[str, Any] = {
        name: take(getattr(search, name), variables) for name in ("population", "x", "lower", "upper")
    }
    notes = jax.tree.map(lambda table: take(table, variables), memory.notes)
    return StageState(search._replace(**rows), memory._replace(notes=notes), ledger)


def with_group_rows(whole: StageState, before: StageState, after: StageState, variables: Array) -> StageState:
    """Undo `group_rows`, which gave `before`, keeping the changes."""

    def merged(table: Array, old_rows: Array, new_rows: Array) -> Array:
        return table if new_rows is old_rows else put(table, variables, new_rows)

    tables = [(each.search.population, each.search.x, each.memory.notes) for each in (whole, before, after)]
    population, x, notes = jax.tree.map(merged, *tables)
    search = after.search._replace(
        population=population, x=x, lower=whole.search.lower, upper=whole.search.upper
    )
    return StageState(search, after.memory._replace(notes=notes), after.ledger)
