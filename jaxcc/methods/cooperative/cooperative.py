"""Cooperative co-evolution, joined from parts. The paper's five algorithms differ in three of them:

             group size                generations a visit      weighting
    DECC-G   100                       enough for 50 cycles     adaptive
    DECC-NW  100                       enough for 50 cycles     none
    DECC     100                       1                        none
    MLCC     drawn by its record       the group size           none
    DECC-ML  drawn when a cycle fails  1                        none

All regroup the variables at random in each cycle, and run SaNSDE on each group.
`methods/recipes.py` names them.
"""

from typing import Literal, cast

from jaxcc.methods.algorithm import Algorithm, algorithm_of
from jaxcc.methods.cooperative.allocation import round_robin
from jaxcc.methods.cooperative.at_once import FillsBatches, SweepAtOnce
from jaxcc.methods.cooperative.generations import read_generations
from jaxcc.methods.cooperative.groupings.simple import random_grouping
from jaxcc.methods.cooperative.optimizers.sansde import sansde
from jaxcc.methods.cooperative.population import Centroid, Restart, ScoreMembers
from jaxcc.methods.cooperative.sizes import fixed_size
from jaxcc.methods.cooperative.sweep import Sweep
from jaxcc.methods.cooperative.weighting import TARGETS
from jaxcc.parts import protocol
from jaxcc.parts.own_parts import local_search_of
from jaxcc.parts.protocol import Allocation, Grouping, LocalSearch, Optimizer, SizePolicy, checked_part
from jaxcc.parts.stage import Stage
from jaxcc.problem.checks import one_of, whole_number

DEFAULT_MEMBERS = 50  # The size of the paper's population.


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
    policy = cast(SizePolicy, sizes if hasattr(sizes, "choose") else fixed_size(sizes))
    sweep = Sweep(
        grouping=checked_part("grouping", grouping or random_grouping(), "init", "split"),
        sizes=checked_part("sizes", policy, "init", "sizes"),
        optimizer=checked_part("optimizer", optimizer or sansde(), "init", "ask", "tell"),
        allocation=checked_part("allocation", allocation or round_robin(), "init", "next"),
        generations=read_generations(generations, cycles, extra_visits=TARGETS if weighting else 0),
    )
    if hasattr(sweep.grouping, "pending"):
        checked_part("a grouping with pending", sweep.grouping, "ask", "tell")

    # The stages of a cycle, in their order.
    stages: list[Stage] = [ScoreMembers(every_cycle=False)]
    if link_tests := protocol.optional(Grouping, sweep.grouping, "stage"):
        stages.append(link_tests)
    if local_search:
        stages.append(local_search_of("local_search", local_search))
    stages.append(_visiting(sweep, at_once))
    if sweep.scores_parents:
        stages.append(ScoreMembers(every_cycle=True))
    if centroid:
        stages.append(Centroid())
    if weighting:
        stages.append(checked_part("weighting", weighting, "batches"))
    if restart_after is not None:
        stages.append(Restart(whole_number("restart_after", restart_after)))
    return algorithm_of(name, members, stages, refine)


def _visiting(sweep: Sweep, at_once: int | str) -> Stage:
    """The sweep, in the form that visits so many groups at once."""
    if isinstance(at_once, str):
        one_of("at_once, unless it is a number,", at_once, ("all", "batch"))
    groups_take_turns = sweep.allocation == round_robin()
    if at_once == 1:
        return sweep
    if at_once == "batch":
        return FillsBatches(sweep) if groups_take_turns else sweep
    if not groups_take_turns:
        raise ValueError("an allocation chooses one group after another, so it needs at_once=1")
    return SweepAtOnce(sweep, None if at_once == "all" else whole_number("at_once", at_once))
