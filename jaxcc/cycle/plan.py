"""An algorithm that is bound to a problem."""

import dataclasses
from collections.abc import Callable

from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Closes, Descends, Stages


@dataclasses.dataclass(frozen=True)
class Plan:
    """Finished stages. Equal plans share their compiled code."""

    name: str = dataclasses.field(compare=False)
    shape: Shape
    stages: Stages
    # Whether a run is too short to earn back the time that XLA takes to optimise its steps for a CPU.
    is_brief: bool = False
    # The plan for another number of workers. A saved run keeps the batches that it began with.
    for_workers: Callable[[int], "Plan"] | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def needs_gradients(self) -> bool:
        return any(isinstance(stage, Descends) for stage in self.stages)

    @property
    def takes_slopes(self) -> bool:
        return any(batch.takes_slopes for stage in self.stages for batch in stage.batches().whole)

    @property
    def drifts(self) -> bool:
        return any(stage.drifts for stage in self.stages)

    @property
    def first_size(self) -> int:
        """Of a run's first batch."""
        return self.stages[0].batches().each[0].size

    @property
    def usual_sizes(self) -> tuple[int, ...]:
        """Of a portfolio's batches: a step, the probes of few variables, and a whole batch."""
        shape = self.shape
        if not self.drifts or shape.batch_size:
            return ()
        return 1, min(shape.dim, shape.rows), shape.rows

    @property
    def least_reserve(self) -> int:
        """Under noise: for one race and one check."""
        closing = (stage.points for stage in self.stages if isinstance(stage, Closes))
        return 2 * max(0 if self.drifts else self.shape.members, *closing)

    @property
    def has_groups_at_once(self) -> bool:
        return any((grouped := stage.batches().grouped) and grouped.slots for stage in self.stages)
