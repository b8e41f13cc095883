"""One batch: ask a stage for points, and tell it their values. Both drivers are built from these."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ledger import Ledger, ranked, record
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Move, Search, select
from jaxcc.problem.numerics import put, take


class Desk(NamedTuple):
    """The part of a run's state that one stage works on."""

    search: Search
    memory: Memory
    ledger: Ledger


def propose(move: Move, desk: Desk) -> tuple[Memory, Array]:
    """The stage's next points, each inside the box whatever the stage made of it."""
    search, memory, ledger = desk
    memory, points = move.ask(search, memory, derive_key(ledger.words, 0, ledger.batches))
    points, lower, upper = points.astype(search.x.dtype), search.lower[:, None], search.upper[:, None]
    # Written so that NaN, too, lands on a bound.
    return memory, jnp.where(points >= lower, jnp.where(points <= upper, points, upper), lower)


def accept(move: Move, desk: Desk, asked: Memory, points: Array, returned: Array, live: Array) -> Desk:
    """Record what the objective returned. A run that is not `live` stays as it was."""
    values = ranked(desk.ledger, returned)
    evaluated = jnp.where(live, move.size, 0)
    ledger, search = record(desk.ledger, desk.search, points, values, evaluated, move.kind == "trial")
    search, memory = select(live, move.tell(search, asked, points, values), (search, desk.memory))
    return Desk(search, memory, ledger)


def narrowed(desk: Desk, variables: Array) -> Desk:
    """The desk with only some rows of its arrays that have one row a variable."""
    search, memory, ledger = desk
    rows: dict[str, Any] = {
        name: take(getattr(search, name), variables) for name in ("population", "x", "lower", "upper")
    }
    notes = jax.tree.map(lambda table: take(table, variables), memory.notes)
    return Desk(search._replace(**rows), memory._replace(notes=notes), ledger)


def widened(whole: Desk, narrow: Desk, variables: Array) -> Desk:
    """Undo `narrowed`, keeping the changes."""
    search = narrow.search._replace(
        population=put(whole.search.population, variables, narrow.search.population),
        x=put(whole.search.x, variables, narrow.search.x),
        lower=whole.search.lower,
        upper=whole.search.upper,
    )
    notes = jax.tree.map(
        lambda table, rows: put(table, variables, rows), whole.memory.notes, narrow.memory.notes
    )
    return Desk(search, narrow.memory._replace(notes=notes), narrow.ledger)
