"""How the portfolio's strategy sets its step under noise.

The step changes slowly, as on any rough objective, and three rules are added:

- With many variables, the first generations find the step. It grows if a point well ahead of the mean beats
  the mean, and otherwise shrinks. Later on, that test would always favour a short step.
- The samples must stay wide enough to show a slope. Whenever the mean is not clearly better than they are,
  they widen, and the stride falls by as much.
- The stride falls over the second half of the budget, so that the mean comes to rest.
"""

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.portfolio.mirrored_search import MirroredMemory, MirroredSearch
from jaxcc.parts import draws, mirrored
from jaxcc.parts.state import Budget, Search

_FEW_PAIRS = 3  # With no more, the usual rate is slow enough, and the usual stride too long.
_TEST_RATE, _MOST_TESTS = 0.15, 30
_TESTS_A_VARIABLE = 0.4  # Over the pairs. The mean takes about so long to reach the floor that a step allows.
_CLEARLY = 0.5  # In deviations of the samples' values.
_WIDENING, _MOST_DAMPING = 0.02, 1e3
_LAST_STRIDE = 0.5
_EARLY = 30  # For about so many generations, the step grows at its usual rate.
_WIDEST = 2  # In widths of a box that moves.


def stride_for(budget: Budget, like: Array) -> Array:
    """As a share of the usual one."""
    left = 1 - budget.spent.astype(like.dtype) / budget.total.astype(like.dtype)
    return (_LAST_STRIDE + (1 - _LAST_STRIDE) * 2 * left).clip(_LAST_STRIDE, 1)


def learned(
    plain: MirroredSearch, search: Search, strategy: MirroredMemory, stride: Array, values: Array
) -> MirroredMemory:
    samples, (ahead, at_mean), damping = values[: 2 * plain.pairs], values[-2:], strategy.dynamics.damping
    # In a box the first samples lie far apart, so the step must shrink by far more than from a spread.
    roughness, has_spread = strategy.roughness, plain.shape.traits.has_spread
    smoothness, generations = roughness.smoothness if has_spread else roughness.fading, roughness.generations
    if plain.shape.traits.is_constrained:  # Its merit jumps with the multipliers too.
        smoothness, has_spread = jnp.ones_like(smoothness), False
    rate = jnp.maximum(smoothness, min(1, _FEW_PAIRS / plain.pairs))
    rates = mirrored.Rates(
        1, jnp.maximum(rate, jnp.exp(-generations / _EARLY)), rate, has_spread | (smoothness < 1)
    )
    slowed = strategy.dynamics._replace(
        damping=damping * (max(1, _FEW_PAIRS / plain.pairs) / stride) ** (1 - smoothness)
    )
    strategy = plain.learned(search, strategy._replace(dynamics=slowed), values, rates)

    tests = min(_MOST_TESTS, _TESTS_A_VARIABLE * len(search.x) / plain.pairs)
    verdict = jnp.where((generations > 0) & (ahead != at_mean), jnp.sign(at_mean - ahead), 0)
    beaten = ((samples > at_mean).sum() + (samples >= at_mean).sum() + 1) / (2 * len(samples) + 2)
    advantage = draws.normal(beaten.astype(jnp.float32)).astype(values.dtype)
    widened = (damping * jnp.exp(_WIDENING * (_CLEARLY - advantage))).clip(1, _MOST_DAMPING)
    growth = widened / damping * jnp.exp(_TEST_RATE * verdict * jnp.exp(-generations / tests))
    shape, widest = strategy.distribution.shape * growth, _WIDEST * (search.upper - search.lower)
    reach = abs(shape) if shape.ndim == 1 else jnp.linalg.norm(shape, axis=1)
    shape = (shape.T * jnp.where(reach > widest, widest / reach, 1)).T
    return strategy._replace(
        distribution=strategy.distribution._replace(shape=shape),
        dynamics=strategy.dynamics._replace(damping=widened),
    )
