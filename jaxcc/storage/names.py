"""The names in saved files. A part has a short name, and a field is saved under its own."""

import dataclasses
from typing import Any

import jax

from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.parts.settings import Settings
from jaxcc.parts.stage import Dormant, Stage
from jaxcc.problem.arrays import PyTree

# The saved name of each built-in part, by the name of its class.
PARTS = {
    "ScoreMembers": "members",
    "Centroid": "centroid",
    "Restart": "restart",
    "FindLinks": "links",
    "FindLinksAtOnce": "links-at-once",
    "Start": "start",
    "QuasiNewton": "local-descent",
    "Descent": "descent",
    "OwnPath": "own-path",
    "CoordinateSearch": "coordinate-search",
    "LocalStrategy": "local-strategy",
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
    "Selector": "rule",
    "Turn": "turn",
    "BlockStrategies": "blocks",
    "MirroredSearch": "mirrored",
    "AdaptedStrategy": "adapted",
    "Sqp": "sqp",
    "GaussNewton": "gauss-newton",
    "FitOrSum": "fit-or-sum",
    "FittedSqp": "fitted-sqp",
    "OnlySum": "only-sum",
    "Hops": "hops",
    "JacCheck": "jac-check",
    "Leftovers": "leftovers",
    "Multipliers": "multipliers",
    "Restoration": "restoration",
    "Reevaluation": "review",
    "MovingBox": "moving-box",
    "WholeSteps": "whole-steps",
}
# The stages that any batch size shapes.
_ANY_BATCH = {
    "Descent",
    "Sqp",
    "GaussNewton",
    "CoordinateSearch",
    "MirroredSearch",
    "LocalStrategy",
    "FindBlocks",
    "BlockStrategies",
}
# Those that it shapes only if it is wider than the members.
_WIDE_BATCH = {"SweepAtOnce"}


def own_class(thing: object) -> str:
    """The name of its class if that is one of jaxcc's, and otherwise empty."""
    kind = type(thing)
    return kind.__name__ if kind.__module__.startswith("jaxcc.") else ""


def _name_of(stage: Stage) -> str:
    source = stage.named_after
    if isinstance(source, str):
        return source
    return PARTS[own_class(stage)] if source is stage else _name_of(source)


def saved_stages(plan: Plan) -> dict[str, Stage]:
    """By their saved names. A budget changes none of them."""
    stages = [each.stage if isinstance(each, Dormant) else each for each in plan.stages]
    names = list(map(_name_of, stages))
    names = [f"first-{name}" if name in names[number + 1 :] else name for number, name in enumerate(names)]
    return dict(zip(names, stages, strict=True))


def settings_of(part: Any) -> dict[str, object]:
    """A built-in part's. One that has its default is left out, so parts can grow."""
    settings: dict[str, object] = {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        if isinstance(value, Settings):
            settings |= {f"{field.name}.{name}": each for name, each in value.changes().items()}
        elif field.compare and field.name != "shape" and value is not field.default:
            settings[field.name] = value
    kind = own_class(part)
    if (kind in _ANY_BATCH and part.shape.batch_size) or (kind in _WIDE_BATCH and part.shape.wide_batch):
        settings["batch_size"] = part.shape.batch_size
    return settings


def leaf_names(tree: PyTree, name: str) -> list[str]:
    """Of each leaf, in JAX's order, where the whole tree has this name."""
    paths = (
        jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)
    )
    return [f"{name}.{path}" if path else name for path in paths]


def state_names(state: State, plan: Plan) -> list[str]:
    """Of each leaf of a run's state, in JAX's order."""
    names = []
    for field, value in state._asdict().items():
        if field == "memories":
            for stage, memory in zip(saved_stages(plan), value, strict=True):
                names += leaf_names(memory, f"stages.{stage}")
        else:
            names += leaf_names(value, "ledger" if field == "progress" else field)
    return names
