"""The strategy on all variables, as a local search beside a cycle's groups."""

import dataclasses
from collections.abc import Mapping

from jax import Array

from jaxcc.methods.searches.strategy.mirrored_search import MirroredMemory, MirroredSearch, StrategySettings
from jaxcc.parts.basics import int32
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.checks import whole_number


@dataclasses.dataclass(frozen=True)
class LocalStrategySettings(StrategySettings):
    full_up_to: int = 0  # It takes the linear form, unless the user says otherwise.
    turn_evals: int = 20  # For each variable, in a cycle.
    fewest_batches: int = 50  # In a cycle.


@dataclasses.dataclass(frozen=True)
class LocalStrategy(MirroredSearch):
    """It ends its own turns, and is not the centre of the whole search."""

    settings: LocalStrategySettings = dataclasses.field(default_factory=LocalStrategySettings)

    @property
    def always_asks(self) -> bool:
        return False

    def begin(
        self, search: Search, memory: MirroredMemory, key: Array, budget: Budget
    ) -> Told[MirroredMemory]:
        search, memory = super().begin(search, memory, key, budget)
        batches = max(
            self.settings.fewest_batches, self.settings.turn_evals * self.shape.dim // self.shape.rows
        )
        return search, memory._replace(batches_left=int32(batches))

    def mean(self, memory: MirroredMemory, otherwise: Array) -> Array:
        return otherwise


def evolution_strategy(*, full_up_to: int = 0, settings: Mapping[str, float] | None = None) -> Stage:
    """The strategy of `mirrored_es` as a local search, in time and memory linear in the variables.

    It learns a scale for each variable and a few directions, and uses only ranks, so plateaus, kinks and
    noise do it little harm. It takes about 20 evaluations a variable in each cycle. When it stops gaining it
    restarts, by turns from a random point with shorter strides, and from near the context vector.

    Args:
        full_up_to: With up to this many variables it learns a whole covariance, at quadratic cost.
        settings: Other values for its constants, by name, such as `{"turn_evals": 50}`.

    Examples:
        >>> algorithm = jaxcc.decc_ml(local_search=jaxcc.evolution_strategy())
    """
    defaults = LocalStrategySettings(full_up_to=whole_number("full_up_to", full_up_to, 0))
    return LocalStrategy(defaults.updated(settings))
