"""The one place where evaluations are tallied, NaN is ranked and the best point is kept."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.patience import Patience
from jaxcc.cycle.ranking import PointAt
from jaxcc.cycle.repeats import Repeats
from jaxcc.cycle.setup import Setup
from jaxcc.parts.basics import counter, select
from jaxcc.parts.batches import Batch
from jaxcc.parts.state import Budget, Search
from jaxcc.problem.arrays import Count, Flag
from jaxcc.problem.reductions import lowest

EARLY_MARKS = 20  # Spaced by ratio below 1% of the budget. One mark for each percent follows.
MARKS = EARLY_MARKS + 100  # All the counts of evaluations at which the history is kept.
_BUDGET_TO_RESERVE = 30  # Under noise, one part in so many is kept for the last re-evaluation.


class Progress(NamedTuple):
    seed: Array  # Two random words, from which every key of the run is derived.
    batches: Array  # So far. It numbers their keys.
    nfev: Array
    njev: Array
    spent: Array  # What the budget has been charged.
    budget: Array
    trials_only: Array  # Whether it is charged only for trials.
    sign: Array  # -1 to maximise. Everything below is in the minimised sign.
    target: Array  # NaN for none.
    exhausted: Array  # Whether the next batch did not fit.
    best: Array
    # The best point of earlier stages: a restart may have taken the context vector away from it.
    kept_x: Array
    kept_value: Array
    marks: Array  # The counts of evaluations at which the history is kept.
    history: Array  # The best value after the last batch that ended within each mark.
    # Only under noise: the budget kept for the last re-evaluation, and the stage that this cut short, or -1.
    reserve: Array | None = None
    cut_stage: Array | None = None
    patience: Patience | None = None
    repeats: Repeats | None = None  # Only for a Python objective of whole numbers. `spent` includes them.

    @property
    def is_out_of_patience(self) -> Flag:
        if self.patience is None:
            return False
        is_out = self.nfev - self.patience.nfev >= self.patience.evals
        # Under noise, only a re-evaluation gives an answer, and the run waits for one.
        return is_out if self.reserve is None else is_out & (self.patience.value < jnp.inf)

    @property
    def ends_early(self) -> Array:
        ends = self.best <= self.target
        if self.patience is not None:
            ends |= self.is_out_of_patience
        return ends if self.repeats is None else ends | self.repeats.ends_run

    @property
    def is_blocked(self) -> Array:
        """Whether no batch may run."""
        return self.exhausted | self.ends_early

    @property
    def done(self) -> Array:
        is_spent = self.exhausted if self.reserve is None else self.exhausted & (self.reserve == 0)
        return is_spent | self.ends_early

    @property
    def usable(self) -> Array:
        """The most that `spent` may reach."""
        if self.repeats is not None:
            return self.budget + self.repeats.refunded
        return self.budget if self.reserve is None else self.budget - self.reserve

    @property
    def charged(self) -> Array:
        """How much of the budget is gone."""
        return self.spent if self.repeats is None else self.spent - self.repeats.refunded


def budget_of(progress: Progress) -> Budget:
    """As the stages see it."""
    return Budget(
        spent=progress.spent, total=progress.usable, trials_only=progress.trials_only, seed=progress.seed
    )


def with_reserve(progress: Progress, least: int) -> Progress:
    reserve = jnp.maximum(progress.budget // _BUDGET_TO_RESERVE, least)
    # A budget that was raised by very little has no room for another re-evaluation.
    return progress._replace(reserve=jnp.where(progress.budget - progress.spent >= least, reserve, 0))


def history_marks(budget: Array, first_size: int) -> Array:
    percent = jnp.arange(1, 101)
    regular = budget // 100 * percent + budget % 100 * percent // 100
    ratios = np.geomspace(0.01, 1, EARLY_MARKS, endpoint=False, dtype=np.float32)
    early = (ratios * regular[0].astype(jnp.float32)).astype(int)
    return jnp.maximum(jnp.concatenate([early, regular]), jnp.minimum(first_size, budget))


def first_progress(seed: Array, search: Search, setup: Setup, first_size: int) -> Progress:
    marks = history_marks(setup.budget, first_size)
    return Progress(
        seed=seed,
        batches=jnp.uint32(0),
        nfev=counter(),
        njev=counter(),
        spent=counter(),
        budget=setup.budget,
        trials_only=setup.trials_only,
        sign=setup.sign,
        target=setup.sign * setup.target,
        exhausted=jnp.array(False),
        best=search.value,
        kept_x=search.x,
        kept_value=search.value,
        marks=marks,
        history=jnp.full(marks.shape, search.value),
        patience=setup.patience,
        repeats=setup.repeats,
    )


def with_budget(progress: Progress, budget: Array, first_size: int) -> Progress:
    """Carry on under a larger budget. A new mark that has passed falls back to the old mark before it."""
    marks = history_marks(budget, first_size)
    earlier = jnp.maximum(jnp.searchsorted(progress.marks, marks, side="right") - 1, 0)
    has_passed = marks < progress.charged
    return progress._replace(
        budget=jnp.array(budget),  # A copy, since drivers donate a state's buffers.
        exhausted=jnp.array(False),
        marks=jnp.where(has_passed, progress.marks[earlier], marks),
        history=jnp.where(has_passed, progress.history[earlier], progress.best),
    )


def has_room(progress: Progress, evals: Count) -> Array:
    return evals <= progress.usable - progress.spent


def admit(progress: Progress, batch: Batch, points: Count, wanted: Array) -> tuple[Progress, Array]:
    """Whether a batch that is wanted may run. The first one that does not fit ends the run."""
    wanted &= ~progress.is_blocked
    fits = has_room(progress, points)
    if batch.kind == "rescore":
        fits |= progress.trials_only
    return progress._replace(exhausted=progress.exhausted | (wanted & ~fits)), wanted & fits


def ranked(progress: Progress, returned: Array) -> Array:
    """The objective's values as the parts see them: lower is better, and NaN is +inf."""
    return jnp.where(jnp.isnan(returned), jnp.inf, progress.sign * returned)


def record(
    progress: Progress, search: Search, point: PointAt, values: Array, evaluated: Array, is_trial: bool
) -> tuple[Progress, Search]:
    """Count `evaluated` points, and let a strictly better one become the context vector."""
    least, winner = lowest(values)
    improves = (evaluated > 0) & (least < search.value)
    x, value = select(improves, (point(winner), least), (search.x, search.value))
    return counted(progress, value, evaluated, is_trial), search._replace(x=x, value=value)


def record_apart(progress: Progress, x: Array, value: Array, evaluated: Array, is_trial: bool) -> Progress:
    """Count points whose best is `x`. Keep that if it is the best of all, but not as the context vector."""
    improves = (evaluated > 0) & (value < progress.best)
    x, value = select(improves, (x, value), (progress.kept_x, progress.kept_value))
    return counted(progress._replace(kept_x=x, kept_value=value), value, evaluated, is_trial)


def counted(progress: Progress, value: Array, evaluated: Array, is_trial: bool) -> Progress:
    """After a batch of `evaluated` points, which left this value as the least."""
    cost = evaluated if is_trial else jnp.where(progress.trials_only, 0, evaluated)
    nfev, repeats = progress.nfev + evaluated, progress.repeats
    if repeats is not None:
        nfev -= repeats.in_batch
        repeats = repeats.after_batch(evaluated, cost)
    progress = progress._replace(
        batches=progress.batches + (evaluated > 0).astype(jnp.uint32),
        nfev=nfev,
        spent=progress.spent + cost,
        repeats=repeats,
    )
    return with_best(progress, jnp.minimum(progress.best, value))


def with_best(progress: Progress, best: Array) -> Progress:
    history = jnp.where(progress.marks >= progress.charged, best, progress.history)
    return progress._replace(best=best, history=history)


def with_minima(progress: Progress, charged: Array, minima: Array) -> Progress:
    """`with_best` for many batches: each left this much of the budget charged, and had this least value."""
    within = jnp.where(progress.marks[:, None] >= charged, minima, jnp.inf).min(axis=1)
    best = jnp.minimum(progress.best, minima.min())
    return progress._replace(best=best, history=jnp.minimum(progress.history, within))


def keep_best(progress: Progress, search: Search) -> Progress:
    """Keep the context vector if it is the best so far, before a stage may put a worse one in its place."""
    kept = progress._replace(kept_x=search.x, kept_value=search.value)
    return select(search.value < progress.kept_value, kept, progress)
