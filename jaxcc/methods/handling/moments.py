"""Running means and errors of noisy values, some of which may have failed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcc.parts.basics import rounding_of

# Independent batches differ by less than this many times what their own values lead one to expect.
_CHANCE = 10


class Moments(NamedTuple):
    """Of the finite values among some. The others have failed."""

    size: Array
    mean: Array
    squares: Array  # Of the deviations from the mean.
    failed: Array

    @property
    def value(self) -> Array:
        """The mean, or +inf if all have failed."""
        return jnp.where(self.size > 0, self.mean, jnp.inf)

    @property
    def failure_rate(self) -> Array:
        return self.failed / (self.size + self.failed)

    def added(self, values: Array) -> "Moments":
        """With the values along the first axis (Chan, Golub and LeVeque, 1979)."""
        is_finite = jnp.isfinite(values)
        size = is_finite.sum(axis=0, dtype=values.dtype)
        mean = jnp.where(is_finite, values, 0).sum(axis=0) / jnp.maximum(size, 1)
        squares = (jnp.where(is_finite, values - mean, 0) ** 2).sum(axis=0)
        share = size / jnp.maximum(self.size + size, 1)
        shift = mean - self.mean
        return Moments(
            size=self.size + size,
            mean=self.mean + share * shift,
            squares=self.squares + squares + self.size * share * shift * shift,
            failed=self.failed + (len(values) - size),
        )


def no_moments(shape: tuple[int, ...], dtype: DTypeLike) -> Moments:
    zeros = jnp.zeros(shape, dtype)
    return Moments(size=zeros, mean=zeros, squares=zeros, failed=zeros)


def standard_error(values: Moments, batch_means: Moments) -> Array:
    """The points of a batch may share their noise. Then each batch is one draw, and a few give NaN."""
    count, batches = values.size, batch_means.size
    between = batch_means.squares * count / batches
    within = (values.squares - between).clip(0) / jnp.maximum(count - batches, 1)
    is_shared = between > within * (batches - 1 + _CHANCE * jnp.sqrt(batches - 1))
    is_shared |= jnp.sqrt(within) <= rounding_of(values.mean)
    # With 3 in place of 1, this is the deviation of Student's t, and so it covers as usual with few draws.
    of_batches = jnp.where(batches > 3, jnp.sqrt(batch_means.squares / (batches - 3) / batches), jnp.nan)
    of_values = jnp.sqrt(values.squares / (count - 1) / count)
    return jnp.where(count > 1, jnp.where(is_shared, of_batches, of_values), jnp.inf)
