"""Recursive differential grouping on its own."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.first_state import start
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal, read_setup
from jaxcc.engines.runs import unlimited
from jaxcc.methods.algorithm import one_cycle
from jaxcc.methods.cooperative.groupings.rdg import LearnedGrouping, rdg2
from jaxcc.parts.protocol import Grouping
from jaxcc.parts.shape import Shape
from jaxcc.problem.description import Traits
from jaxcc.problem.problem import Problem, description_of
from jaxcc.results.plots import new_axes
from jaxcc.tracing.problems import with_residuals_counted

_MOST_LABELS = 20  # Of groups, on the axis of a plot.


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
        """Draw a row for each group, with a tick at each of its variables. Returns the axes."""
        ax = ax or new_axes()
        names = [f"group {number + 1}" for number in range(len(self.groups))]
        ax.eventplot([*self.groups, self.separable], colors="0.15", linelengths=0.8, linewidths=0.7)
        shown = [*range(0, len(names), len(names) // _MOST_LABELS + 1), len(names)]
        ax.set_yticks(shown, [[*names, "separable"][row] for row in shown])
        ax.set(xlabel="variable", ylim=(len(names) + 0.6, -0.6))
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

    Examples:
        >>> problem = jaxcc.Problem(lambda x: x[0] * x[3] + jnp.sum(x**2), lower=-1, upper=2, dim=5)
        >>> [group.tolist() for group in jaxcc.find_groups(problem).groups]
        [[0, 3]]
    """
    grouping = rdg2() if grouping is None else grouping
    if not isinstance(grouping, LearnedGrouping):
        raise TypeError(f"grouping must be jaxcc.rdg2() or jaxcc.rdg3(), got {grouping!r}")
    problem = with_residuals_counted(problem)
    description = description_of(problem)
    if description.traits.noisy or description.traits.is_constrained:
        raise ValueError("find_groups compares exact values: it takes no noise or constraints")
    shape = Shape(problem.dim, members=2, traits=Traits(residuals=description.traits.residuals))
    stage = dataclasses.replace(grouping.stage, optional=False).bound(shape)
    plan = Plan("rdg", shape, (stage,))
    setup = read_setup(description, Goal(max_evals=int(unlimited())))
    state, _ = one_cycle(plan, problem, start(plan, jax.random.key(0), setup))
    links = np.asarray(state.search.links)
    groups = [np.flatnonzero(links == label) for label in np.unique(links[links >= 0])]
    return FoundGroups(groups=groups, separable=np.flatnonzero(links < 0), nfev=int(state.nfev))
