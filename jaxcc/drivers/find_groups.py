"""Recursive differential grouping on its own."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.engines.runs import unlimited
from jaxcc.parts.groupings.rdg import LearnedGrouping, rdg2
from jaxcc.parts.protocol import Grouping
from jaxcc.problem.problem import Problem
from jaxcc.results.plots import new_axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FoundGroups:
    """The structure that `find_groups` saw.

    Attributes:
        groups: Arrays of variables that interact. They can be passed to `fixed_groups`.
        separable: The variables that interact with no other.
        nfev: The number of points evaluated.
    """

    groups: list[np.ndarray]
    separable: np.ndarray
    nfev: int

    def plot(self, ax: Any = None) -> Any:
        """Draw each group as a square on the diagonal. Returns the axes."""
        ax, start = ax or new_axes(), 0
        for number, group in enumerate(self.groups):
            ax.fill_between(
                [start, start + len(group)], start, start + len(group), color=f"C{number % 10}", linewidth=0
            )
            start += len(group)
        dim = start + len(self.separable)
        ax.plot([start, dim], [start, dim], color="0.3", linewidth=1)
        label = "variables, sorted by group"
        ax.set(xlim=(0, dim), ylim=(dim, 0), aspect="equal", xlabel=label, ylabel=label)
        ax.set_title(f"{len(self.groups)} groups, {len(self.separable)} separable variables")
        return ax

    def __repr__(self) -> str:
        sizes = [len(group) for group in self.groups]
        return f"FoundGroups(sizes={sizes}, separable={len(self.separable)}, nfev={self.nfev})"


def find_groups(problem: Problem, grouping: Grouping | None = None) -> FoundGroups:
    """Find which variables interact, from the objective's values alone. Use float64 if you can.

    Args:
        problem: What to examine.
        grouping: `rdg2()`, the default, or `rdg3()`.

    Example:
        >>> problem = jaxcc.Problem(lambda x: x[0] * x[3] + jnp.sum(x**2), lower=-1, upper=2, dim=5)
        >>> [group.tolist() for group in jaxcc.find_groups(problem).groups]
        [[0, 3]]
    """
    grouping = rdg2() if grouping is None else grouping
    if not isinstance(grouping, LearnedGrouping):
        raise TypeError(f"grouping must be jaxcc.rdg2() or jaxcc.rdg3(), got {grouping!r}")
    if problem._traits.noisy or problem._traits.is_constrained:
        raise ValueError(
            "find_groups compares exact values of the objective alone: it takes no noise or constraints"
        )
    tests = Algorithm(
        "rdg", 2, (dataclasses.replace(grouping.stage, optional=False),), _traits=problem._traits
    )
    state, _ = tests.step(tests.init(jax.random.key(0), problem, int(unlimited())), problem)
    links = np.asarray(state.search.links)
    groups = [np.flatnonzero(links == label) for label in np.unique(links[links >= 0])]
    return FoundGroups(groups, np.flatnonzero(links < 0), int(state.nfev))
