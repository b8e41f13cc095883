"""`solver`: ask and tell as pure functions, for a user's own JAX loop."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcc.compiling.kept import ROUND_MAPS, SMALL_MAPS, START_MAPS, nestable_jit
from jaxcc.cycle.first_state import start
from jaxcc.cycle.lockstep import for_each_run
from jaxcc.cycle.rounds import Rounds, SolverState
from jaxcc.cycle.setup import Goal, Setup
from jaxcc.drivers.run import as_key
from jaxcc.engines.memory import check_size
from jaxcc.methods.algorithm import Algorithm, prepare
from jaxcc.methods.recipes import as_algorithm
from jaxcc.parts.basics import int32
from jaxcc.parts.state import polytope_of
from jaxcc.problem.arrays import PyTree, as_numpy, holds_jax_arrays, is_traced, unmasked
from jaxcc.problem.bounds import Box
from jaxcc.problem.constraint_values import check_given_values, traced_values
from jaxcc.problem.description import Description, Keywords
from jaxcc.problem.hints import as_rows
from jaxcc.problem.labels import in_row_order
from jaxcc.problem.packing import in_form
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.precision import description_for_jax
from jaxcc.problem.residuals import batch_residuals, check_counted, sum_of_squares
from jaxcc.problem.scales import decode
from jaxcc.results.result import Result, in_user_form, result_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Empty:
    """Stands for an array of size 0 in the state that users hold, since Orbax cannot save one."""

    shape: tuple[int, ...]
    dtype: np.dtype


def _for_users(state: SolverState) -> SolverState:
    return jax.tree.map(lambda leaf: leaf if leaf.size else _Empty(leaf.shape, leaf.dtype), state)


def _whole(state: SolverState) -> SolverState:
    def filled(leaf: Array | _Empty) -> Array:
        return jnp.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, _Empty) else leaf

    return jax.tree.map(filled, state, is_leaf=lambda node: isinstance(node, _Empty))


@nestable_jit(ROUND_MAPS)
def _init(rounds: Rounds, key: Array, setup: Setup) -> SolverState:
    state = _for_users(rounds.first(start(rounds.plan, key, setup)))
    return for_each_run(state, state.run.search.x)


@nestable_jit(SMALL_MAPS)
def _ask(rounds: Rounds, state: SolverState) -> Array:
    state = _whole(state)
    return kept_within(polytope_of(state.run.search), as_rows(rounds.points(state)))


@nestable_jit(SMALL_MAPS)
def _point(rounds: Rounds, state: SolverState, row: Array) -> Array:
    state = _whole(state)
    return kept_within(polytope_of(state.run.search), rounds.point_rows(state, row[None])[0])


@nestable_jit(SMALL_MAPS)
def _mean(rounds: Rounds, state: SolverState) -> Array:
    run = _whole(state).run
    search = run.search
    mean = search.x
    for stage, memory in zip(rounds.plan.stages, run.memories, strict=True):
        mean = stage.mean(memory, mean)
    return kept_within(polytope_of(search), decode(search.scales, mean))


@nestable_jit(ROUND_MAPS)
def _tell(rounds: Rounds, state: SolverState, values: Array) -> SolverState:
    return _for_users(rounds.next(_whole(state), values))


@nestable_jit(START_MAPS)
def _result(rounds: Rounds, state: SolverState) -> Result:
    return result_of(rounds.plan, rounds.so_far(_whole(state)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solver:
    """What `solver` returns. Its methods are pure, and are for one run: use `jax.vmap` for several."""

    _rounds: Rounds
    _description: Description
    _setup: Setup

    @property
    def batch_size(self) -> int:
        """The number of rows that `ask` gives, and that `tell` takes."""
        return self._rounds.rows

    def init(self, key: Array) -> SolverState:
        """A new run. Run r of `minimize` has the key `jax.random.fold_in(jax.random.key(seed), r)`."""
        return _init(self._rounds, as_key(key), self._setup)

    def ask(self, state: SolverState) -> tuple[PyTree, SolverState]:
        """`batch_size` points inside the box, one a row, and the state to tell their values to.

        With a pytree `x0`, each leaf has a leading axis of points. Until `tell`, it gives the same ones.
        """
        return in_form(self._description.packing, _ask(self._rounds, self._checked(state))), state

    def point(self, state: SolverState, row: ArrayLike) -> PyTree:
        """That row of `ask`, in the form of `x0`. It works under `vmap` and `lax.map`.

        `mirrored-es`, and the default under noise, draw it without forming the other rows.
        """
        number = jnp.asarray(row)
        is_whole = number.shape == () and jnp.issubdtype(number.dtype, jnp.integer)
        if not is_whole or not (is_traced(row) or 0 <= np.asarray(row) < self.batch_size):
            raise ValueError(f"row must be one whole number from 0 to {self.batch_size - 1}, got {row!r}")
        return in_form(self._description.packing, _point(self._rounds, self._checked(state), int32(number)))

    def mean(self, state: SolverState) -> PyTree:
        """The centre of the search, in the form of `x0`. It also takes the states of several runs.

        It is the strategy's mean where that is the only method, and otherwise the context vector.
        """
        if jnp.ndim(getattr(state, "wanted", 0)):
            return jax.vmap(self.mean)(state)
        return in_form(self._description.packing, _mean(self._rounds, self._checked(state)))

    def tell(
        self, state: SolverState, values: ArrayLike, constraint_values: ArrayLike | None = None
    ) -> SolverState:
        """The next state.

        Args:
            state: As `ask` returned it.
            values: One for each row, with NaN for a point that failed. Those from `state.wanted` on are
                ignored, and are not counted. In a fit, each row has its residuals, in an array or a pytree.
            constraint_values: A row for each point, with the values of all constraints in order. Without it,
                `tell` calls the constraints' functions, which must be written in `jax.numpy`.
        """
        state = self._checked(state)
        constraints = self._description.constraints
        rows = self.batch_size
        residuals = None
        if count := self._description.traits.residuals:
            residuals = jnp.asarray(batch_residuals(values, rows, count), state.values.dtype)
            values = sum_of_squares(residuals)
        values = _as_array("values", values)
        if values.shape not in ((rows,), (rows, 1)) or jnp.iscomplexobj(values):
            wanted = f"{rows} real values, one for each row of points, padding included"
            advice = ". For a fit, give solver the number of residuals, as in residuals=300" * (
                values.ndim > 1
            )
            raise ValueError(f"tell needs {wanted}; got {values.dtype} of shape {values.shape}{advice}")
        values = values.reshape(rows).astype(state.values.dtype)
        if constraint_values is not None:
            others = _as_array("constraint_values", constraint_values)
            check_given_values(constraints, others, rows)
            values = jnp.column_stack([values, others])
        elif constraints:
            at_point = functools.partial(traced_values, constraints, packing=self._description.packing)
            values = jnp.column_stack([values, jax.vmap(at_point)(_ask(self._rounds, state))])
        return _tell(
            self._rounds, state, values if residuals is None else jnp.column_stack([values, residuals])
        )

    def result(self, state: SolverState) -> Result:
        """The result so far. It also takes the states of several runs, as `jax.vmap` returns them."""
        if jnp.ndim(getattr(state, "wanted", 0)):
            return jax.vmap(self.result)(state)
        result = _result(self._rounds, self._checked(state))
        return in_user_form(dataclasses.replace(result, algorithm=self._rounds.plan.name), self._description)

    def _checked(self, state: SolverState) -> SolverState:
        if not isinstance(state, SolverState):
            raise TypeError(f"expected a state that init or tell returned, got {type(state).__name__}")
        if jnp.ndim(state.wanted):
            raise ValueError(f"the state holds runs of shape {state.wanted.shape}: call this under jax.vmap")
        found = len(state.run.search.x), len(state.run.memories)
        if found != (self._description.dim, len(self._rounds.plan.stages)):
            raise ValueError("the state is from a solver with another algorithm or number of variables")
        return state

    def __repr__(self) -> str:
        return (
            f"Solver({self._rounds.plan.name!r}, dim={self._description.dim}, batch_size={self.batch_size})"
        )


def _as_array(name: str, given: object) -> Array:
    try:
        values = unmasked(name, as_numpy(in_row_order(name, given)))
        if not holds_jax_arrays(values):
            values = np.asarray(values)
            values = values.astype(float) if values.dtype.kind in "iu" else values  # Or JAX would wrap them.
        return jnp.asarray(values)
    except TypeError:
        kind = type(given).__name__
        raise TypeError(f"{name} must be an array with a row for each point, got {kind}") from None


def solver(
    algorithm: str | Algorithm = "auto",
    lower: PyTree = None,
    upper: PyTree = None,
    dim: int | None = None,
    *,
    bounds: PyTree = None,
    x0: PyTree = None,
    max_evals: float | None = None,
    count: str = "all",
    maximize: bool = False,
    target: float | None = None,
    dtype: DTypeLike | None = None,
    batch_size: int | None = None,
    spread: PyTree = None,
    integrality: PyTree = None,
    log_scale: PyTree = None,
    constraints: object = (),
    noisy: bool | str = False,
    constraint_tol: ArrayLike | None = None,
    refine: None = None,
    patience: float | None = None,
    tol: float | None = None,
    residuals: int = False,
) -> Solver:
    """A search as pure functions of fixed shapes, for your own `jit`, `scan`, `vmap` and sharding.

    The arguments are those of `minimize`. The bounds, `x0`, `spread`, `max_evals`, `target`, `patience` and
    `tol` may be traced, and then go unchecked. `batch_size` defaults to the width of the method's own
    batches. `residuals` is their number. `refine` is refused.

    Examples:
        >>> solver = jaxcc.solver("decc", lower=-5, upper=5, dim=10, max_evals=1000)
        >>> def one_round(state, _):
        ...     points, state = solver.ask(state)
        ...     return solver.tell(state, jnp.sum(points**2, axis=1)), None
        >>> state, _ = jax.lax.scan(one_round, solver.init(jax.random.key(0)), length=20)
        >>> bool(state.done), int(solver.result(state).nfev)
        (True, 1000)
    """
    given = Keywords(
        x0=x0,
        integrality=integrality,
        log_scale=log_scale,
        spread=spread,
        constraints=constraints,
        noisy=noisy,
        constraint_tol=constraint_tol,
        residuals=residuals,
    )
    description = description_for_jax(Box(lower=lower, upper=upper, dim=dim, bounds=bounds), dtype, given)
    check_counted(description.traits.residuals, "a solver")
    goal = Goal(
        max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
    )
    plan, setup = prepare(as_algorithm(algorithm), description, goal, batch_size)
    if refine is not None or plan.needs_gradients:
        raise ValueError("refine needs gradients, and a solver is told only values: use minimize or run")
    if plan.drifts and batch_size is None:  # Every row of a round is evaluated, so all should be of use.
        plan, setup = prepare(as_algorithm(algorithm), description, goal, workers=plan.shape.rows)
    shape = plan.shape
    check_size(shape.dim, max(shape.members, shape.batch_size or 0), description.dtype, shape.is_lean)
    rows = shape.batch_size or (shape.rows if plan.drifts else shape.members)
    return Solver(Rounds(plan, rows), description, setup)
