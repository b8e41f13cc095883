"""An algorithm's stages and private settings."""

import dataclasses
from typing import TYPE_CHECKING

from jaxcc.parts.stage import Descends, Stage
from jaxcc.problem.problem import Traits

if TYPE_CHECKING:
    from jaxcc.cycle.algorithm import Algorithm


@dataclasses.dataclass(frozen=True)
class Plan:
    """All of an algorithm that is not public. Equal plans share their compiled code."""

    stages: tuple[Stage, ...]
    methods: int = 0  # That take turns.
    batch_size: int | None = None
    traits: Traits = dataclasses.field(default_factory=Traits)  # That it has stages for.
    restores: bool = True  # Whether constraints add `Restoration`.
    pauses_anywhere: bool = False  # To keep a time limit.
    fills_batches: bool = dataclasses.field(default=False, compare=False)  # With groups at once.
    # What the same call gave in an earlier release. Work that it saved carries on with it.
    formerly: "Algorithm | None" = dataclasses.field(default=None, compare=False)

    @property
    def needs_gradients(self) -> bool:
        return any(isinstance(stage, Descends) for stage in self.stages)
