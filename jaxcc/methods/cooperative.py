"""Joining parts into an algorithm."""

from typing import Any, Literal

from jaxcc.cycle.algorithm import Algorithm, plan_of, replanned
from jaxcc.cycle.plan import Plan
from jaxcc.methods.at_once import SweepAtOnce
from jaxcc.methods.sweep import ForCycles, Sweep
from jaxcc.parts.groupings.rdg import FindLinks
from jaxcc.parts.groupings.rdg_at_once import FindLinksAtOnce
from jaxcc.parts.groupings.simple import random_grouping
from jaxcc.parts.optimizers.sansde import sansde
from jaxcc.parts.protocol import Allocation, Grouping, LocalSearch, Optimizer, SizePolicy, optional
from jaxcc.parts.schedules.allocation import round_robin
from jaxcc.parts.schedules.sizes import fixed_size
from jaxcc.parts.searches.own import OwnSearch
from jaxcc.parts.searches.population import Centroid, Restart, ScoreMembers
from jaxcc.parts.searches.refine import Refine
from jaxcc.parts.searches.weighting import TARGETS
from jaxcc.parts.stage import Stage, Widens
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
    refine: Any = None,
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
            are
            merged: a number, `"all"`, or `"batch"` for as many as fill the `batch_size` of `minimize`.

    Examples:
        >>> jaxcc.cooperative(sizes=jaxcc.uniform_sizes([5, 10]), optimizer=jaxcc.shade(), name="mine")
        Algorithm(name='mine', members=50)
    """
    sweep = Sweep(
        grouping=_part("grouping", grouping or random_grouping(), "init", "split"),
        sizes=_part("sizes", sizes if hasattr(sizes, "choose") else fixed_size(sizes), "init", "sizes"),
        optimizer=_part("optimizer", optimizer or sansde(), "init", "ask", "tell"),
        allocation=_part("allocation", allocation or round_robin(), "init", "next"),
        generations=_generations(generations, cycles, TARGETS if weighting else 0),
    )
    stages: list[Any] = [
        ScoreMembers(every_cycle=False),
        optional(Grouping, sweep.grouping, "stage"),
        local_search and _local_search(local_search),
        sweep if at_once in (1, "batch") else _together(sweep, at_once),
        ScoreMembers(every_cycle=True) if sweep.scores_parents else None,
        Centroid() if centroid else None,
        weighting and _part("weighting", weighting, "batches"),
        None if restart_after is None else Restart(whole_number("restart_after", restart_after)),
    ]
    algorithm = Algorithm(
        name,
        whole_number("members", members, least=4),
        Plan(tuple(filter(None, stages)), fills_batches=at_once == "batch"),
    )
    return with_refinement(algorithm, refine)


def with_refinement(algorithm: Algorithm, optimizer: Any) -> Algorithm:
    if optimizer is None:
        return algorithm
    stages = [stage for stage in plan_of(algorithm).stages if not isinstance(stage, Refine)]
    stages.append(Refine(_part("refine", optimizer, "init", "update")))
    earlier = plan_of(algorithm).formerly
    formerly = earlier and with_refinement(earlier, optimizer)
    return replanned(algorithm, stages=tuple(stages), formerly=formerly)


def with_batch_size(algorithm: Algorithm, batch_size: Any) -> Algorithm:
    """The algorithm for a user who can evaluate this many points at once."""
    if batch_size is None:
        return algorithm
    batch_size, members = whole_number("batch_size", batch_size), algorithm.members

    def widened(stage: Any) -> Stage:
        if batch_size <= members and not plan_of(algorithm).methods:
            return stage
        is_free = (
            plan_of(algorithm).fills_batches
            and isinstance(stage, Sweep)
            and stage.allocation == round_robin()
        )
        if is_free and batch_size >= 2 * members:
            stage = _together(stage, batch_size // members)
        # RDG3's limit needs its tests in order. Where the user has not chosen it, it gives way.
        if isinstance(stage, FindLinks) and stage.enough is None:
            return FindLinksAtOnce(stage.optional, batch_size // 2)
        return stage.for_batch_size(batch_size) if isinstance(stage, Widens) else stage

    stages = tuple(map(widened, plan_of(algorithm).stages))
    earlier = plan_of(algorithm).formerly
    formerly = earlier and with_batch_size(earlier, batch_size)
    return replanned(algorithm, stages=stages, batch_size=batch_size, formerly=formerly)


def _together(sweep: Sweep, at_once: Any) -> SweepAtOnce:
    if isinstance(at_once, str):
        one_of("at_once, unless it is a number,", at_once, ("all", "batch"))
    if sweep.allocation != round_robin():
        raise ValueError("an allocation chooses one group after another, so it needs at_once=1")
    return SweepAtOnce(sweep, None if at_once == "all" else whole_number("at_once", at_once))


def _local_search(search: Any) -> Stage:
    if isinstance(search, Stage):
        return search
    _part("local_search", search, "generations", "init", "ask", "tell")
    whole_number("the generations of a local search", search.generations)
    return OwnSearch(search)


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
