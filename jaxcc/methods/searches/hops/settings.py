"""The constants of the hops."""

import dataclasses

from jaxcc.methods.searches.hops.annealing import WalkSettings
from jaxcc.methods.searches.hops.moves import MoveSettings
from jaxcc.parts.settings import Settings


@dataclasses.dataclass(frozen=True)
class CourseSettings(Settings):
    """When a descent is given up."""

    outlook: float = 12  # The iterations at its present pace in which it must be able to catch up.
    outlook_with_jac: float = 40  # Likewise, where a descent is cheap.
    last_gain: float = 3e-3  # In usual gaps between minima. A gain below it is of the last digits.
    near_best: float = 10  # In such gains. A slow descent ends only if the run has a point so nearly as good.
    pace_memory: float = 0.7  # After a slow iteration, its pace is at most this share of the last,
    pace_over_change: float = 10  # and at most this many times the iteration's gain
    least_pace_memory: float = 0.2  # plus this share of the last.
    fewest_iterations: int = 3  # It is not judged until it has had more.
    circling: float = 1.5  # It circles after this many times the iterations that led to its lowest value,
    idle_iterations: int = 8  # and so many more.
    idle_in_polish: int = 24  # Likewise, for a polish.


@dataclasses.dataclass(frozen=True)
class HopSettings(Settings):
    course: CourseSettings = dataclasses.field(default_factory=CourseSettings)
    moves: MoveSettings = dataclasses.field(default_factory=MoveSettings)
    walk: WalkSettings = dataclasses.field(default_factory=WalkSettings)

    # Which minimum is kept.
    rise: float = 0.1  # The temperature of Metropolis's rule, in usual gaps between minima.
    stale_hops: float = 15  # It doubles after so many hops that leave the base where it is.
    gap_growth: float = 1.25  # Of the usual gap, after a larger one.
    gap_shrinking: float = 0.8  # After a smaller one.
    least_find: float = 0.01  # In widths of the box. A find lies at least so far from the base.
    digits: float = 0.6  # A gain must show in this share of a value's digits.
    # After a hop for each variable with no lower base, or two with `jac`, the base is shaken across the box.
    fewest_to_restart: int = 50

    # Which kind comes next.
    annealing_prior: float = 0.2  # Each kind is owed evaluations in proportion to its prior, and its finds.
    # On equalities, a single far move seldom suits both the variables that it changes.
    annealing_prior_on_equalities: float = 3
    jump_prior: float = 1
    shake_prior: float = 0.5
    switch_prior: float = 1  # Where there are whole variables.
    memory: float = 0.8  # Of earlier finds, at a new one.

    # Jumps, shakes and switches.
    candidates: float = 8.0  # Of a jump, for each variable.
    candidates_with_jac: float = 0.7  # Likewise, where a descent is cheap.
    least_reach: float = 2  # Of a jump, in far moves.
    reach_range: float = 3  # How much longer it may be.
    first_shake: float = 0.04  # In widths of the box.
    least_shake: float = 1e-4
    most_shake: float = 0.5
    same_minimum: float = 1.2  # In shakes. A descent that ends so near the base has fallen back.
    widening: float = 2  # Of a shake that falls back.
    narrowing: float = 0.85  # Of one that does not.
    switched: float = 4  # Whole variables that are drawn anew, on average.

    # Annealing.
    first_annealing: int = 40  # Evaluations a variable. None is shorter than half of that.
    first_annealing_rounds: int = 20  # The fewest batches in the first.
    annealing_growth: float = 2  # Of each over the last.
    success: float = 6  # One that gains with no descent is so many finds, and the next is so much longer.
    tight_budget: float = 1200  # Evaluations a variable, which have room for few descents.
    annealing_room: float = 0.9  # The share of the room left that an annealing may still take.
    cooled: float = 0.5  # The heat below which it remembers its best point.
    laps: int = 5  # It replaces each member so many times, with a point that its moves may recall.

    # Auditions.
    first_audition: int = 32  # The iteration of a polish at which jumps are first tried,
    audition_period: int = 64  # and the iterations until they are tried again.
    audition_candidates: int = 3  # For each variable.
    audition_gain: float = 2  # The iterations' worth that a jump must gain to win.

    # Polishing.
    hops_to_polish: int = 25  # With no find.
    iterations_to_polish: int = 50  # That are kept for the end,
    budget_to_polish: int = 8  # up to the budget over this.

    # What the portfolio is told.
    descents: int = 6  # That the budget must have room for. One takes about a gradient for each variable.
    least_size: int = 80  # The next three are evaluations for each of at least so many variables,
    added_size: int = 50  # and for so many more.
    horizon: float = 300  # See `Needs`.
    horizon_with_jac: float = 3000
    leading_share: float = 1
    prior: float = 0.5
