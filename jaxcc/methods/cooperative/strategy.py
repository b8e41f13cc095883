"""An evolution strategy that adapts the shape of its samples. `cma` runs one on each group.

It is CMA-ES in the form that needs no decomposition (MA-ES; Beyer and Sendhoff, 2017). With z ~ N(0, I), and
w the weights of the samples by rank, positive for the better half and negative for the rest:

    x     = mean + sigma (upper - lower) M z,  folded back into the box
    mean  = the sum of w x over the better half
    s     = (1 - c_s) s + sqrt(c_s (2 - c_s) mu_eff) (the sum of w z over the better half)
    M     = M (I + c_1 / 2 (s s' - I) + c_mu / 2 sum(w (z z' - I))) exp(c_d / 2 diag(sum(w (z^2 - 1))))
    sigma = sigma exp(c_s / d_s (|s| / E|z| - 1))

The last factor of M learns each variable's scale at a faster rate (after Akimoto and Hansen, 2020). In the
linear form, M is those scales times a few rank-one factors (LM-MA-ES; Loshchilov, Glasmachers and Beyer,
2019).
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.compiling.jaxprs import key_from
from jaxcc.parts import draws
from jaxcc.parts.basics import int32, select
from jaxcc.parts.protocol import Asked
from jaxcc.parts.state import Box
from jaxcc.problem.hints import computed_once
from jaxcc.problem.indexing import iota
from jaxcc.problem.numerics import or_one, times

DOUBLINGS = 5  # A generation has up to 2^5 batches.
_DIRECTIONS = 6  # Of the linear form. Further ones would learn too slowly to matter.
_WIDEST = 0.5  # In widths of the box. Beyond it, folded samples are as good as uniform.


class Strategy(NamedTuple):
    """Rows past `size` are padding."""

    mean: Array
    shape: Array  # M. In the linear form, a column of scales and then one for each direction.
    path: Array  # s
    sigma: Array  # In widths of the box.
    doublings: Array  # Of the number of batches in a generation.


class Generation(NamedTuple):
    """Earlier batches are kept as their seeds and values, and are drawn again for the update."""

    seeds: Array
    values: Array
    told: Array  # Batches.
    steps: Array  # M z, for the last batch.


class Outcome(NamedTuple):
    """Of a batch. Its other fields mean something only if it ended a generation."""

    ended: Array
    best: Array
    spread: Array  # From the best value to the median.


def sample_size(size: int) -> int:
    return 4 + int(3 * math.log(size))


def first_shape(size: int, linear: bool, dtype: jnp.dtype) -> Array:
    if linear:
        return jnp.zeros((size, 1 + _DIRECTIONS), dtype).at[:, 0].set(1)
    return jnp.eye(size, dtype=dtype)


def no_generation(rows: int, samples: int, dtype: jnp.dtype, doublings: int = DOUBLINGS) -> Generation:
    return Generation(
        seeds=jnp.zeros((2**doublings, 2), jnp.uint32),
        values=jnp.zeros((2**doublings, samples), dtype),
        told=int32(0),
        steps=jnp.zeros((rows, samples), dtype),
    )


def fold(points: Array, lower: Array, upper: Array) -> Array:
    """Mirror at the bounds, so that the strategy sees a continuous function on all of space."""
    width = upper - lower
    offset = points - lower
    phase = offset - 2 * width * jnp.floor(offset * computed_once(0.5 / or_one(width)))
    return jnp.where((points >= lower) & (points <= upper), points, upper - jnp.abs(phase - width))


@functools.cache
def _weights(samples: int, doublings: int) -> tuple[np.ndarray, np.ndarray]:
    """For each size of generation: the weights by rank, each sign summing to 1 or -1, and mu_eff."""
    table = np.zeros((doublings + 1, samples * 2**doublings))
    for row in range(doublings + 1):
        count = samples * 2**row
        raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
        table[row, :count] = raw / np.where(raw > 0, raw[raw > 0].sum(), -raw[raw < 0].sum())
    return table, 1 / (table.clip(0) ** 2).sum(axis=1)


def _normals(seed: Array, like: Array, size: Array) -> Array:
    normals = draws.normal(draws.uniform(key_from(seed), 0, like.shape))
    is_variable = iota(len(like)) < size
    return computed_once(jnp.where(is_variable[:, None], normals, 0)).astype(like.dtype)


def _shaped(shape: Array, normals: Array, linear: bool) -> Array:
    """M z"""
    if not linear:
        return times(shape, normals)

    rates = [min(0.1, 1 / (1.5**i * len(shape))) for i in range(_DIRECTIONS)]

    def stretch(number: Array, steps: Array) -> Array:
        direction = shape[:, 1 + number, None]
        rate = jnp.asarray(rates, shape.dtype)[number]
        return steps + direction * (rate * (direction * steps).sum(axis=0))

    return shape[:, :1] * lax.fori_loop(0, _DIRECTIONS, stretch, normals)


def sample(
    own: Strategy, generation: Generation, key: Array, size: Array, box: Box, linear: bool
) -> Asked[Generation]:
    """A batch of points, as columns."""
    lower, upper = box
    seed = jax.random.key_data(key)
    steps = _shaped(own.shape, _normals(seed, generation.steps, size), linear)
    points = own.mean[:, None] + (own.sigma * (upper - lower))[:, None] * steps
    generation = generation._replace(seeds=generation.seeds.at[generation.told].set(seed), steps=steps)
    return generation, fold(points, lower[:, None], upper[:, None])


def learn(
    strategy: Strategy, generation: Generation, values: Array, size: Array, widths: Array, linear: bool
) -> tuple[Strategy, Generation, Outcome]:
    """Take the values of a batch, and update the strategy if that ends a generation."""
    values = generation.values.at[generation.told].set(values)
    generation = generation._replace(values=values, told=generation.told + 1)
    ended = generation.told >= 1 << strategy.doublings
    nothing = jnp.zeros_like(strategy.sigma)
    update = functools.partial(_updated, strategy, generation, size, widths, linear)
    strategy, best, spread = lax.cond(ended, update, lambda: (strategy, nothing, nothing))
    generation = generation._replace(told=jnp.where(ended, 0, generation.told))
    return strategy, generation, Outcome(ended, best, spread)


class _Rates(NamedTuple):
    """The numbers of the equations, for one size of group and of generation."""

    n: Array  # Variables.
    samples: Array  # In the generation.
    mu_eff: Array
    c_1: Array
    c_mu: Array
    c_d: Array
    c_s: Array
    d_s: Array
    negative: Array  # What the negative weights are multiplied by.


class _Sums(NamedTuple):
    """Over the samples of a generation."""

    normal: Array  # w z, over the better half.
    step: Array  # w M z, likewise.
    squares: Array  # w (z^2 - 1)
    products: Array  # w M z z'
    best: Array
    median: Array


def _updated(
    strategy: Strategy, generation: Generation, size: Array, widths: Array, linear: bool
) -> tuple[Strategy, Array, Array]:
    """The strategy after a generation, with the best value and the spread of its `Outcome`."""
    dtype = strategy.mean.dtype
    batches, batch_size = generation.values.shape
    weights, mu_effs = (jnp.asarray(each, dtype) for each in _weights(batch_size, batches.bit_length() - 1))
    is_variable = iota(len(widths)) < size
    rates = _rates(size.astype(dtype), generation.told * batch_size, mu_effs[strategy.doublings])
    sums = _sums(strategy, generation, size, weights, rates, linear)
    n, c_s = rates.n, rates.c_s

    mean = strategy.mean + strategy.sigma * widths * sums.step
    path = (1 - c_s) * strategy.path + jnp.sqrt(c_s * (2 - c_s) * rates.mu_eff) * sums.normal
    path = jnp.where(is_variable, path, 0)

    # The longest row of M is kept at 1, and sigma takes up its length, so that neither drifts out of range.
    scales = jnp.exp(rates.c_d / 2 * (sums.squares - sums.squares.sum() / n))
    scales = computed_once(jnp.where(is_variable, scales, 1))
    if linear:
        shape = _linear_shape(strategy.shape, scales, sums, rates)
        reach = shape[:, 0].max()
        shape = shape.at[:, 0].divide(reach)
    else:
        shape = _full_shape(strategy.shape, path, sums, rates) * scales
        reach = jnp.sqrt(jnp.where(is_variable, (shape**2).sum(axis=1), 0).max())
        shape = shape / reach

    usual_length = jnp.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # E|z|
    growth = jnp.exp(jnp.minimum(c_s / rates.d_s * (jnp.sqrt((path**2).sum()) / usual_length - 1), 1))
    sigma = (strategy.sigma * growth * reach).clip(float(jnp.finfo(dtype).tiny) ** 0.9, _WIDEST)

    updated = strategy._replace(mean=mean, shape=shape, path=path, sigma=sigma)
    spread = sums.median - sums.best
    return select(jnp.isfinite(reach), updated, strategy), sums.best, jnp.where(jnp.isnan(spread), 0, spread)


def _rates(n: Array, samples: Array, mu: Array) -> _Rates:
    """Those of Akimoto and Hansen, for a full matrix and for a diagonal."""

    def rank_one_rate(freedom: Array | int) -> Array:
        return 1 / (2 * (freedom + 1) * (n + 1) ** 0.75 + mu / 2)

    count = samples.astype(n.dtype)
    gathered = mu + 1 / mu - 2 + count / (2 * count + 10)
    c_1 = rank_one_rate((n + 1) / 2)
    c_mu = jnp.minimum(gathered * c_1, 1 - c_1)
    # With many variables the usual rates shrink sigma far more slowly than the strategy could converge.
    c_s = (mu + 2) / (n + mu + 5)
    c_s = jnp.maximum(c_s, jnp.minimum(c_s * (n / 60).clip(1, 3), 0.3))
    return _Rates(
        n=n,
        samples=samples,
        mu_eff=mu,
        c_1=c_1,
        c_mu=c_mu,
        c_d=jnp.minimum(gathered * rank_one_rate(1) / 2, 0.3),
        c_s=c_s,
        d_s=(1 + c_s + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (n + 1)) - 1, 0)) / (n / 40).clip(1, 2),
        negative=jnp.minimum(1 + c_1 / c_mu, (1 - c_1 - c_mu) / (n * c_mu)).clip(0, 1.5),
    )


def _ranks(generation: Generation, batch: Array) -> Array:
    """Of one batch's values, among those of the whole generation. Ties go to the earlier."""
    own = generation.values[batch]
    place = iota(len(own))

    def add_those_ahead(other: Array, ranks: Array) -> Array:
        rivals = generation.values[other][:, None]
        is_earlier = (other * len(own) + place)[:, None] < batch * len(own) + place
        return ranks + ((rivals < own) | ((rivals == own) & is_earlier)).sum(axis=0, dtype=jnp.int32)

    return lax.fori_loop(int32(0), generation.told, add_those_ahead, 0 * place)


def _sums(
    strategy: Strategy,
    generation: Generation,
    size: Array,
    weights_by_rank: Array,
    rates: _Rates,
    linear: bool,
) -> _Sums:
    def add_batch(batch: Array, sums: _Sums) -> _Sums:
        values = generation.values[batch]
        normals = _normals(generation.seeds[batch], generation.steps, size)
        ranks = _ranks(generation, batch)
        weights = weights_by_rank[strategy.doublings, ranks]
        redrawn = functools.partial(_shaped, strategy.shape, normals, linear)
        steps = lax.cond(batch == generation.told - 1, lambda: generation.steps, redrawn)
        # A long bad step counts as one of the usual length, so that M keeps its rank.
        lengths = jnp.maximum((normals**2).sum(axis=0), 1e-6)
        signed = computed_once(jnp.where(weights > 0, weights, rates.negative * weights * rates.n / lengths))
        better = computed_once(jnp.maximum(weights, 0))
        return _Sums(
            normal=sums.normal + (normals * better).sum(axis=1),
            step=sums.step + (steps * better).sum(axis=1),
            squares=sums.squares + (normals**2 * signed).sum(axis=1),
            products=sums.products if linear else sums.products + times(steps * signed, normals.T),
            best=jnp.minimum(sums.best, values.min()),
            median=jnp.minimum(sums.median, jnp.where(ranks >= rates.samples // 2, values, jnp.inf).min()),
        )

    zeros = jnp.zeros_like(strategy.mean)
    unknown = jnp.full_like(strategy.sigma, jnp.inf)
    products = jnp.zeros(() if linear else strategy.shape.shape, zeros.dtype)
    empty = _Sums(normal=zeros, step=zeros, squares=zeros, products=products, best=unknown, median=unknown)
    return lax.fori_loop(int32(0), generation.told, add_batch, empty)


def _full_shape(shape: Array, path: Array, sums: _Sums, rates: _Rates) -> Array:
    kept = 1 - (rates.c_1 + rates.c_mu * (1 - rates.negative)) / 2
    rank_one = rates.c_1 / 2 * times(shape, path)[:, None] * path
    return kept * shape + rank_one + rates.c_mu / 2 * sums.products


def _linear_shape(shape: Array, scales: Array, sums: _Sums, rates: _Rates) -> Array:
    """Each direction is a path like s, which remembers four times as many samples as the one before it."""
    spans = (4.0 ** np.arange(_DIRECTIONS) * len(shape)).astype(shape.dtype)
    c = jnp.minimum(rates.samples.astype(shape.dtype) / spans, 0.5)
    directions = (1 - c) * shape[:, 1:] + jnp.sqrt(rates.mu_eff * c * (2 - c)) * sums.normal[:, None]
    return jnp.concatenate([shape[:, :1] * scales[:, None], directions], axis=1)
