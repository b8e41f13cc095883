"""Groupings that are learned by recursive differential grouping (Sun and others, 2018 and 2019).

The stage of `links.py` finds which variables interact, once. Each cycle then keeps those together.
"""

import dataclasses

from jax import Array

from jaxcc.methods.cooperative.groupings.links import FindLinks
from jaxcc.methods.cooperative.groupings.simple import Memoryless, cut_around
from jaxcc.parts.protocol import Grouping, Groups, Survey
from jaxcc.problem.checks import whole_number

_MIDDLE_WIDTHS = (50, 100, 200)  # Compiled too, so that small groups are not padded to the largest allowed.


@dataclasses.dataclass(frozen=True)
class LearnedGrouping(Memoryless):
    tests: FindLinks
    largest: int | None  # The variables of a larger group are grouped at random.

    @property
    def stage(self) -> FindLinks:
        return self.tests

    def _largest_kept(self, dim: int) -> int:
        return dim if self.largest is None else min(self.largest, dim - 1)

    def widths(self, dim: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
        largest = max(self._largest_kept(dim), 1)
        between = (width for width in _MIDDLE_WIDTHS if min(sizes) < width < largest)
        return (*sizes, *between, max(largest, *sizes))

    def split(self, memory: None, key: Array, survey: Survey, size: Array) -> tuple[None, Groups]:
        return memory, cut_around(key, survey.links, size, self._largest_kept(len(survey.x)))


def _learned(enough: int | None, largest: int | None, optional: bool) -> LearnedGrouping:
    largest = None if largest is None else whole_number("largest", largest, 2)
    return LearnedGrouping(tests=FindLinks(enough=enough, optional=bool(optional)), largest=largest)


def rdg2(*, largest: int | None = None, optional: bool = False) -> Grouping:
    """Learn the groups by RDG2, once, at a cost of O(D log D) evaluations from the budget.

    Variables that interact, directly or through others, form a group. Separable variables are grouped at
    random in each cycle. It sees only additive separability, and float32 hides weak links.

    Args:
        largest: Group at random, too, the variables of a group larger than this or that holds them all.
        optional: Skip the tests if the budget is under 500 evaluations a variable, or there are over 5000.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg2(), sizes=50, generations=50)
    """
    return _learned(None, largest, optional)


def rdg3(enough: int = 50, *, largest: int | None = None, optional: bool = False) -> Grouping:
    """As `rdg2`, but a group stops growing once it has `enough` variables, which breaks up long chains.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg3(), sizes=50, generations=50)
    """
    return _learned(whole_number("enough", enough, 2), largest, optional)
