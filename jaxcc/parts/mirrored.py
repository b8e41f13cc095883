"""An evolution strategy on mirrored pairs of samples, which makes full use of a wide batch.

There are n variables and P pairs, mean + M z and mean - M z, with random z of length sqrt(n).
Each sample scores the normal quantile of its rank. The difference of a pair's scores, a, shows the slope
along z, and their sum, b, shows the curvature. Each is scaled to length 1 over the pairs, so neither drowns
the other:

    g        = sum(a z)
    velocity = momentum velocity + the last g
    mean     = mean + stride sqrt(2 / P) M (g + momentum velocity)
    M        = M (I + c_mu sum(b z z') + c_1 p p') exp(c_d diag(sum(b z^2))) exp(c_s agreement(g, the last g))

So the step grows while successive gradients agree, and shrinks when they oppose. The momentum follows the
agreement of g with the velocity in the same way. The path p is a fading sum of g. The linear form keeps only
the diagonal of M, and stretches the samples along a few such paths (as LM-MA-ES does; Loshchilov, Glasmachers
and Beyer, 2019). Learning the curvature from pairs is after Glasmachers and Krause (2020).

A `damping` of k divides the stride and c_s by k, and the shape's rates by k^2. That acts as k times the
samples do, and so averages over local minima.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.parts import draws
from jaxcc.problem.numerics import before_reducing, computed_once, mid_ranks, times

WIDEST = 0.2  # A deviation, in widths of the box. Beyond it, mirroring at the bounds blurs the slope.
_PATHS = 4  # Of the linear form. Each has a memory four times as long as the last.
_LEAST_STRIDE = 0.75
_STRIDE = 0.25  # Times the root of the number of directions that the pairs span.
_STEP_RATE = 0.3  # c_s, where agreement is plain to see.
_CLEAR = 4  # It is so with this many times sqrt(n) pairs.
_FULL_RATE, _DIAGONAL_RATE, _PATH_RATE = 0.09, 0.15, 1  # Scale c_mu, c_d and c_1.
_MOST_STRETCH = 0.2  # Along the path, in one generation. With many pairs for few variables, p is long.
_MOST_MOMENTUM = 0.9
_MOMENTUM_DRAG = 0.3  # The agreement that momentum needs in order to grow.
_DAMPED_DRAG = 0.03  # Likewise for a damped step, which could otherwise stay wide for ever.
_DAMPING_GROWTH, _MOST_DAMPING = 3, 12
_FLAT_GROWTH = 0.3  # Of the log of the step, when most samples tie.


class Distribution(NamedTuple):
    """With one row a variable. Rows past the number of variables are padding."""

    mean: Array
    shape: Array  # M, or in the linear form its diagonal.
    trends: Array  # Columns: the last g, the velocity, and the paths.


class Dynamics(NamedTuple):
    momentum: Array
    damping: Array


class Outcome(NamedTuple):
    best: Array
    spread: Array  # From the best sample's value to the median.


def pairs_in(rows: int) -> int:
    """The other rows, one or two, hold the mean and the middle of its last move."""
    return (rows - 1) // 2


def dynamics_after(restarts: Array, dtype: DTypeLike) -> Dynamics:
    damping = jnp.minimum(_DAMPING_GROWTH ** restarts.astype(dtype), _MOST_DAMPING)
    return Dynamics(jnp.zeros_like(damping), damping)


def centred_at(mean: Array, deviations: Array, linear: bool) -> Distribution:
    trends = jnp.zeros((len(mean), 2 + (_PATHS if linear else 1)), mean.dtype)
    return Distribution(mean, deviations if linear else jnp.diag(deviations), trends)


def directions(key: Array, like: Array, size: Array | int) -> Array:
    """A column z for each pair."""
    is_variable = jnp.arange(len(like), dtype=jnp.int32) < size
    normals = computed_once(jnp.where(is_variable[:, None], draws.nearly_normal(key, 0, like.shape), 0))
    squares = jnp.maximum(before_reducing(normals**2).sum(axis=0), 1e-9)  # One variable may draw 0.
    return (normals * computed_once(jnp.sqrt(jnp.asarray(size, normals.dtype) / squares))).astype(like.dtype)


def _shaped(distribution: Distribution, columns: Array) -> Array:
    _, shape, trends = distribution
    if shape.ndim == 2:
        return times(shape, columns)
    paths, rates = trends[:, 2:], np.minimum(0.1, 1 / (1.5 ** np.arange(_PATHS) * len(shape)))
    if columns.shape[1] == 1:
        return shape[:, None] * (columns + times(paths * rates.astype(shape.dtype), times(paths.T, columns)))
    # Path by path. Unlike a product of matrices, that fuses with what follows.
    weighted = zip(paths.T, rates.tolist(), strict=True)
    stretch = sum(path[:, None] * (rate * times(path, columns)) for path, rate in weighted)
    return shape[:, None] * (columns + stretch)


def _move(trends: Array, dynamics: Dynamics, pairs: int, n: Array) -> Array:
    stride = jnp.maximum(_LEAST_STRIDE, _STRIDE * jnp.sqrt(pairs * n / (pairs + n))) / dynamics.damping
    return stride * (2 / pairs) ** 0.5 * (trends[:, :1] + dynamics.momentum * trends[:, 1:2])


def sample(
    distribution: Distribution,
    dynamics: Dynamics,
    z: Array,
    rows: int,
    size: Array | int,
    lower: Array,
    upper: Array,
) -> Array:
    """Points as columns. They are mirrored at the bounds, so the strategy sees a continuous function."""
    pairs, mean = z.shape[1], distribution.mean[:, None]
    back = -_move(distribution.trends, dynamics, pairs, jnp.asarray(size, z.dtype)) / 2
    steps, middle = computed_once(_shaped(distribution, z)), _shaped(distribution, back)
    parts = [mean - steps, mean + steps, *[mean + middle] * (rows - 2 * pairs - 1), mean]
    return jnp.concatenate([_mirrored(part, lower[:, None], upper[:, None]) for part in parts], axis=1)


def _mirrored(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))


def _of_length_one(scores: Array) -> Array:
    """Nearly, so that ties give zeros."""
    return computed_once(scores / jnp.sqrt((scores**2).sum() + 1e-3 * len(scores)))


def learn(
    distribution: Distribution,
    dynamics: Dynamics,
    z: Array,
    values: Array,
    size: Array | int,
    lower: Array,
    upper: Array,
    curvature_rate: Array | float = 1,  # Scales c_mu and c_d.
) -> tuple[Distribution, Dynamics, Outcome]:
    (mean, shape, trends), pairs, n = distribution, z.shape[1], jnp.asarray(size, z.dtype)
    sampled = values[: 2 * pairs]
    ranks = mid_ranks(sampled)
    minus, plus = -draws.normal((ranks + 0.5) / (2 * pairs)).astype(z.dtype).reshape(2, pairs)
    a, b = _of_length_one(plus - minus), _of_length_one(plus + minus - (plus + minus).mean())
    g = times(z, a)
    median = jnp.where(ranks >= pairs - 0.5, sampled, jnp.inf).min()
    spread = median - sampled.min()

    # Both agreements are about 1 where the slope has not changed, and at most that from chance alone.
    last, velocity = trends[:, 0], trends[:, 1]
    along_velocity = (g * velocity).sum() * jnp.sqrt((n + pairs) / ((velocity**2).sum() + 1e-6))
    agreements = (jnp.stack([(g * last).sum(), along_velocity]) / jnp.maximum(pairs, jnp.sqrt(n))).clip(-1, 1)
    c_s = _STEP_RATE * jnp.minimum(1, pairs / (_CLEAR * jnp.sqrt(n))) / dynamics.damping
    drag = jnp.where(dynamics.damping > 1, _DAMPED_DRAG, 0)
    growth = jnp.where(median == sampled.min(), _FLAT_GROWTH, c_s * (agreements[0] - drag))
    momentum = 1 - (1 - dynamics.momentum) * jnp.exp(c_s * (_MOMENTUM_DRAG - agreements[1]))

    fading = jnp.minimum(0.3, 2 * pairs / (n + pairs) / 4 ** np.arange(trends.shape[1] - 2, dtype=z.dtype))
    fading /= dynamics.damping
    paths = (1 - fading) * trends[:, 2:] + jnp.sqrt(fading * (2 - fading)) * g[:, None]
    trends = jnp.column_stack([g, dynamics.momentum * velocity + last, paths])
    dynamics = dynamics._replace(momentum=momentum.clip(0, _MOST_MOMENTUM / dynamics.damping))
    moved = mean + _shaped(distribution, _move(trends, dynamics, pairs, n))[:, 0]
    mean = jnp.where(jnp.isnan(moved), mean, _mirrored(moved, lower, upper).clip(lower, upper))
    # A mean that is mirrored back into the box takes its row of M with it, and so samples as it would have.
    signs, widest = jnp.where((moved < lower) | (moved > upper), -1, 1), WIDEST * (upper - lower)

    c_d = _DIAGONAL_RATE * pairs**0.5 / (pairs + n) / dynamics.damping**2
    scales = computed_once(jnp.exp(curvature_rate * c_d * times(z**2, b) + growth))
    if shape.ndim == 1:
        shape = (signs * shape * scales).clip(-widest, widest)
    else:
        c_mu, c_1 = _FULL_RATE / (jnp.sqrt(n) * (1 + n / pairs)), _PATH_RATE / (n + 1) ** 1.75
        c_1 /= 1 + c_1 * (paths**2).sum() / _MOST_STRETCH
        columns, rates = (
            jnp.column_stack([z, paths]),
            jnp.append(curvature_rate * c_mu * b, c_1) / dynamics.damping**2,
        )
        shape = (shape + times(times(shape, columns * rates), columns.T)) * scales
        relative = shape * computed_once(1 / jnp.where(widest > 0, widest, 1))[:, None]
        reach = jnp.sqrt(times(relative**2, jnp.ones_like(mean)))  # Quicker than XLA's sum.
        shape *= computed_once(signs / jnp.maximum(1, reach))[:, None]
    outcome = Outcome(values.min(), jnp.where(jnp.isnan(spread), 0, spread))
    return Distribution(mean, shape, trends), dynamics, outcome
