"""The constants of the hops."""

import dataclasses

from jaxcc.parts.settings import Settings


@dataclasses.dataclass(frozen=True)
class HopSettings(Settings):
    # When a descent is given up.
    outlook: float = 12  # The iterations at its present pace in which it must be able to catch up.
    pace_memory: float = 0.5  # After a slow iteration, its pace is still this share of the last.
    last_gain: float = 3e-3  # In usual gaps between minima. A gain below it is of the last digits.
    idle_iterations: int = 16  # With no lower value. SQP may circle.

    # Which minimum is kept.
    rise: float = 0.15  # The temperature of Metropolis's rule, in usual gaps between minima.
    least_find: float = 0.01  # In widths of the box. A find lies at least so far from the base.
    # After a hop for each variable with no lower base, and at least so many, it is shaken across the box.
    fewest_to_restart: int = 50

    # The kinds. Each is owed evaluations in proportion to its finds.
    memory: float = 0.8  # Of earlier finds at a new one, and of the usual gap.
    candidates: float = 8.0  # Of a jump, for each variable.
    jump: float = 0.35  # In widths of the box.
    shake: float = 0.04  # The first. It doubles after a descent that falls back to the base,
    narrowing: float = 0.85  # and otherwise shrinks so.
    switched: float = 4  # Whole variables that are drawn anew, on average.
    # With `jac` a descent is so much cheaper that a jump gets this many times fewer candidates, and hops get
    # this many times the horizon. The outlook grows by the root of it.
    cheaper_with_jac: float = 10

    # Polishing.
    hops_to_polish: int = 25  # With no find.
    iterations_to_polish: int = 50  # That are kept for the end, up to an eighth of the budget.

    # What the portfolio is told. See `Method` and `Needs`.
    descents: int = 6  # That the budget must have room for. One takes about a gradient for each variable.
    horizon: float = 3000  # Evaluations a variable.
    prior: float = 0.5
