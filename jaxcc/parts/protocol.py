"""What a part is: the records that it is handed, and the methods that it needs.

Arrays of points hold one point a column, shape (variables, points). Groups are then whole rows, and a
number for each point broadcasts as it stands.
"""

from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import iota, take

Memory = PyTree  # A pytree of arrays that a part carries from call to call, with fixed shapes and types.
M = TypeVar("M")
Asked = tuple[M, Array]  # A memory, and points.
Chosen = tuple[Memory, Array]  # A memory, and an index.


class Group(NamedTuple):
    """One group of variables during a visit, as an `Optimizer` sees it.

    Attributes:
        population: The members' values for the group, shape `(width, members)`.
        values: Each member's value in the context vector. NaN has become +inf; lower is better.
        lower: The lower bounds, shape `(width, 1)`.
        upper: The upper bounds, likewise.
        size: How many of the rows are variables. The others are padding: what is put there is ignored.
        generation: The number of generations done in this visit.
        generations: The number that the visit will have.
        notes: The group's rows of what the optimiser's `init_notes` made.
    """

    population: Array
    values: Array
    lower: Array
    upper: Array
    size: Array
    generation: Array | int
    generations: Array | int
    notes: Memory


class Optimizer(Protocol):
    """A subcomponent optimiser: runs generations on one group at a time.

    Only `init`, `ask` and `tell` are required.

    Attributes:
        scores_parents: False for an optimiser that keeps what it knows of a group in its notes, and not in
            the population. The members are then not scored, `group.values` means nothing, and the grouping
            gets the same key in every cycle.
    """

    scores_parents: ClassVar[bool] = True

    def samples(self, width: int, members: int) -> int:
        """The trials of a generation, for an optimiser that scores no parents. It sees as many members."""
        return members

    def init(self, population: Array) -> Memory:
        """The first memory, given the whole population."""

    def init_notes(self, population: Array) -> Memory:
        """Arrays with one row a variable, such as an archive. A visit gets its rows as `group.notes`."""
        return None

    def ask(self, memory: Memory, key: Array, group: Group) -> tuple[Memory, Array]:
        """Trial points, shaped as `group.population`. The cycle clips them to the box."""

    def ask_in_round(self, memory: Memory, key: Array, group: Group, round_key: Array) -> Asked:
        """`ask`, vmapped over groups that are visited at once. Draws from `round_key` are made once."""
        return self.ask(memory, key, group)

    def draw_ahead(self, memory: Memory, key: Array, group: Group) -> PyTree:
        """The part of `ask` that needs no values, such as its random numbers.

        An accelerator does this for many visits at once, if each has one generation. So `memory` and
        `group.values` may be those of an earlier visit.
        """
        return key

    def ask_drawn(self, memory: Memory, drawn: PyTree, group: Group) -> tuple[Memory, Array]:
        """The rest of `ask`, given what `draw_ahead` made of its key."""
        return self.ask(memory, drawn, group)

    def tell(self, memory: Memory, group: Group, trials: Array, values: Array) -> tuple[Memory, Group]:
        """The group with its new `population`, `values` and `notes`."""


class Groups(NamedTuple):
    """A division of the variables, made by `cut`. Group k of `total` is `order[edges[k]:edges[k + 1]]`."""

    order: Array
    edges: Array
    total: Array


class Survey(NamedTuple):
    """What a `Grouping` may look at.

    Attributes:
        population: Shape `(variables, members)`.
        x: The context vector.
        links: A label for each variable, shared by those found to interact; -1 for the others.
    """

    population: Array
    x: Array
    links: Array


class Grouping(Protocol):
    """Divides the variables at the start of each cycle. Only `init` and `split` are required.

    One that must evaluate points of its own also has `pending`, `ask` and `tell`. Those points are counted,
    and come after a cycle's visits. A cycle that begins with points pending calls no `split`, and has no
    visits.

    Attributes:
        cuts_evenly: A promise that every group but the last has exactly the size asked for. It saves work.
        stage: The tests of `rdg2` or `rdg3`. Pass on theirs to get their `links` in your survey.
    """

    cuts_evenly: ClassVar[bool] = False

    @property
    def stage(self) -> object:
        return None

    def widths(self, dim: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """The widths to compile. A cycle is padded to the least that holds its largest group.

        A group larger than all of them is cut.
        """
        return sizes

    def init(self, population: Array) -> Memory:
        """The first memory, given the whole population."""

    def split(self, memory: Memory, key: Array, survey: Survey, size: Array) -> tuple[Memory, Groups]:
        """This cycle's groups, made with `cut`. `size` is the size policy's choice."""

    def pending(self, memory: Memory) -> Array:
        """How many points it still wants evaluated. No more than so many of the next `ask` count."""
        return jnp.int32(0)

    def ask(self, memory: Memory, key: Array, context: "Context") -> tuple[Memory, Array]:
        """Points, shape `(variables, any fixed number)`. The cycle clips them to the box."""
        return memory, context.x[:, None]

    def tell(self, memory: Memory, context: "Context", points: Array, values: Array) -> Memory:
        """The new memory. A point that did not count has the value +inf."""
        return memory


class SizePolicy(Protocol):
    """Chooses each cycle's group size from a fixed set."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes that it chooses from."""

    def init(self, value: Array) -> Memory:
        """The first memory. `value` is +inf, in the problem's dtype."""

    def choose(self, memory: Memory, key: Array, value: Array) -> Chosen:
        """The next memory and an index into `sizes`, given the best value so far."""


class Allocation(Protocol):
    """Chooses which group to visit next, and when the cycle ends. A cycle starts with group 0."""

    def init(self, most_groups: int, value: Array) -> Memory:
        """The first memory. `value` is +inf, in the problem's dtype."""

    def next(self, memory: Memory, group: Array, gain: Array, visits: Array, total: Array) -> Chosen:
        """The next of `total` groups, or -1 to end the cycle, after `visits` visits of this cycle.

        The last visit was to `group`, and lowered the best value by `gain`.
        """


class Context(NamedTuple):
    """Where a run stands, as a `LocalSearch` sees it.

    Attributes:
        x: The context vector, shape `(variables,)`.
        value: Its value. NaN has become +inf; lower is better.
        lower: The lower bounds, shape `(variables,)`.
        upper: The upper bounds, likewise.
    """

    x: Array
    value: Array
    lower: Array
    upper: Array


class LocalSearch(Protocol):
    """A search on whole vectors, which takes turns with the groups or with a portfolio's methods.

    All but `expected_gain` are required.
    """

    @property
    def generations(self) -> int:
        """The number of batches in a turn. A portfolio gives it one or more such turns in a row."""

    def init(self, context: Context) -> Memory:
        """The first memory. Nothing has been evaluated yet, so the value is +inf."""

    def ask(self, memory: Memory, key: Array, context: Context) -> tuple[Memory, Array]:
        """Points, shape `(variables, any fixed number)`. The cycle clips them to the box."""

    def tell(self, memory: Memory, context: Context, points: Array, values: Array) -> Memory:
        """The new memory. If one of the points was better, it is already the context vector."""

    def expected_gain(self, memory: Memory, context: Context) -> Array | None:
        """How far a search with a path of its own may yet fall, such as the spread of its samples' values.

        A portfolio then keeps giving it turns for a while, though it is behind and gains nothing.
        """
        return None


def checked_part(role: str, part: M, *attributes: str) -> M:
    if isinstance(part, type) or not all(hasattr(part, attribute) for attribute in attributes):
        hint = "; call it to get one" if callable(part) else ""
        raise TypeError(f"{role} must be an object with {', '.join(attributes)}, got {part!r}{hint}")
    try:
        hash(part)
    except TypeError:
        raise TypeError(f"{role} must be hashable, as a frozen dataclass is; got {part!r}") from None
    return part


def optional(protocol: type, part: object, name: str) -> Any:
    """An optional member of a protocol: the part's own, or else the protocol's."""
    default = vars(protocol)[name]
    is_bound = isinstance(default, property) or callable(default)
    return getattr(part, name, default.__get__(part) if is_bound else default)


def cut(order: Array, size: Array | int, labels: Array | None = None) -> Groups:
    """Cut an order of the variables into groups of `size`. The last may be shorter.

    Args:
        order: A permutation of the variables.
        size: The most that a group holds: one number, or with `labels` one for each place in `order`.
        labels: A label for each place in `order`. A new group also starts wherever it changes.

    Examples:
        >>> groups = jaxcc.cut(jnp.array([4, 2, 0, 1, 3]), 2)
        >>> int(groups.total), groups.edges[:4].tolist()
        (3, [0, 2, 4, 5])
    """
    order, size = jnp.asarray(order, jnp.int32), jnp.asarray(size, jnp.int32)
    dim = len(order)
    if labels is None:
        total = -(-dim // size)
        edges = jnp.minimum(iota(dim + 1), total) * size
        return Groups(order, jnp.minimum(edges, dim), total)
    place = iota(dim)
    label_start = lax.cummax(jnp.where(labels != jnp.roll(labels, 1), place, 0))
    starts = (place - label_start) % size == 0
    edges = jnp.flatnonzero(starts, size=dim + 1, fill_value=dim).astype(jnp.int32)
    return Groups(order, edges, starts.sum(dtype=jnp.int32))


def group_numbers(groups: Groups) -> Array:
    """The group of each place in the order."""
    starts = jnp.zeros(len(groups.order), jnp.int32).at[groups.edges].max(1, mode="drop")
    return jnp.cumsum(starts, dtype=jnp.int32) - 1


def size_of(groups: Groups, number: Array) -> Array:
    return take(groups.edges, number + 1) - take(groups.edges, number)


def variables_of(groups: Groups, number: Array, width: int) -> Array:
    """Padded to `width` with the number of variables."""
    places = take(groups.edges, number) + iota(width)
    return jnp.where(places < take(groups.edges, number + 1), take(groups.order, places), len(groups.order))


def gain_of(before: Array, after: Array) -> Array:
    """How far a value fell: 0 where it did not, or where either value is not finite."""
    fall = before - after
    return jnp.where(jnp.isfinite(fall) & (fall > 0), fall, 0)
