"""How noisy an objective is, as a strategy sees it: by how the value of its mean jumps between generations.

Under noise, successive gradients oppose each other whatever the step, which would then
shrink before the search has found its valley. So it shrinks more slowly the less smooth the objective is.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.parts.settings import Settings


@dataclasses.dataclass(frozen=True)
class RoughnessSettings(Settings):
    memory: float = 0.2  # The weight of a generation in the running means.
    # The smoothness is a half if the samples are so many usual rises from the mean.
    rises_to_slow: float = 12
    least_smoothness: float = 0.1
    rough_generations: float = 400  # After so many, a search that must converge takes anything for smooth.


class Roughness(NamedTuple):
    last: Array  # The mean's value.
    rise: Array  # Of that value, from one generation to the next.
    distance: Array  # From it to the samples' values.
    generations: Array

    def smoothness(self, settings: RoughnessSettings) -> Array:
        smoothness = 1 / (1 + (settings.rises_to_slow * self.rise / self.distance) ** 2)
        return jnp.fmax(smoothness, settings.least_smoothness)

    def fading(self, settings: RoughnessSettings) -> Array:
        """The smoothness, for a search that must converge in the end."""
        return self.smoothness(settings).clip(self.generations / settings.rough_generations, 1)

    def after(self, settings: RoughnessSettings, values: Array) -> "Roughness":
        """After a generation, whose last value is the mean's."""
        gaps = abs(values - values[-1])
        is_sample = jnp.isfinite(gaps) & (np.arange(len(values)) < len(values) - 1)
        old = jnp.stack([self.rise, self.distance])
        new = jnp.stack([jnp.maximum(values[-1] - self.last, 0), gaps.mean(where=is_sample)])
        rise, distance = jnp.where(jnp.isfinite(new), old + settings.memory * (new - old), old)
        return Roughness(last=values[-1], rise=rise, distance=distance, generations=self.generations + 1)


def unknown_roughness(dtype: DTypeLike) -> Roughness:
    zero = jnp.zeros((), dtype)
    return Roughness(last=zero + jnp.nan, rise=zero, distance=zero, generations=zero)
