"""How the portfolio's strategy sets its step under noise.

Successive gradients then oppose each other whatever the step, and following them would shrink it to nothing.
So the step changes more slowly the more the mean's own value jumps between generations. Three rules remain:

- With many variables, the first generations find the step. It grows if a point well ahead of the mean beats
  the mean, and otherwise shrinks. Later on, that test would always favour a short step.
- The samples must stay wide enough to show a slope. Whenever the mean is not clearly better than they are,
  they widen, and the stride falls by as much.
- The stride falls over the second half of the budget, so that the mean comes to rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.portfolio.mirrored_search import MirroredMemory, MirroredSearch
from jaxcc.parts import draws, mirrored
from jaxcc.parts.state import Budget, Search

_MEMORY = 0.2  # The weight of a generation in the running means.
_JUMPS_TO_SLOW, _LEAST_RATE = 12, 0.1  # The rate halves when a rise is the samples' distance over the first.
_TEST_RATE, _MOST_TESTS = 0.15, 30
_TESTS_A_VARIABLE = 0.4  # Over the pairs. The mean takes about so long to reach the floor that a step allows.
_CLEARLY = 0.5  # In deviations of the samples' values.
_WIDENING, _MOST_DAMPING = 0.02, 1e3
_LAST_STRIDE = 0.2
_EARLY = 40  # For about so many generations, the step grows at its usual rate.
_WIDEST = 2  # In widths of a box that moves.


class Noise(NamedTuple):
    last: Array  # The mean's value.
    rise: Array  # Of that value, from one generation to the next.
    distance: Array  # From it to the samples' values.
    generations: Array
    stride: Array  # As a share of the usual one.


def no_noise(zero: Array) -> Noise:
    return Noise(zero + jnp.nan, zero, zero, zero, zero + 1)


def with_stride(noise: Noise, budget: Budget) -> Noise:
    left = 1 - budget.spent.astype(noise.stride.dtype) / budget.total.astype(noise.stride.dtype)
    return noise._replace(stride=(_LAST_STRIDE + (1 - _LAST_STRIDE) * 2 * left).clip(_LAST_STRIDE, 1))


def learned(
    plain: MirroredSearch, search: Search, strategy: MirroredMemory, noise: Noise, values: Array
) -> tuple[MirroredMemory, Noise]:
    samples, (ahead, at_mean), damping = values[: 2 * plain.pairs], values[-2:], strategy.dynamics.damping
    rate = jnp.fmax(1 / (1 + (_JUMPS_TO_SLOW * noise.rise / noise.distance) ** 2), _LEAST_RATE)
    slowed = strategy.dynamics._replace(damping=damping / noise.stride ** (1 - rate))
    rates = mirrored.Rates(1, jnp.maximum(rate, jnp.exp(-noise.generations / _EARLY)), rate, is_greedy=True)
    strategy = plain.learned(search, strategy._replace(dynamics=slowed), values, rates)

    tests = min(_MOST_TESTS, _TESTS_A_VARIABLE * len(search.x) / plain.pairs)
    verdict = (noise.generations > 0) * ((ahead < at_mean).astype(values.dtype) - (ahead > at_mean))
    beaten = ((samples > at_mean).sum() + (samples >= at_mean).sum() + 1) / (2 * len(samples) + 2)
    advantage = draws.normal(beaten.astype(jnp.float32)).astype(values.dtype)
    widened = (damping * jnp.exp(_WIDENING * (_CLEARLY - advantage))).clip(1, _MOST_DAMPING)
    growth = widened / damping * jnp.exp(_TEST_RATE * verdict * jnp.exp(-noise.generations / tests))
    shape, widest = strategy.distribution.shape * growth, _WIDEST * (search.upper - search.lower)
    reach = abs(shape) if shape.ndim == 1 else jnp.linalg.norm(shape, axis=1)
    shape = (shape.T * jnp.where(reach > widest, widest / reach, 1)).T

    def running(mean: Array, new: Array) -> Array:
        return jnp.where(jnp.isfinite(new), mean + _MEMORY * (new - mean), mean)

    gaps = abs(samples - at_mean)
    return strategy._replace(
        distribution=strategy.distribution._replace(shape=shape),
        dynamics=strategy.dynamics._replace(damping=widened),
    ), noise._replace(
        last=at_mean,
        rise=running(noise.rise, jnp.maximum(at_mean - noise.last, 0)),
        distance=running(noise.distance, gaps.mean(where=jnp.isfinite(gaps))),
        generations=noise.generations + 1,
    )
