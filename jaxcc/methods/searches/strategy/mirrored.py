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

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.compiling.devices import on_accelerator
from jaxcc.methods.searches.strategy.directions import MANY_VARIABLES, Drawn, directions_of, weighted_sums
from jaxcc.parts import draws
from jaxcc.parts.settings import Settings
from jaxcc.parts.state import Box
from jaxcc.problem.arrays import Count
from jaxcc.problem.hints import computed_once
from jaxcc.problem.numerics import or_one, times
from jaxcc.problem.reductions import mid_ranks, sums

WIDEST = 0.2  # A deviation, in widths of the box. Beyond it, mirroring at the bounds blurs the slope.
MIDDLE = -0.5  # Of the mean's last move, in lengths of that move from the mean.
_FIRST_PATH = 2  # Among the trends, after the last g and the velocity.
_LEAST_SCORE = 1e-3  # Added to each squared score, so that ties give zeros.
_LEAST_SPEED = 1e-6  # Added to the squared velocity, which starts at 0.


@dataclasses.dataclass(frozen=True)
class MirroredSettings(Settings):
    stride: float = 0.25  # Times the root of the number of directions that the pairs span.
    least_stride: float = 0.75
    step_rate: float = 0.3  # c_s, where agreement is plain to see.
    clear: float = 4  # It is so with this many times sqrt(n) pairs.
    flat_growth: float = 0.3  # Of the log of the step, when most samples tie.
    most_momentum: float = 0.9
    momentum_drag: float = 0.3  # The agreement that momentum needs in order to grow.
    damped_drag: float = 0.03  # Likewise for a damped step, which could otherwise stay wide for ever.
    damping_growth: float = 3  # At each restart from anywhere.
    most_damping: float = 12
    full_rate: float = 0.09  # Scales c_mu.
    diagonal_rate: float = 0.15  # Scales c_d.
    path_rate: float = 1  # Scales c_1,
    path_power: float = 1.75  # which falls as this power of the variables.
    # Along the path, in one generation. With many pairs for few variables, p is long.
    most_stretch: float = 0.2
    most_fading: float = 0.3  # Of a path, in one generation.
    paths: int = 4  # Of the linear form.
    path_memory: float = 4  # How many times longer each remembers than the last,
    path_weakening: float = 1.5  # and how many times less it stretches the samples.
    most_path_weight: float = 0.1  # In that stretch.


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
    # Of the samples. A start's first mean may be a local minimum, which they would need long to beat.
    best: Array
    spread: Array  # From the best sample's value to the median.


class Learned(NamedTuple):
    distribution: Distribution
    dynamics: Dynamics
    outcome: Outcome


def pairs_in(rows: int) -> int:
    """The other rows, one or two, hold the mean and the middle of its last move."""
    return (rows - 1) // 2


def dynamics_after(settings: MirroredSettings, restarts: Array, dtype: DTypeLike) -> Dynamics:
    damping = jnp.minimum(settings.damping_growth ** restarts.astype(dtype), settings.most_damping)
    return Dynamics(momentum=jnp.zeros_like(damping), damping=damping)


def centred_at(settings: MirroredSettings, mean: Array, deviations: Array, linear: bool) -> Distribution:
    if not linear:
        return Distribution(
            mean, jnp.diag(deviations), trends=jnp.zeros((len(mean), _FIRST_PATH + 1), mean.dtype)
        )
    paths = settings.paths if len(mean) <= MANY_VARIABLES else 0
    return Distribution(mean, deviations, trends=jnp.zeros((len(mean), _FIRST_PATH + paths), mean.dtype))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Generation:
    """What the sampling of a generation and the learning from it have in common."""

    settings: MirroredSettings
    distribution: Distribution
    dynamics: Dynamics
    size: Count  # The number of variables, n.
    box: Box

    def sample(self, z: Array, rows: int, ahead: float = MIDDLE) -> Array:
        """Points as columns. They are mirrored at the bounds, so the strategy sees a continuous function."""
        # The last is the mean. Any between it and the pairs lie `ahead` of it, in lengths of its last move.
        pairs = z.shape[1]
        mean = self.distribution.mean[:, None]
        lower, upper = self.box
        steps = computed_once(self._shaped(z))
        between = mean + self._shaped(ahead * self._move(self.distribution.trends, self.dynamics, pairs))
        parts = [mean - steps, mean + steps, *(between for _ in range(rows - 2 * pairs - 1)), mean]
        return jnp.concatenate([_mirrored(part, lower[:, None], upper[:, None]) for part in parts], axis=1)

    def one_sample(self, z: Drawn, rows: int, row: Array, ahead: float) -> Array:
        """That column of `sample`, with no other formed."""
        mean, pairs = self.distribution.mean, z.pairs
        own = directions_of(z, len(mean), len(mean), mean.dtype, row % pairs)
        move = ahead * self._move(self.distribution.trends, self.dynamics, pairs)
        column = jnp.where(
            row < pairs, -own, jnp.where(row < 2 * pairs, own, jnp.where(row < rows - 1, move, 0))
        )
        return _mirrored(mean + self._shaped(column)[:, 0], *self.box)

    def learn(self, z: Array | Drawn, values: Array, rates: Rates) -> Learned:
        mean, shape, _ = self.distribution
        lower, upper = self.box
        pairs = z.pairs if isinstance(z, Drawn) else z.shape[1]
        if isinstance(z, Drawn) and len(mean) <= MANY_VARIABLES:
            z = directions_of(z, len(mean), self.size, mean.dtype)

        # The slope and the curvature, from the ranks.
        sampled = values[: 2 * pairs]
        ranks = mid_ranks(sampled)
        median = jnp.where(ranks >= pairs - 0.5, sampled, jnp.inf).min()
        a, b = _pair_scores(ranks, rates.is_greedy, mean.dtype)
        g, bends = (
            weighted_sums(z, len(mean), a, b) if isinstance(z, Drawn) else (times(z, a), times(z**2, b))
        )

        # The step's growth, the momentum and the trends.
        growth, dynamics = self._by_agreement(g, pairs, rates)
        growth = jnp.where(median == sampled.min(), self.settings.flat_growth, growth)
        trends = self._next_trends(g, pairs)

        # The mean. One that is mirrored back into the box takes its row of M along, and so samples as before.
        moved = mean + self._shaped(self._move(trends, dynamics, pairs))[:, 0]
        mean = jnp.where(jnp.isnan(moved), mean, _mirrored(moved, lower, upper).clip(lower, upper))
        signs = jnp.where((moved < lower) | (moved > upper), -1, 1)

        # The shape.
        widest = WIDEST * (upper - lower)
        c_d = self.settings.diagonal_rate * pairs**0.5 / (pairs + self._n) / dynamics.damping**2
        scales = computed_once(jnp.exp(rates.curvature * c_d * bends + growth))
        if isinstance(z, Drawn) or shape.ndim == 1:
            shape = (signs * shape * scales).clip(-widest, widest)
        else:
            shape = self._bent(z, b, trends[:, _FIRST_PATH:], rates) * scales
            shape *= computed_once(signs / jnp.maximum(1, _reach(shape, widest)))[:, None]

        spread = median - sampled.min()
        outcome = Outcome(best=sampled.min(), spread=jnp.where(jnp.isnan(spread), 0, spread))
        return Learned(Distribution(mean, shape, trends), dynamics, outcome)

    @property
    def _n(self) -> Array:
        return jnp.asarray(self.size, self.distribution.mean.dtype)

    def _shaped(self, columns: Array) -> Array:
        """M times the columns."""
        settings, (_, shape, trends) = self.settings, self.distribution
        if shape.ndim == 2:
            return times(shape, columns)
        if len(shape) > MANY_VARIABLES:
            return shape[:, None] * columns
        paths = trends[:, _FIRST_PATH:]
        weakening = settings.path_weakening ** np.arange(settings.paths)
        weights = np.minimum(settings.most_path_weight, 1 / (weakening * len(shape)))
        if on_accelerator():  # Sums fuse with their neighbours, as products of matrices and slices do not.
            along = (trends[:, :, None] * columns[:, None]).sum(axis=0)
            padded = np.pad(weights, (_FIRST_PATH, 0)).astype(shape.dtype)[:, None]
            return shape[:, None] * (columns + (trends[:, :, None] * along * padded).sum(axis=1))
        if columns.shape[1] == 1:
            return shape[:, None] * (
                columns + times(paths * weights.astype(shape.dtype), times(paths.T, columns))
            )
        # Path by path. Unlike a product of matrices, that fuses with what follows.
        each_path = zip(paths.T, weights.tolist(), strict=True)
        stretch = sum(path[:, None] * (weight * times(path, columns)) for path, weight in each_path)
        return shape[:, None] * (columns + stretch)

    def _move(self, trends: Array, dynamics: Dynamics, pairs: int) -> Array:
        """Of the mean, before M shapes it."""
        spanned = pairs * self._n / (pairs + self._n)
        stride = (
            jnp.maximum(self.settings.least_stride, self.settings.stride * jnp.sqrt(spanned))
            / dynamics.damping
        )
        return stride * (2 / pairs) ** 0.5 * (trends[:, :1] + dynamics.momentum * trends[:, 1:2])

    def _by_agreement(self, g: Array, pairs: int, rates: Rates) -> tuple[Array, Dynamics]:
        """The growth of the log of the step, and the new momentum."""
        settings, n, (momentum, damping) = self.settings, self._n, self.dynamics
        # Both agreements are about 1 where the slope has not changed, and at most that from chance alone.
        last, velocity = self.distribution.trends[:, 0], self.distribution.trends[:, 1]
        along_last, along_velocity, speed = sums(g * last, g * velocity, velocity**2)
        along_velocity *= jnp.sqrt((n + pairs) / (speed + _LEAST_SPEED))
        agreements = jnp.stack([along_last, along_velocity]) / jnp.maximum(pairs, jnp.sqrt(n))
        with_last, with_velocity = agreements.clip(-1, 1)

        c_s = settings.step_rate * jnp.minimum(1, pairs / (settings.clear * jnp.sqrt(n))) / damping
        drag = jnp.where(damping > 1, settings.damped_drag, 0)
        growth = c_s * jnp.where(with_last > drag, rates.growth, rates.shrinking) * (with_last - drag)
        momentum = 1 - (1 - momentum) * jnp.exp(c_s * (settings.momentum_drag - with_velocity))
        return growth, Dynamics(momentum.clip(0, settings.most_momentum / damping), damping)

    def _next_trends(self, g: Array, pairs: int) -> Array:
        trends = self.distribution.trends
        last, velocity, paths = trends[:, 0], trends[:, 1], trends[:, _FIRST_PATH:]
        memories = self.settings.path_memory ** np.arange(paths.shape[1], dtype=g.dtype)
        fading = jnp.minimum(self.settings.most_fading, 2 * pairs / (self._n + pairs) / memories)
        fading /= self.dynamics.damping
        paths = (1 - fading) * paths + jnp.sqrt(fading * (2 - fading)) * g[:, None]
        return jnp.column_stack([g, self.dynamics.momentum * velocity + last, paths])

    def _bent(self, z: Array, b: Array, path: Array, rates: Rates) -> Array:
        """M (I + c_mu sum(b z z') + c_1 p p')."""
        settings, n, shape = self.settings, self._n, self.distribution.shape
        c_mu = settings.full_rate / (jnp.sqrt(n) * (1 + n / len(b)))
        c_1 = settings.path_rate / (n + 1) ** settings.path_power
        c_1 /= 1 + c_1 * (path**2).sum() / settings.most_stretch
        columns = jnp.column_stack([z, path])
        weights = jnp.append(rates.curvature * c_mu * b, c_1) / self.dynamics.damping**2
        return shape + times(times(shape, columns * weights), columns.T)


def _mirrored(x: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(x < lower, 2 * lower - x, jnp.where(x > upper, 2 * upper - x, x))


def _pair_scores(ranks: Array, is_greedy: Array | bool, dtype: DTypeLike) -> tuple[Array, Array]:
    """a and b."""
    scores = -draws.normal((ranks + 0.5) / len(ranks)).astype(dtype).reshape(2, -1)
    minus, plus = jnp.where(is_greedy, jnp.maximum(scores, 0), scores)
    return _of_length_one(plus - minus), _of_length_one(plus + minus - (plus + minus).mean())


def _of_length_one(scores: Array) -> Array:
    return computed_once(scores / jnp.sqrt((scores**2).sum() + _LEAST_SCORE * len(scores)))


def _reach(shape: Array, widest: Array) -> Array:
    """Each variable's deviation, as a share of its widest."""
    relative = shape * computed_once(1 / or_one(widest))[:, None]
    return jnp.sqrt(times(relative**2, jnp.ones_like(widest)))  # Quicker than XLA's sum.
