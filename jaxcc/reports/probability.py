"""Theorem 1 of the paper: how likely random grouping is to put interacting variables together."""

import math

from jaxcc.problem.checks import whole_number

_LEAST_CHANCE = 1e-290  # Below this, the cycles needed may not fit in a float.


def chance_per_cycle(variables: int, groups: int, dim: int | None) -> float:
    variables = whole_number("variables", variables)
    groups = whole_number("groups", groups)
    if dim is None:
        return float(groups) ** (1 - variables)
    dim = whole_number("dim", dim, max(variables, groups))
    if dim % groups:
        raise ValueError(f"the exact form needs equal groups, and {groups} does not divide dim = {dim}")
    return math.prod(max(dim // groups - j, 0) / (dim - j) for j in range(1, variables))


def _binomial_tail(chance: float, cycles: int, at_least: int) -> float:
    from scipy.special import betainc

    # The incomplete beta function keeps its relative accuracy however small the tail is.
    if at_least > cycles:
        return 0.0
    return float(betainc(float(at_least), float(cycles - at_least + 1), chance))


def grouping_probability(
    variables: int, groups: int, cycles: float, *, at_least: int = 1, dim: int | None = None
) -> float:
    """The probability that some given variables share a group in `at_least` of `cycles` random groupings.

    Args:
        variables: How many variables interact.
        groups: The number of groups.
        cycles: The number of cycles.
        at_least: In how many of them the variables must meet.
        dim: The number of all variables, for the exact form with equal groups. Without it, each variable
            picks its group independently, as in the paper's Theorem 1.

    Examples:
        >>> round(jaxcc.grouping_probability(2, groups=10, cycles=50, at_least=2), 4)
        0.9662
    """
    chance = chance_per_cycle(variables, groups, dim)
    return _binomial_tail(chance, whole_number("cycles", cycles), whole_number("at_least", at_least))


def cycles_needed(
    variables: int, groups: int, confidence: float, *, at_least: int = 1, dim: int | None = None
) -> int:
    """The fewest cycles for which `grouping_probability` reaches `confidence`.

    Examples:
        >>> jaxcc.cycles_needed(4, groups=10, confidence=0.95)
        2995
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie strictly between 0 and 1, got {confidence}")
    chance = chance_per_cycle(variables, groups, dim)
    at_least = whole_number("at_least", at_least)
    if chance < _LEAST_CHANCE:
        raise ValueError(f"no number of cycles is enough: the chance in each is {chance:g}")
    too_few, enough = at_least - 1, at_least
    while _binomial_tail(chance, enough, at_least) < confidence:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if _binomial_tail(chance, middle, at_least) < confidence:
            too_few = middle
        else:
            enough = middle
    return enough
