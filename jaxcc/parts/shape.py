"""All that shapes a program, beside its recipe."""

from typing import NamedTuple

from jaxcc.parts.basics import ceil_div
from jaxcc.problem.description import Traits

_FEWEST_ROWS = 16  # Of a batch, where the population has as many members.
_USUAL_ROWS = 24  # The most that a batch has on a small problem.
_VARIABLES_A_ROW = 5  # Up to this share of the variables, a wider batch costs few evaluations more.
_FEWEST_UNDER_NOISE = 4  # The rows that a strategy needs: a pair, its mean, and a point ahead of that.


class Shape(NamedTuple):
    """The sizes and traits of one call."""

    dim: int = 0
    members: int = 0
    batch_size: int | None = None  # How many points the user can evaluate at once.
    traits: Traits = Traits()
    budget: int | None = None  # If it is known. A bound stage has none, and so serves any budget.
    # Whether every batch can be drawn again point by point, so that no batch and no population is kept.
    is_lean: bool = False
    workers: int = 1  # How many points the user's workers evaluate side by side.

    @property
    def together(self) -> int:
        """How many points take no longer than one. A batch of fewer leaves the user's hardware idle."""
        return self.batch_size or self.workers

    def filled(self, points: int) -> int:
        """So many, rounded up to what is evaluated together."""
        return ceil_div(points, self.together) * self.together

    @property
    def wide_batch(self) -> int | None:
        """The batch size, if it has room for more than the members."""
        return self.batch_size if (self.batch_size or 0) > self.members else None

    @property
    def rows(self) -> int:
        """For methods that share one width: a whole number of the user's batches, to suit a gradient."""
        if self.traits.noisy and self.batch_size and self.batch_size >= _FEWEST_UNDER_NOISE:
            return self.batch_size  # Points of two rounds may have different noise.
        most = min(self.members, max(_USUAL_ROWS, self.dim // _VARIABLES_A_ROW))
        batches_a_gradient = ceil_div(self.dim, most)
        rows = max(ceil_div(self.dim, batches_a_gradient), min(self.members, _FEWEST_ROWS))
        if rows % 2 and rows < self.members:
            rows += 1
        return self.filled(rows)
