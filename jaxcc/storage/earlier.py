"""Saved work carries on with the method that made it, though a call may now give another."""

import dataclasses

from jaxcc.cycle.plan import Plan
from jaxcc.methods.algorithm import Algorithm, options_of_auto
from jaxcc.methods.handling.restoration import Restoration
from jaxcc.methods.recipes import shade_qn
from jaxcc.storage import first_portfolio
from jaxcc.storage.checkpoint import Saved
from jaxcc.storage.identity import Identity


def former_default(algorithm: Algorithm) -> Algorithm | None:
    """What the call of `auto` that made this algorithm gave in release 1.0.0."""
    if (options := options_of_auto(algorithm)) is None:
        return None
    return shade_qn(**options, **{} if algorithm.name == "portfolio" else {"name": algorithm.name})


def method_that_made(saved: Identity, algorithm: Algorithm) -> Algorithm:
    former, stages = former_default(algorithm), set(saved.get("stages", "").split(", "))
    # A user's own name fits both. Format 1 listed no stages, and is older than any change.
    is_former = former and saved.get("algorithm") == former.name and not stages & {"turns", "shares"}
    return former if former and is_former else algorithm


def plan_that_made(saved: Saved, plan: Plan) -> Plan:
    stages = {name.split(".")[1] for name in saved.arrays if name.startswith("stages.")}
    if "multipliers" in stages and "restoration" not in stages:  # As format 2 had it.
        plan = dataclasses.replace(
            plan, stages=tuple(s for s in plan.stages if not isinstance(s, Restoration))
        )
    return first_portfolio.with_leftovers(plan, saved.arrays)
