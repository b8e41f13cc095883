"""Covariance adaptation on each group. `cooperative/strategy.py` has its equations."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.jaxprs import key_from
from jaxcc.methods.cooperative import strategy as es
from jaxcc.parts.basics import int32
from jaxcc.parts.protocol import Asked, Group, Optimizer
from jaxcc.problem.checks import whole_number
from jaxcc.problem.indexing import iota

_FIRST_SIGMA = 0.3  # In widths of the box, as in CC-RDG3.


class CmaNotes(NamedTuple):
    """Each group's strategy, with one row a variable, so that it outlasts the visit."""

    mean: Array
    shape: Array
    path: Array
    sigma: Array
    variable: Array  # Its own number.
    checksum: Array  # Of the variables that this one was last visited with, and its place among them.


def _checksum(group: Group) -> Array:
    """A hash of the group's variables in their order. It is never 0, which marks those not yet visited."""
    place = jnp.arange(len(group.population), dtype=jnp.uint32)
    mixed = (group.notes.variable.astype(jnp.uint32) + 1) * (place * 2 + 40503) * jnp.uint32(2654435761)
    is_variable = place < group.size.astype(jnp.uint32)
    return jnp.where(is_variable, mixed ^ (mixed >> 15), 0).sum(dtype=jnp.uint32) | 1


@dataclasses.dataclass(frozen=True)
class Cma(Optimizer):
    largest: int  # The widest group that gets a whole covariance.
    scores_parents: ClassVar[bool] = False

    def samples(self, width: int, members: int) -> int:
        return min(es.sample_size(width), members)

    def init(self, population: Array) -> Array:
        return jnp.zeros(2, jnp.uint32)  # The seed of the last batch.

    def init_notes(self, population: Array) -> CmaNotes:
        dim = len(population)
        mean = population.mean(axis=1)
        return CmaNotes(
            mean=mean,
            shape=jnp.zeros((dim, min(dim, self.largest)), mean.dtype),
            path=0 * mean,
            sigma=0 * mean + _FIRST_SIGMA,
            variable=iota(dim),
            checksum=jnp.zeros(dim, jnp.uint32),
        )

    def _is_linear(self, group: Group) -> bool:
        return len(group.population) > self.largest

    def _strategy(self, group: Group) -> es.Strategy:
        """A group with other variables than last time keeps its mean and step, and learns its shape anew."""
        notes, width = group.notes, len(group.population)
        is_variable = iota(width) < group.size
        is_known = ((notes.checksum == _checksum(group)) | ~is_variable).all()
        first_shape = es.first_shape(width, self._is_linear(group), notes.mean.dtype)
        return es.Strategy(
            mean=notes.mean,
            shape=jnp.where(is_known, notes.shape[:, : first_shape.shape[1]], first_shape),
            path=jnp.where(is_known, notes.path, 0),
            sigma=jnp.where(is_variable, notes.sigma, 0).max(),
            doublings=int32(0),
        )

    def _sample(self, key: Array, group: Group) -> Asked[es.Generation]:
        empty = es.no_generation(len(group.population), len(group.values), group.values.dtype, doublings=0)
        box = group.lower[:, 0], group.upper[:, 0]
        return es.sample(self._strategy(group), empty, key, group.size, box, self._is_linear(group))

    def ask(self, seed: Array, key: Array, group: Group) -> Asked[Array]:
        return jax.random.key_data(key), self._sample(key, group)[1]

    def tell(self, seed: Array, group: Group, trials: Array, values: Array) -> tuple[Array, Group]:
        generation, _ = self._sample(key_from(seed), group)
        widths = (group.upper - group.lower)[:, 0]
        strategy, _, _ = es.learn(
            self._strategy(group), generation, values, group.size, widths, self._is_linear(group)
        )
        notes = group.notes._replace(
            mean=strategy.mean,
            shape=lax.dynamic_update_slice(group.notes.shape, strategy.shape, (0, 0)),
            path=strategy.path,
            sigma=jnp.full_like(strategy.path, strategy.sigma),
            checksum=jnp.full_like(group.notes.checksum, _checksum(group)),
        )
        return seed, group._replace(notes=notes)


def cma(*, largest: int = 256) -> Optimizer:
    """An evolution strategy on each group, which keeps its mean, step and covariance between visits.

    It uses only the ranks within a generation, so it scores no parents, and it draws 4 + 3 ln(width) samples.
    Groups that would be drawn at random are drawn once, so that there is something to keep. Its mean starts
    at that of the members, and its step at 0.3 of the box. It does not restart.

    Args:
        largest: The widest group that gets a whole covariance. Wider ones learn scales and a few directions.
            A run holds this many numbers for each variable.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg3(), optimizer=jaxcc.cma(), generations=50)
    """
    return Cma(whole_number("largest", largest, 8))
