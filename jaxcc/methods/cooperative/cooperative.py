"""Joining parts into an algorithm."""

from typing import Literal, cast

from jaxcc.methods.algorithm import Algorithm, algorithm_of
from jaxcc.methods.cooperative.at_once import FillsBatches, SweepAtOnce
from jaxcc.methods.cooperative.groupings.simple import random_grouping
from jaxcc.methods.cooperative.optimizers.sansde import sansde
from jaxcc.methods.cooperative.population import Centroid, Restart, ScoreMembers
from jaxcc.methods.cooperative.schedules import fixed_size, round_robin
from jaxcc.methods.cooperative.sweep import ForCycles, Generations, Sweep
from jaxcc.methods.cooperative.weighting import TARGETS
from jaxcc.parts import protocol
from jaxcc.parts.method import local_search_of
from jaxcc.parts.protocol import Allocation, Grouping, LocalSearch, Optimizer, SizePolicy, checked_part
from jaxcc.parts.stage import Stage
from jaxcc.problem.checks import one_of, whole_number

DEFAULT_MEMBERS = 50


def cooperative(
    *,
    grouping: Grouping | None = None,
    sizes: SizePolicy | int = 100,
    optimizer: Optimizer | None = None,
    generations: int | Literal["size"] | None = None,
    cycles: int | None = None,
    allocation: Allocation | None = None,
    weighting: Stage | None = None,
    local_search: LocalSearch | Stage | None = None,
    centroid: bool = False,
    restart_after: int | None = None,
    refine: object = None,
    members: int = DEFAULT_MEMBERS,
    name: str = "cooperative",
    at_once: int | Literal["all", "batch"] = 1,
) -> Algorithm:
    """Build a cooperative co-evolution from parts. With no arguments it is DECC.

    Args:
        grouping: Divides the variables in each cycle. The default is `random_grouping()`.
        sizes: A group size, or a `SizePolicy`. Sizes above the number of variables become that number.
        optimizer: Works on one group at a time. The default is `sansde()`.
        generations: The generations of a visit: a number (1 by default), or `"size"` for the group size.
        cycles: In place of `generations`: as many as make the budget of trials last this many cycles.
        allocation: Chooses the next group to visit. The default is `round_robin()`.
        weighting: `adaptive_weighting()`, to run after the groups.
        local_search: `quasi_newton()` or a `LocalSearch` of your own, to run before the groups.
        centroid: Also evaluate the mean of the members in each cycle.
        restart_after: Draw a new population after this many cycles with no gain. The best point is kept.
        refine: An optax optimiser, such as `optax.lbfgs()`, that polishes the best point after each cycle
            with up to 200 gradient steps. Its points count in `nfev`, and its gradients in `njev`.
        members: The size of the population.
        name: What results call it.
        at_once: How many groups are visited together, against a frozen context vector, before their winners
            are merged: a number, `"all"`, or `"batch"` for as many as fill the `batch_size` of `minimize`.

    Examples:
        >>> jaxcc.cooperative(sizes=jaxcc.uniform_sizes([5, 10]), optimizer=jaxcc.shade(), name="mine")
        Algorithm(name='mine', members=50)
    """
    given = cast(SizePolicy, sizes if hasattr(sizes, "choose") else fixed_size(sizes))
    grouping = checked_part("grouping", grouping or random_grouping(), "init", "split")
    policy = checked_part("sizes", given, "init", "sizes")
    optimizer = checked_part("optimizer", optimizer or sansde(), "init", "ask", "tell")
    allocation = checked_part("allocation", allocation or round_robin(), "init", "next")
    length = _generations(generations, cycles, TARGETS if weighting else 0)
    sweep = Sweep(grouping, policy, optimizer, allocation, length)
    if hasattr(sweep.grouping, "pending"):
        checked_part("a grouping with pending", sweep.grouping, "ask", "tell")
    stages: tuple[Stage | None, ...] = (
        ScoreMembers(every_cycle=False),
        protocol.optional(Grouping, sweep.grouping, "stage"),
        local_search_of("local_search", local_search) if local_search else None,
        _visits(sweep, at_once),
        ScoreMembers(every_cycle=True) if sweep.scores_parents else None,
        Centroid() if centroid else None,
        weighting and checked_part("weighting", weighting, "batches"),
        None if restart_after is None else Restart(whole_number("restart_after", restart_after)),
    )
    return algorithm_of(name, members, filter(None, stages), refine)


def _visits(sweep: Sweep, at_once: int | str) -> Stage:
    if isinstance(at_once, str):
        one_of("at_once, unless it is a number,", at_once, ("all", "batch"))
    is_free = sweep.allocation == round_robin()
    if at_once in (1, "batch"):
        return FillsBatches(sweep) if is_free and at_once == "batch" else sweep
    if not is_free:
        raise ValueError("an allocation chooses one group after another, so it needs at_once=1")
    return SweepAtOnce(sweep, None if at_once == "all" else whole_number("at_once", at_once))


def _generations(generations: object, cycles: int | None, extra_visits: int) -> Generations:
    if cycles is not None:
        if generations is not None:
            raise ValueError("give generations or cycles, not both: each sets the length of a visit")
        return ForCycles(whole_number("cycles", cycles), extra_visits)
    if generations == "size":
        return "size"
    return whole_number("generations", 1 if generations is None else generations)
