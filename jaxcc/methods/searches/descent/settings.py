"""The constants of the descent. Lengths are in widths of the box."""

import dataclasses

from jaxcc.parts.settings import Settings


@dataclasses.dataclass(frozen=True)
class DescentSettings(Settings):
    # The probes.
    reach: float = 0.25  # Of the first, wide ones.
    narrowing: float = 0.01  # Of probes that have failed. A wide step that is shorter than this has failed.
    roughness: float = 0.01  # After a failure, values are taken to be off by this share of the last gain.

    # The curvature.
    whole_up_to: int = 200  # Variables, for which it keeps a whole matrix.
    pairs: int = 30  # That L-BFGS remembers, with more variables.
    separable: float = 0.7  # The share of variables whose own curvature must be positive, for a diagonal.
    alike: float = 50  # Coupled variables share one scale, unless their curvatures differ so many times.
    memory: float = 0.95  # Of the flattest curvature seen, from one iteration to the next.

    # The line search.
    first_step: float = 2.0**-5  # While the curvature is unknown.
    lengthening: float = 4  # The most, from one point to the next.
    worthwhile: float = 0.1  # A further point must promise this share of the iteration's gain for each point.
    most_points: int = 12

    # The active set.
    nearly_all: float = 0.9  # The share of a step's gain that makes its variables an active set.

    # What the portfolio is told.
    opening_iterations: int = 100  # That it has to itself at the start of a run, while it gains.
    leading_share: float = 15  # While differences lead, the objective is smooth, and others seldom catch up.
