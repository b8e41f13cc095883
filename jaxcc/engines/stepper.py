"""One run, advanced batch by batch. The search is compiled apart from the objective, as a run reaches it."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxcc.compiling.buffers import InPlace, Layout
from jaxcc.compiling.devices import host_device, on_device
from jaxcc.compiling.jaxprs import is_key
from jaxcc.compiling.kept import SMALL_MAPS, kept_jit
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.first_state import state_shapes
from jaxcc.cycle.places import Position
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.residuals import point_shape
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State, with_part_told
from jaxcc.engines.compiled_steps import Exchange, compiled_steps
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import polytope_of
from jaxcc.problem.arrays import Vector, is_traced
from jaxcc.problem.hints import WIDE_BATCH, as_rows
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Pending
from jaxcc.system.resources import stop_page_faults
from jaxcc.system.signals import held
from jaxcc.tracing.objective import BATCH_BYTES, noise_keys

_PIECE_BYTES = 2**24  # The most in one window of a lean plan's points, where small windows lose nothing.
_LARGE_BYTES = 2**16  # With an array so large, a step would get fresh pages for its temporaries each time.
# A step's output is two buffers. The integers are a position, a batch, its size, and then any variables of
# groups. The floats are any base, and then the points.
_BATCH = len(Position._fields)  # The place of the batch among the integers.
_HEAD = _BATCH + 2  # That of the first variable.


class Stepper:
    """A run that hands out points and takes their values, which may come in any order."""

    # Its methods run once a batch, so they read the steps' output as plain numbers, and build no records.
    def __init__(self, plan: Plan, state: State, pending: Pending | None, in_pieces: bool = False) -> None:
        """`in_pieces` says that nothing is lost by asking for a few points at a time."""
        if plan.needs_gradients:
            where = 'neither with jit=False or engine="stepwise", nor through ask/tell'
            raise ValueError(f"refine needs gradients, so it works {where}")
        self._plan = plan
        self.mode = Mode.for_search()

        # The state lives on the device, as a few buffers.
        self._layout = Layout.of(state)
        self._buffers = jax.device_put(self._layout.pack(state, np))
        if max(buffer.nbytes for buffer in self._buffers) > _LARGE_BYTES:
            stop_page_faults()
        self._steps = compiled_steps(plan, self._layout, self.mode)
        self._find_batch = self._steps.find_batch()

        # The host keeps what it needs for every batch.
        self._dim = len(state.search.x)
        self._scales = jax.tree.map(np.array, state.search.scales)
        self._polytope = jax.tree.map(np.array, polytope_of(state.search))
        self._value_shape = point_shape(state.search)
        self._seed = np.array(state.progress.seed)
        self._window_size = _window_size(plan.shape, state.search.x.nbytes, in_pieces)
        self.nfev = int(state.nfev) + (0 if pending is None else len(pending.values))
        if state.progress.repeats is not None:
            self._with_repeats = self._steps.with_repeats()
            self.nfev -= int(state.progress.repeats.in_batch)

        # The open batch.
        self._values: np.ndarray = np.empty(0, state.search.x.dtype)
        self._is_told = np.zeros(0, bool)
        self._told = 0
        self._is_over = False
        if pending is None:
            self._call(self._find_batch)
        else:
            self._reopen(pending)
            self._is_over = bool(state.done)  # Under a new target.

    def _reopen(self, pending: Pending) -> None:
        exchange = self._steps.exchange(int(pending.position.stage), int(pending.position.width))
        self._read(exchange.function.outputs.pack((pending.position, pending.proposal), np))
        self._store(pending.values, pending.rows)

    @property
    def done(self) -> bool:
        self._catch_up()
        return self._is_over or self._stage < 0

    def ask(self, is_only_read: bool = False) -> np.ndarray:
        """The points of the current batch, one a row. The caller may change them, unless they are only read.

        A batch that is too large comes in windows, each of which lasts until it has all its values.
        """
        if self._count == 0:
            exchange = self._steps.exchange(self._stage, self._width)
            self._call(exchange.function, exchange.blank, [self._no_values(exchange)])
        rows = self._rows(*self._window(), is_only_read)
        return kept_within(self._polytope, decode(self._scales, rows, np), np)

    def _window(self) -> tuple[int, int]:
        """The first of its rows, and one past the last."""
        first = self._told // self._window_size * self._window_size
        return first, min(self._count, first + self._window_size)

    @property
    def is_in_last_window(self) -> bool:
        return self._window()[1] == self._count

    @property
    def is_partly_told(self) -> bool:
        return self._told % self._window_size > 0

    @property
    def wants_slopes(self) -> bool:
        return self._values.ndim > 1 + len(self._value_shape)

    def owed(self) -> np.ndarray:
        """The numbers of the rows of `ask` that have no value yet."""
        first, end = self._window()
        return (~self._is_told[first:end]).nonzero()[0]

    def keys(self, count: int) -> np.ndarray:
        """For the points of the last `ask`, where the objective is noisy."""
        nfev_before = np.int64(self.nfev - self._told)
        return noise_keys(self._seed, nfev_before, self._told, count, self._plan.shape.traits.shares_key, np)

    def _no_values(self, exchange: Exchange) -> np.ndarray:
        return np.zeros(max(map(math.prod, exchange.value_shapes)), self._values.dtype)

    def tell(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        """Take the values of some owed rows, or of all of `ask`: with constraints, a row of values each."""
        with held:
            self._store(values, slice(*self._window()) if rows is None else rows + self._window()[0])
            self.nfev += len(values)
        self._catch_up()

    def tell_repeats(self, values: np.ndarray, rows: np.ndarray, has_seen_all: bool) -> None:
        """As `tell`, for values that were looked up. They count neither in `nfev` nor against the budget."""
        with held, self.mode.entered():
            self._with_repeats(self._buffers, [np.array([len(rows), has_seen_all], np.int32)])
            self._store(values.reshape(-1, *self._values.shape[1:]), rows + self._window()[0])
        self._catch_up()

    def _store(self, values: np.ndarray, rows: np.ndarray | slice) -> None:
        # A constraint's value keeps its sign, however small it is for the dtype.
        if self._plan.shape.traits.is_constrained and not self.wants_slopes:
            values = values.reshape(-1, *self._value_shape)
            others = values[:, 1:]
            tiny = np.finfo(self._values.dtype).tiny
            others = np.where(abs(others) < tiny, np.sign(others) * tiny, others)
            values = np.column_stack([values[:, 0], others])
        with np.errstate(over="ignore", under="ignore"):
            self._values[rows] = values
        self._is_told[rows] = True
        self._told += len(values)

    def close(self) -> None:
        """Leave nothing running."""
        self._steps.stop_compiling_ahead()

    def _catch_up(self) -> None:
        """Do whatever needs no more values. An interrupt may have cut that short at any point."""
        if 0 < self._count == self._told:
            self._call(self._exchange.function, self._outputs, [self._flat_values])
        if self._stage < 0 and not self._has_passed_stages:
            self._call(self._find_batch)

    def _call(self, function: InPlace, *inputs: Sequence[Vector] | None) -> None:
        with held, self.mode.entered():  # The run keeps the mode that it began in.
            self._read(function(self._buffers, *inputs), function is self._find_batch)

    def _read(self, outputs: Sequence[Vector], passed_stages: bool = False) -> None:
        """Take in what a step gave: a position and, unless it only `passed_stages`, a proposal."""
        self._outputs = outputs
        self._integers = np.asarray(outputs[0])
        self._has_passed_stages = passed_stages
        self._stage, self._width, _, self.cycles, *proposed = self._integers[:_HEAD].tolist()
        batch, count = proposed or (-1, 0)
        self._count: int = count
        self._told = 0
        if self._count:
            self._exchange: Exchange = self._steps.exchange(self._stage, self._width)
            self._flat_values = self._no_values(self._exchange)
            shape = self._exchange.value_shapes[batch]
            self._values = self._flat_values[: math.prod(shape)].reshape(shape)
            self._is_told = np.zeros(len(self._values), bool)

    def _rows(self, first: int, end: int, is_only_read: bool = False) -> np.ndarray:
        """These of the batch's points, whole and in the search's units."""
        shape = self._exchange.points_shape
        if len(self._integers) > _HEAD:
            return _embedded(
                np.asarray(self._outputs[1]), self._integers[_HEAD:], shape, self._dim, first, end
            )
        if shape[0] == 0:
            rows = self._drawn_rows(first, min(self._window_size, shape[1]))[: end - first]
        elif (end - first) * self._dim < WIDE_BATCH:
            return np.asarray(self._outputs[1]).reshape(shape).T[first:end].copy()
        else:
            stop_page_faults()
            with self.mode.entered():
                rows = np.asarray(kept_jit(_transposed, shape, maps=SMALL_MAPS)(self._outputs[1]))[first:end]
        return rows if is_only_read else rows.copy()

    def _drawn_rows(self, first: int, count: int) -> np.ndarray:
        """A lean plan keeps no points, and draws them again."""
        numbers = np.array([self._integers[_BATCH], first], np.int32)
        with self.mode.entered():
            (drawn,) = self._steps.points(self._stage, count)(self._buffers, [numbers])
        return np.asarray(drawn).reshape(count, -1)

    def state(self) -> State:
        """Its large arrays last until the next `ask` or `tell`."""
        return self._layout.view(self._buffers)

    def pending(self) -> Pending | None:
        if self._count == 0:
            return None
        position, proposal = self._exchange.function.outputs.unpack(list(map(np.array, self._outputs)))
        return Pending(
            position=position,
            proposal=proposal,
            values=self._values[self._is_told],
            rows=self._is_told.nonzero()[0],
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A copy shares the compiled steps where it can, and nothing that changes."""
        self._catch_up()
        state = jax.tree.map(lambda leaf: leaf.copy() if is_key(leaf) else np.array(leaf), self.state())
        return _rebuilt, (self._plan, state, self.pending(), self.mode.x64)

    def result(self) -> Result:
        return result_of(self._plan, self.so_far(), np)

    def so_far(self) -> State:
        """With the values of an unfinished batch. It serves only to be read."""
        state = self.state()
        if self._told:
            with self.mode.entered():
                values = self._values[:, 0] if self.wants_slopes else self._values
                state = with_part_told(state, values, self._is_told, self._point, np)
        return state

    def _point(self, row: jax.Array) -> jax.Array:
        if is_traced(row):  # Every row is wanted.
            return jax.numpy.asarray(self._rows(0, self._count))[row]
        return self._rows(int(row), int(row) + 1)[0]


def compile_ahead(plan: Plan, setup: Setup) -> None:
    """Have its steps begin to compile now."""
    if not plan.needs_gradients:
        compiled_steps(plan, Layout.of(state_shapes(plan, setup)), Mode.for_search())


def _rebuilt(plan: Plan, state: State, pending: Pending | None, x64: bool) -> Stepper:
    with jax.enable_x64(x64), on_device(host_device()):
        return Stepper(plan, state, pending)


def _window_size(shape: Shape, point_bytes: int, in_pieces: bool) -> int:
    """The most points that one `ask` gives. Whole points of a wide batch may not fit in memory together."""
    fitting = max(shape.members, BATCH_BYTES // point_bytes)
    if shape.is_lean and in_pieces:
        fitting = max(1, _PIECE_BYTES // point_bytes)
    elif shape.traits.noisy and not in_pieces:  # Two windows may have different noise.
        fitting = max(fitting, shape.rows)
    return min(fitting, shape.batch_size or fitting)


def _transposed(shape: tuple[int, ...], floats: jax.Array) -> jax.Array:
    """For a wide batch, XLA does this much faster than NumPy."""
    return as_rows(floats.reshape(shape))


def _embedded(
    floats: np.ndarray, variables: np.ndarray, shape: tuple[int, ...], dim: int, first: int, end: int
) -> np.ndarray:
    """Rows of a batch on groups: each is the context vector, with its group's variables put in."""
    points = floats[dim:].reshape(shape)
    rows = np.empty((end - first, dim), floats.dtype)
    rows[:] = floats[:dim]
    if len(shape) == 2:
        _put_columns(rows, variables, points[:, first:end])
        return rows
    _, width, members = shape
    for group in range(first // members, -(-end // members)):
        start, stop = max(first, group * members), min(end, (group + 1) * members)
        columns = points[group, :, start - group * members : stop - group * members]
        _put_columns(rows[start - first : stop - first], variables[group * width :][:width], columns)
    return rows


def _put_columns(rows: np.ndarray, variables: np.ndarray, columns: np.ndarray) -> None:
    if variables[-1] >= rows.shape[1]:  # Padding, which comes last.
        variables = variables[variables < rows.shape[1]]
    rows.T[variables] = columns[: len(variables)]
