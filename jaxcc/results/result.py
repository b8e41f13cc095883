"""What a run returns."""

import dataclasses
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.kept import START_MAPS, kept_jit
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.ranking import MOST_FAILURES
from jaxcc.cycle.state import State, answer, best_point
from jaxcc.parts.stage import Report
from jaxcc.parts.state import Candidate
from jaxcc.problem.arrays import PyTree, is_traced
from jaxcc.problem.description import Description
from jaxcc.problem.packing import in_form
from jaxcc.problem.scales import Scales, skips_whole_numbers
from jaxcc.results.evaluations import Evaluations, with_form
from jaxcc.results.status import (
    ALL_SEEN,
    BUDGET_SPENT,
    FAILING,
    INFEASIBLE,
    INFINITE,
    NO_GAIN,
    NO_NUMBER,
    ONLY_REPEATS,
    ONLY_SUM,
    RUNNING,
    TARGET_MISSED,
    TARGET_REACHED,
    TOO_COARSE,
    UNBOUNDED,
    message_of,
)
from jaxcc.results.summary import quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAR = 1e15  # In spreads from x0.


class History(NamedTuple):
    """Convergence: 20 early marks, then one for each percent of the budget.

    Attributes:
        evals: The marks, counted as the budget is.
        best: The best value after the last whole batch within each mark.
    """

    evals: Any
    best: Any


class Failures(NamedTuple):
    """The points that `on_error="skip"` let lose. They count in `nfev`.

    Attributes:
        raised: Those at which the objective or a constraint raised an error.
        died: Those whose worker process died.
        timed_out: Those that took longer than `eval_timeout`.
    """

    raised: Any = 0
    died: Any = 0
    timed_out: Any = 0

    def __str__(self) -> str:
        counts = ((name.replace("_", " "), np.sum(count)) for name, count in self._asdict().items())
        return ", ".join(f"{count:,} {name}" for name, count in counts if count)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run. With several runs, each array has a leading run axis. It is a pytree.

    Attributes:
        x: The best point, in the form of `x0`.
        fun: Its value.
        nfev: The number of points evaluated, however the budget was counted.
        njev: How many of those came with a gradient, from `jac` or for `refine`.
        nit: The number of cycles completed.
        status: Why it stopped: 0, budget spent; 1, target reached; 2, budget spent short of the target;
            3, no finite value seen; 4, stopped by the callback; 5, still running; 6, interrupted;
            7, time limit reached; 8, no feasible point found; 9, most evaluations at `x` failed;
            10, no gain within `patience`; 11, every point evaluated; 12, no new point proposed;
            13, `fun` is infinitely good; 14, the problem seems unbounded; 15, the callback changed the
            problem; 16, the dtype skips whole numbers near `x`.
        history: `history.evals` and `history.best`.
        diagnostics: For the portfolio, the points that each method evaluated, and `overhead` for the
            rest of `nfev`. `sizes` and `size_evals`, the points evaluated at each group size; with
            weighting, `weighting_attempts` and `weighting_successes`. Where points with whole numbers are
            looked up, `repeats` counts those: the other counts include them, and `nfev` does not.
            `jac_refused` says whether `jac` was found to be wrong. In a fit, `jacobian_evals` is what a
            Jacobian now costs, and `only_sum` says whether it was too large to form.
        algorithm: The name of the algorithm that ran.
        maxcv: The largest amount by which `x` breaks a constraint.
        stderr: With `noisy=True`, `fun` is a mean of fresh values at `x`, and this is its standard error.
            NaN if that is unknown: after too few batches that shared their noise, or while the default's
            run is unfinished. Then `x` is its mean, and `fun` is one value from just before its last move.
        feasible: Whether `x` meets every constraint, within its tolerance.
        failure_rate: With `noisy=True`, the share of those fresh values that were not finite. `fun` is the
            mean of the others, and `message` says so.
        failures: `failures.raised`, `failures.died` and `failures.timed_out`.
        traceback: That of the first failure, from the first run that had one. Otherwise empty.
        evaluations: With `keep_evaluations=True`, every point as `evaluations.x`, with `evaluations.fun` and
            any `evaluations.constraints` and `evaluations.residuals`. Otherwise None.
        residuals: In a fit, those at `x`, flat and in the order of their leaves. Under noise they are one
            draw. They are NaN for a point from `evaluated` that came without them. Otherwise None.
    """

    x: PyTree
    fun: Any
    nfev: Any
    njev: Any
    nit: Any
    status: Any
    history: History
    diagnostics: dict[str, Any]
    algorithm: str = dataclasses.field(metadata={"static": True})
    maxcv: Any = 0.0
    stderr: Any = 0.0
    _counts_trials: Any = False
    feasible: Any = True
    failure_rate: Any = 0.0
    failures: Failures = dataclasses.field(default_factory=Failures)
    traceback: str = dataclasses.field(default="", metadata={"static": True})
    _has_target: Any = False
    evaluations: Evaluations | None = None
    residuals: Any = None
    _pattern: Any = None  # With a row of words for each variable, and a bit for each residual.

    @property
    def success(self) -> Any:
        """Whether the run reached its target or, having none, came to its end with a finite value."""
        ends_early = (self.status >= NO_GAIN) & (self.status <= ONLY_REPEATS)
        return (self.status <= TARGET_REACHED) | (ends_early > self._has_target)

    @property
    def message(self) -> Any:
        """`status` in words: a string, or a list with one for each run."""
        in_words = np.vectorize(message_of, otypes=[object])
        figures = self.status, self.failure_rate, self.diagnostics.get("only_sum", False)
        return in_words(*map(np.asarray, figures)).tolist()

    @property
    def pattern(self) -> np.ndarray | None:
        """In a fit by the default, which variables each residual may read: a mask, with a row for each."""
        if self._pattern is None:
            return None
        words = np.ascontiguousarray(self._pattern, "<u4").view(np.uint8)
        bits = np.unpackbits(words, axis=-1, count=self.residuals.shape[-1], bitorder="little")
        return bits.view(bool).swapaxes(-1, -2)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the convergence curve (the median and quartiles of several runs), and return the axes.

        Examples:
            >>> result = jaxcc.minimize(jaxcc.suites.cec2008(1, dim=10), algorithm="decc", max_evals=1000)
            >>> result.plot().get_xlabel()
            'evaluations'
        """
        from jaxcc.results.plots import draw_convergence, new_axes

        unit = "trials" if np.any(self._counts_trials) else "evaluations"
        return draw_convergence(ax or new_axes(), {self.algorithm: self.history}, unit=unit)

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | jax.Array) or is_traced(self.fun):
            return f"Result(algorithm={self.algorithm!r}, fun={self.fun!r})"
        fun, messages = np.asarray(self.fun, float), np.unique(self.message)
        fields = {"algorithm": self.algorithm, "message": " / ".join(messages)}
        if fun.ndim:
            fields["success"] = f"{np.sum(self.success)} of {fun.size} runs"
            median = quantiles(fun, 0.5)
            fields["fun"] = f"least {fun.min():.6g}, median {median:.6g}, greatest {fun.max():.6g}"
        else:
            fields |= {"success": str(self.success), "fun": f"{fun:.6g}"}
        for name in ("stderr", "maxcv"):
            if np.any(getattr(self, name)):
                greatest = np.max(getattr(self, name))
                fields[name] = f"up to {greatest:.3g}" if fun.ndim else f"{greatest:.3g}"
        for name in ("nfev", "njev", "nit") if np.any(self.njev) else ("nfev", "nit"):
            least, greatest = np.min(getattr(self, name)), np.max(getattr(self, name))
            fields[name] = f"{least:,}" if least == greatest else f"{least:,} to {greatest:,}"
        if np.any(self.failures):
            fields["failures"] = str(self.failures)
        with np.printoptions(threshold=8, edgeitems=2, precision=5):
            fields["x"] = str(self.x).replace("\n", "\n" + " " * 11)
        return "\n".join(f"{name:>9}: {text}" for name, text in fields.items())


def _has_run_off(scales: Scales | None, x: Any, xp: ModuleType) -> Any:
    if scales is None or scales.spread is None:
        return False
    is_open = xp.isinf(xp.where(x > scales.x0, scales.upper, scales.lower))
    return (is_open & (abs(x - scales.x0) / _FAR > scales.spread)).any(axis=-1)


def _is_too_coarse(scales: Scales | None, x: Any, xp: ModuleType) -> Any:
    return scales is not None and xp.any(skips_whole_numbers(scales, x, x.dtype, xp))


def _diagnostics(plan: Plan, state: State) -> Report:
    pairs = zip(plan.stages, state.memories, strict=True)
    found = {name: value for stage, own in pairs for name, value in stage.report(state.search, own).items()}
    repeats, turns = state.progress.repeats, state.search.turns
    if repeats is not None:
        found["repeats"] = repeats.total
    if turns is not None:
        found["overhead"] = state.nfev + found.get("repeats", 0) - turns.evals.sum()
    return found


def _copied(plan: Plan, xp: ModuleType, state: State) -> tuple[State, Report]:
    """All but the large arrays, with the diagnostics. Copies, since a run goes on in the same buffers."""
    dropped: Any = None
    search = state.search._replace(
        population=dropped, groups=dropped, links=dropped, lower=dropped, upper=dropped, scales=None
    )
    small, diagnostics = jax.tree.map(
        xp.array, (state._replace(search=search, memories=()), _diagnostics(plan, state))
    )
    scales = jax.tree.map(xp.asarray, state.search.scales)
    return small._replace(search=small.search._replace(scales=scales)), diagnostics


def _found(state: State, xp: ModuleType) -> Candidate:
    """The answer, in the user's units."""
    x = best_point(state, xp)
    if state.search.ranking is not None:
        return answer(state, xp)._replace(x=x)
    best = state.progress.best
    zero = xp.zeros_like(best)
    return Candidate(x=x, value=best, violation=zero, is_feasible=zero == 0, stderr=zero, failure_rate=zero)


def _residuals(state: State, xp: ModuleType) -> Any:
    """A strategy's mean may stand in for the answer, and has none."""
    search = state.search
    if search.residuals is None or search.ranking is None:
        return search.residuals
    return xp.where((answer(state, xp).x == search.ranking.answer.x).all(), search.residuals, xp.nan)


def _status(state: State, found: Candidate, xp: ModuleType) -> jax.Array:
    progress, x = state.progress, found.x
    causes = {  # The first that holds is given.
        INFINITE: progress.done & (progress.best == -np.inf),
        TARGET_REACHED: progress.best <= progress.target,
        RUNNING: ~progress.done,
        NO_NUMBER: found.value == np.inf,
        INFEASIBLE: ~found.is_feasible,
        FAILING: found.failure_rate > MOST_FAILURES,
        UNBOUNDED: (found.value < 0) & _has_run_off(state.search.scales, x, xp),
        TOO_COARSE: _is_too_coarse(state.search.scales, x, xp),
        ALL_SEEN: progress.repeats is not None and progress.repeats.has_seen_all,
        ONLY_REPEATS: progress.repeats is not None and progress.repeats.ends_run,
        NO_GAIN: progress.is_out_of_patience,
        BUDGET_SPENT: xp.isnan(progress.target),
    }
    return xp.select(list(causes.values()), list(causes), TARGET_MISSED).astype(progress.nfev.dtype)


def _summarise(plan: Plan, xp: ModuleType, state: State) -> Result:
    state, diagnostics = _copied(plan, xp, state)
    progress, found = state.progress, _found(state, xp)
    none, pattern = xp.zeros_like(progress.nfev), diagnostics.pop("pattern", None)
    return Result(
        x=found.x,
        fun=progress.sign * found.value,
        nfev=progress.nfev,
        njev=progress.njev,
        nit=state.cycles,
        status=_status(state, found, xp),
        history=History(xp.minimum(progress.marks, progress.charged), progress.sign * progress.history),
        diagnostics=diagnostics,
        algorithm="",
        maxcv=found.violation,
        stderr=found.stderr,
        feasible=found.is_feasible,
        failure_rate=found.failure_rate,
        failures=Failures(raised=none, died=none, timed_out=none),
        _counts_trials=progress.trials_only,
        _has_target=~xp.isnan(progress.target),
        residuals=_residuals(state, xp),
        _pattern=pattern,
    )


def result_of(plan: Plan, state: State, xp: ModuleType = jnp) -> Result:
    """With NumPy as `xp`, it is made on the host, and nothing is compiled."""
    with Mode.unchecked().entered():
        if xp is jnp:
            summary = kept_jit(_summarise, plan, jnp, maps=START_MAPS)(state)
        else:
            summary = _summarise(plan, np, state)
    # The name is set outside jit, for algorithms that differ only in name share a compilation.
    return dataclasses.replace(summary, algorithm=plan.name)


def with_status(results: Result, status: int) -> Result:
    """The results, with this status for the runs that have not finished."""
    return dataclasses.replace(results, status=np.where(results.status == RUNNING, status, results.status))


def warn_of_failures(failures: Failures, where: str) -> None:
    if np.any(failures):
        message = f"points failed, and were skipped: {failures}. {where}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def warn_of_sum(diagnostics: dict[str, Any]) -> None:
    if np.any(diagnostics.get("only_sum", False)):
        warnings.warn(ONLY_SUM, RuntimeWarning, stacklevel=3)


def in_user_form(result: Result, description: Description) -> Result:
    packing = description.packing
    return dataclasses.replace(
        result, x=in_form(packing, result.x), evaluations=with_form(result.evaluations, packing)
    )


def budget_spent(results: Result) -> int:
    """By all the runs."""
    return int(np.where(results._counts_trials, results.history.evals[:, -1], results.nfev).sum())


def only_run(results: Result) -> Result:
    """Drop the run axis, giving plain numbers as SciPy does."""
    result = jax.tree.map(lambda leaf: leaf[0], results)
    counts = {name: int(getattr(result, name)) for name in ("nfev", "njev", "nit", "status")}
    failures = Failures._make(map(int, result.failures))
    return dataclasses.replace(result, **counts, failures=failures, _has_target=bool(result._has_target))
