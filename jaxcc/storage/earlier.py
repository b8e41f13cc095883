"""Saved work carries on with the method that made it, though a call may now give another."""

import dataclasses

from jaxcc.cycle.plan import Plan
from jaxcc.methods.algorithm import Algorithm, options_of_auto
from jaxcc.methods.handling.reevaluation import Reevaluation
from jaxcc.methods.handling.restoration import Restoration
from jaxcc.methods.recipes import shade_qn
from jaxcc.storage import earlier_portfolio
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
    identity, names = saved.header["identity"], {name.split(".")[1] for name in saved.arrays if "." in name}
    size = identity.get("algorithm review.size")  # It follows the first budget, and format 3 had none.
    stages = tuple(
        dataclasses.replace(stage, size=size and int(size)) if isinstance(stage, Reevaluation) else stage
        for stage in plan.stages
        if not isinstance(stage, Restoration) or "restoration" in names or "multipliers" not in names
    )  # Format 2 had multipliers with no restoration.
    # Unoptimised code rounds differently, so a run keeps to its own, unless its budget has outgrown that.
    plan = dataclasses.replace(
        plan, stages=stages, is_brief=plan.is_brief and saved.header.get("brief", False)
    )
    return earlier_portfolio.with_leftovers(identity, saved.arrays, plan)
