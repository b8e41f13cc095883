"""The residuals' Jacobian, as a list of the entries that its pattern allows.

The list has a fixed room, so that it compiles. Work goes by chunks and stops after the last entry, so its
cost follows the pattern and not the room.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcc.cycle.lockstep import max_over_runs
from jaxcc.methods.searches.fit import pattern
from jaxcc.parts.basics import Tree, ceil_div, int32
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import or_one

_CHUNK = 4096  # Entries.


class Entries(NamedTuple):
    """Padding has a row past the last, and a slope of 0."""

    rows: Array
    columns: Array
    slopes: Array


class Jacobian(NamedTuple):
    entries: Entries
    used: Array  # How many of them.
    is_wide: Array  # For each residual: whether it reads so much that the colouring leaves it out.
    colours: Array  # For each variable. Two of one colour share no residual, unless it is wide.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.is_wide), len(self.colours)


def blank(residuals: int, dim: int, room: int, dtype: DTypeLike) -> Jacobian:
    """With all entries if there is room for them, and otherwise with none."""
    chunk = min(room, _CHUNK)
    places = iota(ceil_div(room, chunk) * chunk)
    used = residuals * dim if residuals * dim <= room else 0
    entries = Entries(
        rows=jnp.where(places < used, places % residuals, residuals),
        columns=jnp.where(places < used, places // residuals, 0),
        slopes=jnp.zeros(len(places), dtype),
    )
    return Jacobian(entries=entries, used=int32(used), is_wide=jnp.zeros(residuals, bool), colours=iota(dim))


def _folded(jacobian: Jacobian, add: Callable[[Tree, Entries, Array], Tree], total: Tree) -> Tree:
    """`add` takes the total so far, a chunk, and the place of its first entry."""
    if len(jacobian.entries.rows) <= _CHUNK:
        return add(total, jacobian.entries, int32(0))

    def add_chunk(number: Array, total: Tree) -> Tree:
        first = number * _CHUNK
        chunk = jax.tree.map(lambda each: lax.dynamic_slice_in_dim(each, first, _CHUNK), jacobian.entries)
        return add(total, chunk, first)

    return lax.fori_loop(int32(0), max_over_runs(-(-jacobian.used // _CHUNK)), add_chunk, total)


def _rewritten(jacobian: Jacobian, new: Callable[[Entries, Array], Tree], onto: Tree) -> Tree:
    """`onto`, with what `new` makes of each chunk and of the place of its first entry."""

    def write(arrays: Tree, chunk: Entries, first: Array) -> Tree:
        return jax.tree.map(
            lambda array, part: lax.dynamic_update_slice_in_dim(array, part, first, 0),
            arrays,
            new(chunk, first),
        )

    return _folded(jacobian, write, onto)


def _with_slopes(jacobian: Jacobian, new: Callable[[Entries], Array]) -> Jacobian:
    """A slope that is not finite becomes 0."""

    def sound(chunk: Entries, _: Array) -> Array:
        slopes = new(chunk)
        return jnp.where(jnp.isfinite(slopes) & (chunk.rows < jacobian.shape[0]), slopes, 0)

    slopes = _rewritten(jacobian, sound, jacobian.entries.slopes)
    return jacobian._replace(entries=jacobian.entries._replace(slopes=slopes))


def _sums(
    jacobian: Jacobian, shape: tuple[int, ...], terms: Callable[[Entries], tuple[Tree, Array]]
) -> Array:
    """`terms` gives each entry's place among the sums, and its term. A place past the end is dropped."""

    def add(sums: Array, chunk: Entries, _: Array) -> Array:
        places, values = terms(chunk)
        return sums.at[places].add(values, mode="drop", wrap_negative_indices=False)

    return _folded(jacobian, add, jnp.zeros(shape, jacobian.entries.slopes.dtype))


def product(jacobian: Jacobian, step: Array) -> Array:
    return _sums(jacobian, jacobian.shape[:1], lambda at: (at.rows, at.slopes * take(step, at.columns)))


def transposed_product(jacobian: Jacobian, residuals: Array) -> Array:
    return _sums(jacobian, jacobian.shape[1:], lambda at: (at.columns, at.slopes * take(residuals, at.rows)))


def absolute_product(jacobian: Jacobian, step: Array) -> Array:
    """The product with no cancellation."""
    return _sums(jacobian, jacobian.shape[:1], lambda at: (at.rows, abs(at.slopes * take(step, at.columns))))


def column_norms(jacobian: Jacobian, units: Array) -> Array:
    """With each variable in its unit."""
    squares = _sums(
        jacobian, units.shape, lambda at: (at.columns, (at.slopes * take(units, at.columns)) ** 2)
    )
    return jnp.sqrt(squares)


def as_matrix(jacobian: Jacobian) -> Array:
    return _sums(jacobian, jacobian.shape, lambda at: ((at.rows, at.columns), at.slopes))


def from_matrix(jacobian: Jacobian, matrix: Array) -> Jacobian:
    return _with_slopes(jacobian, lambda at: matrix.at[at.rows, at.columns].get(mode="clip"))


class Moves(NamedTuple):
    """Points that differ from one origin, each in variables of its own."""

    lengths: Array  # For each variable.
    point_of: Array  # For each variable: the point that moves it, or a number past the last.
    changes: Array  # Of the residuals, with a row for each point.


def updated(jacobian: Jacobian, moves: Moves, units: Array, forgets: Array) -> Jacobian:
    """The least change to each row, within its pattern, that explains the moves (Schubert, 1970).

    Where a residual reads one variable of a move, that is its finite difference. The rows of `forgets` start
    from 0 in the variables that moved, so that a huge old slope leaves no rounding behind.
    """
    lengths = jnp.where(moves.point_of < len(moves.changes), moves.lengths, 0)
    scaled = lengths / units

    def places(at: Entries) -> tuple[Array, Array]:
        return take(moves.point_of, at.columns), at.rows

    def old(at: Entries) -> Array:
        return jnp.where(take(forgets, at.rows) & (take(lengths, at.columns) != 0), 0, at.slopes)

    shape = moves.changes.shape
    expected = _sums(jacobian, shape, lambda at: (places(at), old(at) * take(lengths, at.columns)))
    squares = _sums(jacobian, shape, lambda at: (places(at), take(scaled, at.columns) ** 2))
    surprises = jnp.where(squares > 0, (moves.changes - expected) / or_one(squares), 0)

    def new(at: Entries) -> Array:
        surprise = surprises.at[places(at)].get(mode="fill", fill_value=0)
        return old(at) + surprise * take(scaled / units, at.columns)

    return _with_slopes(jacobian, new)


def with_pattern(jacobian: Jacobian, reads: Array, keeps_slopes: Array) -> Jacobian:
    """With the entries of a pattern that fits. Only one that lies within its own `keeps_slopes`."""
    residuals, _ = jacobian.shape
    room, ends = len(jacobian.entries.rows), pattern.running_counts(reads)

    def keep(so_far: tuple[Array, Array], chunk: Entries, _: Array) -> tuple[Array, Array]:
        slopes, count = so_far
        is_kept = (
            keeps_slopes & (chunk.rows < residuals) & pattern.has_entries(reads, chunk.rows, chunk.columns)
        )
        counts = count + jnp.cumsum(is_kept, dtype=jnp.int32)
        return slopes.at[jnp.where(is_kept, counts - 1, room)].set(chunk.slopes, mode="drop"), counts[-1]

    def listed(chunk: Entries, first: Array) -> tuple[Array, Array]:
        places = first + iota(len(chunk.rows))
        rows, columns = pattern.entries_at(reads, ends, places)
        return jnp.where(places < ends[-1], rows, residuals), jnp.where(places < ends[-1], columns, 0)

    slopes, _ = _folded(jacobian, keep, (jnp.zeros_like(jacobian.entries.slopes), int32(0)))
    both = jacobian._replace(used=jnp.maximum(ends[-1], jacobian.used).clip(max=room))
    rows, columns = _rewritten(both, listed, (jacobian.entries.rows, jacobian.entries.columns))
    return jacobian._replace(entries=Entries(rows, columns, slopes), used=ends[-1])
