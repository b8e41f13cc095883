"""Joining parts into an algorithm."""

from typing import Any, Literal

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.sweep import ForCycles, ScoreMembers, Sweep
from jaxcc.parts.allocation import round_robin
from jaxcc.parts.grouping import random_grouping
from jaxcc.parts.protocol import Allocation, Grouping, Optimizer, SizePolicy
from jaxcc.parts.sansde import sansde
from jaxcc.parts.sizes import fixed_size
from jaxcc.parts.stage import Stage
from jaxcc.parts.weighting import TARGETS
from jaxcc.problem.checks import whole_number


def cooperative(
    *,
    grouping: Grouping | None = None,
    sizes: SizePolicy | int = 100,
    optimizer: Optimizer | None = None,
    generations: int | Literal["size"] | None = None,
    cycles: int | None = None,
    allocation: Allocation | None = None,
    weighting: Stage | None = None,
    members: int = 50,
    name: str = "cooperative",
) -> Algorithm:
    sweep = Sweep(
        grouping=_part("grouping", grouping or random_grouping(), "init", "split"),
        sizes=_part("sizes", sizes if hasattr(sizes, "choose") else fixed_size(sizes), "init", "sizes"),
        optimizer=_part("optimizer", optimizer or sansde(), "init", "ask", "tell"),
        allocation=_part("allocation", allocation or round_robin(), "init", "next"),
        generations=_generations(generations, cycles, TARGETS if weighting else 0),
    )
    stages = [ScoreMembers(every_cycle=False), sweep, ScoreMembers(every_cycle=True), weighting]
    return Algorithm(name, whole_number("members", members, least=4), tuple(filter(None, stages)))


def _generations(
    generations: Any, cycles: int | None, extra_visits: int
) -> int | Literal["size"] | ForCycles:
    if cycles is not None:
        if generations is not None:
            raise ValueError("give generations or cycles, not both: each sets the length of a visit")
        return ForCycles(whole_number("cycles", cycles), extra_visits)
    if generations == "size":
        return "size"
    return whole_number("generations", 1 if generations is None else generations)


def _part(role: str, part: Any, *attributes: str) -> Any:
    missing = [attribute for attribute in attributes if not hasattr(part, attribute)]
    if missing or isinstance(part, type):
        hint = "; call it to get one" if callable(part) else ""
        raise TypeError(f"{role} must be an object with {', '.join(attributes)}, got {part!r}{hint}")
    try:
        hash(part)
    except TypeError:
        raise TypeError(f"{role} must be hashable, as a frozen dataclass is; got {part!r}") from None
    return part
