"""What a run returns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, diagnostics_of
from jaxcc.cycle.state import State

BUDGET_SPENT, TARGET_REACHED, TARGET_MISSED, NO_NUMBER, STOPPED, RUNNING = range(6)
_MESSAGES = (
    "The budget of evaluations is spent.",
    "The target is reached.",
    "The budget of evaluations is spent, and the target is not reached.",
    "The objective returned no finite value: every point gave NaN or an infinity.",
    "The callback stopped the run.",
    "The run has not finished.",
)


class History(NamedTuple):
    """Convergence: 20 early marks, then one for each percent of the budget.

    Attributes:
        evals: The marks, counted as the budget is.
        best: The best value after the last whole batch within each mark.
    """

    evals: Any
    best: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run. With several runs, each array has a leading run axis. It is a pytree.

    Attributes:
        x: The best point, in the form of `x0`.
        fun: Its value.
        nfev: The number of points evaluated, however the budget was counted.
        njev: The number of gradients taken, which only `refine` does.
        nit: The number of cycles completed.
        status: Why it stopped: 0, budget spent; 1, target reached; 2, budget spent short of the target;
            3, no finite value seen; 4, stopped by the callback; 5, still running.
        history: `history.evals` and `history.best`.
        diagnostics: `sizes` and `size_evals`, the points evaluated at each group size; with weighting,
            `weighting_attempts` and `weighting_successes`.
        algorithm: The name of the algorithm that ran.
    """

    x: Any
    fun: Any
    nfev: Any
    njev: Any
    nit: Any
    status: Any
    history: History
    diagnostics: dict[str, Any]
    algorithm: str = dataclasses.field(metadata={"static": True})

    @property
    def success(self) -> Any:
        """Whether the run reached its target or, having none, ended its budget with a finite value."""
        return self.status <= TARGET_REACHED

    @property
    def message(self) -> Any:
        """`status` in words: a string, or a list with one for each run."""
        return np.array(_MESSAGES)[np.asarray(self.status)].tolist()

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence curve (the median and quartiles of several runs), and return the axes.

        Example:
            >>> result = jaxcc.minimize(jaxcc.suites.cec2008(1, dim=10), algorithm="decc", max_evals=1000)
            >>> result.plot().get_xlabel()
            'evaluations'
        """
        from jaxcc.results.plots import draw_convergence, new_axes

        return draw_convergence(ax or new_axes(), {self.algorithm: self.history})

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | jax.Array) or isinstance(
            self.fun, jax.core.Tracer
        ):
            return f"Result(algorithm={self.algorithm!r}, fun={self.fun!r})"
        fun, messages = np.asarray(self.fun, float), np.unique(self.message)
        fields = {"algorithm": self.algorithm, "message": " / ".join(messages)}
        if fun.ndim:
            fields["success"] = f"{np.sum(self.success)} of {fun.size} runs"
            fields["fun"] = f"least {fun.min():.6g}, median {np.median(fun):.6g}, greatest {fun.max():.6g}"
        else:
            fields |= {"success": str(self.success), "fun": f"{fun:.6g}"}
        for name in ("nfev", "njev", "nit") if np.any(self.njev) else ("nfev", "nit"):
            least, greatest = np.min(getattr(self, name)), np.max(getattr(self, name))
            fields[name] = f"{least:,}" if least == greatest else f"{least:,} to {greatest:,}"
        with np.printoptions(threshold=8, edgeitems=2, precision=5):
            fields["x"] = str(self.x).replace("\n", "\n" + " " * 11)
        return "\n".join(f"{name:>9}: {text}" for name, text in fields.items())


@functools.partial(jax.jit, static_argnums=0)
def _summarise(algorithm: Algorithm, state: State) -> Result:
    ledger = state.ledger
    status = jnp.select(
        [ledger.best <= ledger.target, ~state.done, ledger.best == jnp.inf, jnp.isnan(ledger.target)],
        [TARGET_REACHED, RUNNING, NO_NUMBER, BUDGET_SPENT],
        TARGET_MISSED,
    )
    history = History(jnp.minimum(ledger.marks, ledger.spent), ledger.sign * ledger.history)
    diagnostics = diagnostics_of(algorithm, state)
    return Result(state.x, state.fun, state.nfev, ledger.njev, state.nit, status, history, diagnostics, "")


def result_of(algorithm: Algorithm, state: State) -> Result:
    # The name is set outside jit, for algorithms that differ only in name share a compilation.
    return dataclasses.replace(_summarise(algorithm, state), algorithm=algorithm.name)


def only_run(results: Result) -> Result:
    """Drop the run axis, giving plain numbers as SciPy does."""
    result = jax.tree.map(lambda leaf: leaf[0], results)
    counts = {name: int(getattr(result, name)) for name in ("nfev", "njev", "nit", "status")}
    return dataclasses.replace(result, **counts)
