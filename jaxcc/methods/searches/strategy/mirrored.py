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
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcc.compiling.devices import on_accelerator
from jaxcc.compiling.jaxprs import key_from
from jaxcc.parts import draws
from jaxcc.parts.stage import select
from jaxcc.parts.state import Box
from jaxcc.problem.arrays import Count
from jaxcc.problem.hints import before_reducing, computed_once
from jaxcc.problem.indexing import iota
from jaxcc.problem.numerics import or_one, times
from jaxcc.problem.reductions import mid_ranks, sums

WIDEST = 0.2  # A deviation, in widths of the box. Beyond it, mirroring at the bounds blurs the slope.
# With more variables, a path would take thousands of generations to fill, and z has nearly its length as it
# is drawn. So there are no paths, and a point is made in one pass over the variables.
MANY_VARIABLES = 2**15
_TICKS = 2.0**15  # So many to a unit, the squares of MANY_VARIABLES fit in 32 bits.
_PIECE = 2**17  # Numbers of z that fit in a CPU's cache.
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


class Rates(NamedTuple):
    curvature: Array | float = 1  # Scales c_mu and c_d.
    growth: Array | float = 1  # These two scale c_s, for the step alone.
    shrinking: Array | float = 1
    is_greedy: Array | bool = False  # Whether all of the worse half score the same.


class Outcome(NamedTuple):
    best: Array
    spread: Array  # From the best sample's value to the median.


class Drawn(NamedTuple):
    """The z of a generation, as what they are drawn from."""

    seed: Array
    pairs: int


def pairs_in(rows: int) -> int:
    """The other rows, one or two, hold the mean and the middle of its last move."""
    return (rows - 1) // 2


def dynamics_after(restarts: Array, dtype: DTypeLike) -> Dynamics:
    damping = jnp.minimum(_DAMPING_GROWTH ** restarts.astype(dtype), _MOST_DAMPING)
    return Dynamics(jnp.zeros_like(damping), damping)


def centred_at(mean: Array, deviations: Array, linear: bool) -> Distribution:
    paths = _PATHS * (len(mean) <= MANY_VARIABLES) if linear else 1
    trends = jnp.zeros((len(mean), 2 + paths), mean.dtype)
    return Distribution(mean, deviations if linear else jnp.diag(deviations), trends)


def _normals(z: Drawn, first: Array | int, length: int, pair: Array | None = None) -> Array:
    """For so many variables from the first, a column for each pair or for one."""
    pairs = jnp.arange(z.pairs, dtype=jnp.uint32) if pair is None else pair.astype(jnp.uint32)
    positions = (first + jnp.arange(length, dtype=jnp.uint32))[:, None] * np.uint32(z.pairs) + pairs
    return draws.nearly_normal(key_from(z.seed), 0, positions)


def directions(z: Drawn, length: int, size: Count, dtype: DTypeLike, pair: Array | None = None) -> Array:
    """A column z for each pair, or for one. Rows from `size` on are padding."""
    if length > MANY_VARIABLES:
        return _normals(z, 0, length, pair).astype(dtype)
    has_no_padding = isinstance(size, int) and size == length
    is_variable = has_no_padding or iota(length)[:, None] < size
    normals = computed_once(select(is_variable, _normals(z, 0, length, pair), jnp.float32(0)))
    squares = before_reducing(normals**2).sum(axis=0)
    if pair is not None:  # In whole numbers, so that a point is the same whichever others are drawn with it.
        squares = (normals**2 * _TICKS).astype(jnp.uint32).sum(axis=0).astype(normals.dtype) / _TICKS
    squares = jnp.maximum(squares, 1e-9)  # One variable may draw 0.
    return (normals * computed_once(jnp.sqrt(jnp.asarray(size, normals.dtype) / squares))).astype(dtype)


def _shaped(distribution: Distribution, columns: Array) -> Array:
    _, shape, trends = distribution
    if shape.ndim == 2:
        return times(shape, columns)
    if len(shape) > MANY_VARIABLES:
        return shape[:, None] * columns
    paths, rates = trends[:, 2:], np.minimum(0.1, 1 / (1.5 ** np.arange(_PATHS) * len(shape)))
    if on_accelerator():  # Sums fuse with their neighbours, as products of matrices and slices do not.
        along = (trends[:, :, None] * columns[:, None]).sum(axis=0)
        weights = np.pad(rates, (2, 0)).astype(shape.dtype)[:, None]
        return shape[:, None] * (columns + (trends[:, :, None] * along * weights).sum(axis=1))
    if columns.shape[1] == 1:
        return shape[:, None] * (columns + times(paths * rates.astype(shape.dtype), times(paths.T, columns)))
    # Path by path. Unlike a product of matrices, that fuses with what follows.
    each_path = zip(paths.T, rates.tolist(), strict=True)
    stretch = sum(path[:, None] * (rate * times(path, columns)) for path, rate in each_path)
    return shape[:, None] * (columns + stretch)


def _move(trends: Array, dynamics: Dynamics, pairs: int, n: Array) -> Array:
    stride = jnp.maximum(_LEAST_STRIDE, _STRIDE * jnp.sqrt(pairs * n / (pairs + n))) / dynamics.damping
    return stride * (2 / pairs) ** 0.5 * (trends[:, :1] + dynamics.momentum * trends[:, 1:2])


def sample(
    own: Distribution, dynamics: Dynamics, z: Array, rows: int, size: Count, box: Box, ahead: float = -0.5
) -> Array:
    """Points as columns. They are mirrored at the bounds, so the strategy sees a continuous function."""
    # The last is the mean. Any between it and the pairs lie `ahead` of it, in lengths of its last move.
    pairs, mean, (lower, upper) = z.shape[1], own.mean[:, None], box
    back = ahead * _move(own.trends, dynamics, pairs, jnp.asarray(size, z.dtype))
    steps, middle = computed_once(_shaped(own, z)), _shaped(own, back)
    parts = [mean - steps, mean + steps, *[mean + middle] * (rows - 2 * pairs - 1), mean]
    return jnp.concatenate([_mirrored(part, lower[:, None], upper[:, None]) for part in parts], axis=1)


def one_sample(
    distribution: Distribution, dynamics: Dynamics, z: Drawn, rows: int, row: Array, box: Box, ahead: float
) -> Array:
    """That column of `sample`, with no other formed."""
    mean, pairs = distribution.mean, z.pairs
    own = directions(z, len(mean), len(mean), mean.dtype, row % pairs)
    move = ahead * _move(distribution.trends, dynamics, pairs, mean.dtype.type(len(mean)))
    column = jnp.where(row < pairs, -own, jnp.where(row < 2 * pairs, own, jnp.where(row < rows - 1, move, 0)))
    return _mirrored(mean + _shaped(distribution, column)[:, 0], *box)


def _weighted_sums(z: Drawn, dim: int, a: Array, b: Array) -> tuple[Array, Array]:
    """sum(a z) and sum(b z^2), with no more of z in memory than a piece."""

    def of_piece(length: int, first: Array | int) -> tuple[Array, Array]:
        normals = _normals(z, first, length).astype(a.dtype)
        return (normals * a).sum(axis=1), (normals**2 * b).sum(axis=1)

    def in_pieces() -> tuple[Array, Array]:
        length = max(1, _PIECE // z.pairs)
        sums = lax.map(lambda first: of_piece(length, first), jnp.arange(0, dim, length, jnp.uint32))
        return sums[0].ravel()[:dim], sums[1].ravel()[:dim]

    return lax.platform_dependent(cpu=in_pieces, default=lambda: of_piece(dim, 0))


def _mirrored(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))


def _of_length_one(scores: Array) -> Array:
    """Nearly, so that ties give zeros."""
    return computed_once(scores / jnp.sqrt((scores**2).sum() + 1e-3 * len(scores)))


def learn(
    own: Distribution,
    dynamics: Dynamics,
    z: Array | Drawn,
    values: Array,
    size: Count,
    box: Box,
    rates: Rates,
) -> tuple[Distribution, Dynamics, Outcome]:
    (mean, shape, trends), dtype, (lower, upper) = own, own.mean.dtype, box
    pairs, n = z.pairs if isinstance(z, Drawn) else z.shape[1], jnp.asarray(size, dtype)
    if isinstance(z, Drawn) and len(mean) <= MANY_VARIABLES:
        z = directions(z, len(mean), size, dtype)
    sampled = values[: 2 * pairs]
    ranks = mid_ranks(sampled)
    scores = -draws.normal((ranks + 0.5) / (2 * pairs)).astype(dtype).reshape(2, pairs)
    minus, plus = jnp.where(rates.is_greedy, jnp.maximum(scores, 0), scores)
    a, b = _of_length_one(plus - minus), _of_length_one(plus + minus - (plus + minus).mean())
    g, bends = _weighted_sums(z, len(mean), a, b) if isinstance(z, Drawn) else (times(z, a), times(z**2, b))
    median = jnp.where(ranks >= pairs - 0.5, sampled, jnp.inf).min()
    spread = median - sampled.min()

    # Both agreements are about 1 where the slope has not changed, and at most that from chance alone.
    last, velocity = trends[:, 0], trends[:, 1]
    along_last, along_velocity, speed = sums(g * last, g * velocity, velocity**2)
    along_velocity *= jnp.sqrt((n + pairs) / (speed + 1e-6))
    agreements = (jnp.stack([along_last, along_velocity]) / jnp.maximum(pairs, jnp.sqrt(n))).clip(-1, 1)
    c_s = _STEP_RATE * jnp.minimum(1, pairs / (_CLEAR * jnp.sqrt(n))) / dynamics.damping
    drag = jnp.where(dynamics.damping > 1, _DAMPED_DRAG, 0)
    rate = c_s * jnp.where(agreements[0] > drag, rates.growth, rates.shrinking)
    growth = jnp.where(median == sampled.min(), _FLAT_GROWTH, rate * (agreements[0] - drag))
    momentum = 1 - (1 - dynamics.momentum) * jnp.exp(c_s * (_MOMENTUM_DRAG - agreements[1]))

    fading = jnp.minimum(0.3, 2 * pairs / (n + pairs) / 4 ** np.arange(trends.shape[1] - 2, dtype=dtype))
    fading /= dynamics.damping
    paths = (1 - fading) * trends[:, 2:] + jnp.sqrt(fading * (2 - fading)) * g[:, None]
    trends = jnp.column_stack([g, dynamics.momentum * velocity + last, paths])
    dynamics = dynamics._replace(momentum=momentum.clip(0, _MOST_MOMENTUM / dynamics.damping))
    moved = mean + _shaped(own, _move(trends, dynamics, pairs, n))[:, 0]
    mean = jnp.where(jnp.isnan(moved), mean, _mirrored(moved, lower, upper).clip(lower, upper))
    # A mean that is mirrored back into the box takes its row of M with it, and so samples as it would have.
    signs, widest = jnp.where((moved < lower) | (moved > upper), -1, 1), WIDEST * (upper - lower)

    c_d = _DIAGONAL_RATE * pairs**0.5 / (pairs + n) / dynamics.damping**2
    scales = computed_once(jnp.exp(rates.curvature * c_d * bends + growth))
    if isinstance(z, Drawn) or shape.ndim == 1:
        shape = (signs * shape * scales).clip(-widest, widest)
    else:
        c_mu, c_1 = _FULL_RATE / (jnp.sqrt(n) * (1 + n / pairs)), _PATH_RATE / (n + 1) ** 1.75
        c_1 /= 1 + c_1 * (paths**2).sum() / _MOST_STRETCH
        columns = jnp.column_stack([z, paths])
        weights = jnp.append(rates.curvature * c_mu * b, c_1) / dynamics.damping**2
        shape = (shape + times(times(shape, columns * weights), columns.T)) * scales
        relative = shape * computed_once(1 / or_one(widest))[:, None]
        reach = jnp.sqrt(times(relative**2, jnp.ones_like(mean)))  # Quicker than XLA's sum.
        shape *= computed_once(signs / jnp.maximum(1, reach))[:, None]
    outcome = Outcome(values.min(), jnp.where(jnp.isnan(spread), 0, spread))
    return Distribution(mean, shape, trends), dynamics, outcome
