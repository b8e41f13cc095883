"""The names in saved files. They are a format: code may be renamed, and they stay."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from jaxcc.cycle.plan import Plan
from jaxcc.methods.portfolio.portfolio import Dormant, Turn
from jaxcc.methods.searches.hops.hops import Hops
from jaxcc.parts.stage import Stage
from jaxcc.problem.arrays import PyTree

# The saved name of each built-in part, by the name of its class.
PARTS = {
    "ScoreMembers": "members",
    "Centroid": "centroid",
    "Restart": "restart",
    "FindLinks": "links",
    "FindLinksAtOnce": "links-at-once",
    "QuasiNewton": "quasi-newton",
    "FocusedQuasiNewton": "quasi-newton",
    "CoordinateSearch": "coordinates",
    "CoordinateMethod": "coordinates",
    "EvolutionStrategy": "strategy",
    "OwnSearch": "local-search",
    "AdaptiveWeighting": "weighting",
    "Refine": "refine",
    "Sweep": "visits",
    "SweepAtOnce": "rounds",
    "ForCycles": "for-cycles",
    "RandomGrouping": "random",
    "DeltaGrouping": "delta",
    "FixedGroups": "fixed",
    "LearnedGrouping": "learned",
    "FixedSize": "one-size",
    "UniformSizes": "uniform",
    "RecordSizes": "by-record",
    "Sansde": "sansde",
    "Shade": "shade",
    "Cma": "cma",
    "RoundRobin": "round-robin",
    "Contribution": "contribution",
    "FindBlocks": "block-tests",
    "Selector": "shares",
    "Turn": "turn",
    "BlockStrategies": "blocks",
    "MirroredSearch": "mirrored",
    "AdaptedStrategy": "adapted",
    "Sqp": "sqp",
    "Hops": "hops",
    "JacCheck": "jac-check",
    "Leftovers": "leftovers",
    "Multipliers": "multipliers",
    "Restoration": "restoration",
    "Reevaluation": "review",
    "MovingBox": "moving-box",
    "WholeSteps": "whole-steps",
}
# A field of a part or a record is saved under its own name, unless it is listed here.
RENAMED = {
    "State": {"memories": "stages", "progress": "ledger"},
    "Search": {"ranking": "referee"},
    "Ranking": {"is_far_outside": "strays"},
    "Proposal": {"size": "count"},
    "Shares": {
        "evals_owed": "credits",
        "least_shares": "floors",
        "evals_since_lead": "behind",
        "potentials": "hopes",
    },
    "Restart": {"cycles": "patience"},
    "SweepAtOnce": {"sweep": "visits"},
    "RoundMemory": {"sweep": "visits"},
    "LearnedGrouping": {"tests": "stage"},
    "CmaNotes": {"checksum": "team"},
    "CoordinateMemory": {"hop_passes": "patience"},
    "QuasiNewtonMemory": {"active": "focus"},
    "RefineMemory": {"tries_left": "patience"},
    "Dynamics": {"damping": "caution"},
    "MirroredMemory": {"dynamics": "pace"},
    "BlockTests": {"is_shared": "is_hub"},
    "RaceMemory": {"contests": "reviews"},
}
# The stages that a batch size shapes: any, or only one that is wider than the members.
_ANY_BATCH = {"FocusedQuasiNewton", "CoordinateMethod", "FindBlocks", "BlockStrategies", "MirroredSearch"}
_ANY_BATCH |= {"Sqp"}
_WIDE_BATCH = ("QuasiNewton", "CoordinateSearch", "EvolutionStrategy", "SweepAtOnce")


def own_class(thing: object) -> str:
    """The name of its class if that is one of jaxcc's, and otherwise empty."""
    return type(thing).__name__ * type(thing).__module__.startswith("jaxcc.")


def saved_stages(plan: Plan) -> dict[str, Stage]:
    """By their saved names. A budget changes none of them."""
    stages = [each.stage if isinstance(each, Dormant) else each for each in plan.stages]

    def name_of(stage: Stage) -> str:
        if isinstance(stage, Turn):
            return f"method-{stage.number}" if stage.is_users else name_of(stage.method)
        return PARTS[own_class(stage.descent if isinstance(stage, Hops) else stage)]

    names = list(map(name_of, stages))
    names = [f"first-{name}" if name in names[number + 1 :] else name for number, name in enumerate(names)]
    return dict(zip(names, stages, strict=True))


def settings_of(part: Any) -> dict[str, object]:
    """A built-in part's, by their saved names. One that has its default is left out, so parts can grow."""
    kind, fields = own_class(part), (each for each in dataclasses.fields(part) if each.compare)
    settings = {
        RENAMED.get(kind, {}).get(field.name, field.name): value
        for field in fields
        if field.name != "shape" and (value := getattr(part, field.name)) is not field.default
    }
    batch_size = kind in _WIDE_BATCH and part.shape.wide_batch
    batch_size = part.shape.batch_size if kind in _ANY_BATCH else batch_size
    return settings | ({"batch_size": batch_size} if batch_size else {})


def leaf_names(tree: PyTree, prefix: str = "", stages: Iterable[str] = ()) -> Iterator[str]:
    """The saved name of each leaf, in JAX's order. What a user's part remembers is named by its own keys."""
    if renamed := RENAMED.get(own_class(tree)):
        for field, value in tree._asdict().items():
            name = prefix + renamed.get(field, field)
            if name == "stages" and stages:
                for stage_name, memory in zip(stages, value, strict=True):
                    yield from leaf_names(memory, f"stages.{stage_name}.")
            else:
                yield from leaf_names(value, f"{name}.")
        return
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda node: own_class(node) in RENAMED):
        name = (prefix + jax.tree_util.keystr(path, simple=True, separator=".")).rstrip(".")
        yield from leaf_names(node, f"{name}.") if own_class(node) in RENAMED else [name]
