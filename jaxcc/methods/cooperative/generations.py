"""The length of a visit. With a fixed budget, short visits mean many cycles, and so frequent regrouping."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import int32
from jaxcc.problem.arrays import Count
from jaxcc.problem.checks import whole_number


@dataclasses.dataclass(frozen=True)
class ForCycles:
    """As many generations a visit as make the budget last for a number of cycles."""

    cycles: int
    extra_visits: int  # What a cycle spends after the sweep, in visits.


# DECC-ML has one generation a visit, MLCC as many as the group size, and DECC-G enough for 50 cycles.
Generations = int | Literal["size"] | ForCycles


def read_generations(generations: object, cycles: int | None, extra_visits: int) -> Generations:
    """From the keywords of `cooperative`."""
    if cycles is not None:
        if generations is not None:
            raise ValueError("give generations or cycles, not both: each sets the length of a visit")
        return ForCycles(whole_number("cycles", cycles), extra_visits)
    if generations == "size":
        return "size"
    return whole_number("generations", 1 if generations is None else generations)


def generations_in_cycle(
    rule: Generations, *, size: Array, groups: Array, samples: int, budget: Array
) -> Array:
    """Of each visit, in a cycle with so many groups of this size, and so many samples a generation."""
    if isinstance(rule, ForCycles):
        visits = (groups + rule.extra_visits).astype(int)
        return int32(jnp.maximum(budget // (rule.cycles * samples) // visits, 1))
    return int32(size if rule == "size" else rule)


def generations_planned(rule: Generations, in_cycle: Array, size: Array) -> Count:
    """For a visit to a group of this size. A plain number lets the compiler drop unused work."""
    if isinstance(rule, int):
        return rule
    # A known group may be larger than the cycle's size.
    return jnp.maximum(in_cycle, size) if rule == "size" else in_cycle


def generations_done(rule: Generations, counted: Array) -> Count:
    """Before a generation. It is a plain number if there is only one."""
    return 0 if rule == 1 else counted
