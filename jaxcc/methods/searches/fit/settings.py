"""The constants of the Gauss-Newton descent."""

import dataclasses

from jaxcc.methods.searches.fit.pattern import PatternSettings
from jaxcc.parts.settings import Settings


@dataclasses.dataclass(frozen=True)
class FitSettings(Settings):
    pattern: PatternSettings = dataclasses.field(default_factory=PatternSettings)

    # What is formed.
    most_entries: int = 2**22  # Of a Jacobian,
    entries_a_line: int = 32  # or so many for each residual and variable, if that is more.
    most_pairs: int = 2**30  # Of a residual and a variable. A pattern has a bit for each.
    shrinking: float = (
        0.9  # Of a pattern that is too large, by a grouping. If it shrinks less, it is given up.
    )

    # Probes. Powers are of the dtype's precision.
    least_size: float = 0.01  # In widths of the box, that a variable is taken to have for a difference.
    least_size_to_learn: float = 0.1  # Likewise, while the pattern is learned.
    learning_power: float = 1 / 4  # The length of those probes, in sizes.
    offset_power: float = 1 / 6  # How far aside they start, since a variable at 0 may hide another.
    test_power: float = 1 / 5  # The share of a change that the Jacobian may fail to predict.
    wide_period: int = 2  # Evaluations a variable, after which the wide residuals are measured too.

    # The trust region.
    first_radius: float = 0.5  # In widths of the box.
    scaling: float = 0.5  # A variable's unit falls with this power of its column's norm,
    least_norm: float = 1e-6  # which is taken to be at least this share of the usual one.
    good: float = 0.75  # A step that gains this share of what the model promised
    growth: float = 2  # makes the radius so many times its length.
    poor: float = 0.25  # One that gains less than this share
    cut: float = 0.5  # makes it so many times its length,
    secant_cut: float = 0.7  # or so many if it was taken on secant updates,
    deep_cut: float = 0.2  # or so many if it lost more than was promised.
    most_bends: int = 3  # Corrections of a failed step, for the curvature that it showed.
    longest_bend: float = 0.75  # Of a correction, over the step.

    # Secant steps, for each round that a Jacobian takes.
    poor_steps: float = 0.25  # So many, and one more, call for a new Jacobian.
    most_steps: float = 2  # And so do so many of any kind.

    # A hop ends where its residuals' norm is above the best one's by less than this share of their terms.
    same_minimum: float = 1e-8

    # What the portfolio is told.
    opening_jacobians: int = 200  # By plain differences, for which it has all turns while it gains.
    leading_share: float = 15
    prior: float = 4  # Its descents are so quick that its hops deserve more than the usual share.
