"""Groupings that cost no evaluations: at random, by recent change, or as the user gives them.

The paper's is the first. Variables that interact must share a group to move together, and each new shuffle
gives them another chance to.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts.protocol import Grouping, Groups, Survey, cut
from jaxcc.problem.indexing import iota


def shuffled(key: Array, dim: int) -> Array:
    return jax.random.permutation(key, iota(dim))


class Memoryless(Grouping):
    """A grouping that carries nothing from one cycle to the next."""

    def init(self, population: Array) -> None:
        return None


@dataclasses.dataclass(frozen=True)
class RandomGrouping(Memoryless):
    cuts_evenly: ClassVar[bool] = True

    def split(self, memory: None, key: Array, survey: Survey, size: Array) -> tuple[None, Groups]:
        return memory, cut(shuffled(key, len(survey.x)), size)


def random_grouping() -> Grouping:
    """Shuffle the variables anew in every cycle (Yang, Tang and Yao, 2008).

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.random_grouping(), sizes=25)
    """
    return RandomGrouping()


@dataclasses.dataclass(frozen=True)
class DeltaGrouping(Grouping):
    cuts_evenly: ClassVar[bool] = True

    def init(self, population: Array) -> Array:
        return population

    def split(self, before: Array, key: Array, survey: Survey, size: Array) -> tuple[Array, Groups]:
        change = jnp.abs(survey.population - before).mean(axis=1)
        # Ties, as in the first cycle, fall at random and not in the order of the variables.
        order = shuffled(key, len(change))
        return survey.population, cut(order[jnp.argsort(change[order], stable=True)], size)


def delta_grouping() -> Grouping:
    """Order the variables by their mean absolute change in the last cycle (Omidvar, Li and Yao, CEC 2010).

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.delta_grouping(), sizes=50)
    """
    return DeltaGrouping()


def cut_around(key: Array, labels: Array, size: Array, keep_up_to: int) -> Groups:
    """Keep labelled groups of up to `keep_up_to` variables whole. Cut the rest, shuffled, into `size`."""
    dim = len(labels)
    order = shuffled(key, dim)
    order = order[jnp.argsort(labels[order], stable=True)]
    ordered_labels = labels[order]
    label_counts = jnp.zeros(dim + 1, jnp.int32).at[labels + 1].add(1)  # From the label -1, which means none.
    whole_sizes = label_counts[ordered_labels + 1]
    stays_whole = (ordered_labels >= 0) & (whole_sizes <= keep_up_to)
    return cut(order, jnp.where(stays_whole, whole_sizes, size), ordered_labels)


@dataclasses.dataclass(frozen=True)
class FixedGroups(Memoryless):
    groups: tuple[tuple[int, ...], ...]

    def _labels(self, dim: int) -> np.ndarray:
        labels = np.full(dim, -1, np.int32)
        for label, group in enumerate(self.groups):
            if max(group) >= dim:
                raise ValueError(f"group {label} holds variable {max(group)}; the problem has 0 to {dim - 1}")
            labels[list(group)] = label
        return labels

    def widths(self, dim: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
        left_over = int((self._labels(dim) < 0).sum())
        largest = max(map(len, self.groups), default=1)
        return tuple(max(largest, min(size, left_over)) for size in sizes)

    def split(self, memory: None, key: Array, survey: Survey, size: Array) -> tuple[None, Groups]:
        dim = len(survey.x)
        return memory, cut_around(key, jnp.asarray(self._labels(dim)), size, dim)


def fixed_groups(groups: Iterable[Iterable[int]]) -> Grouping:
    """Groups that you know, of any sizes. Variables in none of them are grouped at random.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.fixed_groups([[0, 1, 2], [5, 3]]), sizes=10)
    """
    arrays = [np.asarray(list(group) if isinstance(group, Iterable) else group) for group in groups]
    for number, group in enumerate(arrays):
        if group.ndim != 1 or group.size == 0 or group.dtype.kind not in "iu" or group.min() < 0:
            raise ValueError(f"group {number} must be a list of one or more variable indices, got {group}")
    variables, uses = np.unique(np.concatenate(arrays or [np.empty(0, int)]), return_counts=True)
    if (uses > 1).any():
        raise ValueError(f"variable {variables[uses.argmax()]} is listed twice; groups may not overlap")
    return FixedGroups(tuple(tuple(map(int, group)) for group in arrays))
