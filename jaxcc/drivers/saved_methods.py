"""Saved work carries on with the method that made it, though a call may now give another."""

import dataclasses

from jaxcc.cycle.plan import Plan
from jaxcc.methods.algorithm import Algorithm, options_of_auto
from jaxcc.methods.handling.reevaluation import Reevaluation
from jaxcc.methods.handling.restoration import Restoration
from jaxcc.methods.recipes import shade_qn
from jaxcc.storage.checkpoint import Saved
from jaxcc.storage.earlier import is_portfolio
from jaxcc.storage.identity import Identity
from jaxcc.storage.leftovers import with_leftovers


def former_default(algorithm: Algorithm) -> Algorithm | None:
    """What the call of `auto` that made this algorithm gave in release 1.0.0."""
    if (options := options_of_auto(algorithm)) is None:
        return None
    return shade_qn(**options, name="shade-qn" if algorithm.name == "portfolio" else algorithm.name)


def method_that_made(saved: Identity, algorithm: Algorithm) -> Algorithm:
    former = former_default(algorithm)
    # A name that the user gave fits both, so the stages must tell.
    if former and saved.get("algorithm") == former.name and not is_portfolio(saved):
        return former
    return algorithm


def plan_that_made(saved: Saved, plan: Plan) -> Plan:
    # Unoptimised code rounds differently, so a run keeps to its own, unless its budget has outgrown that.
    is_brief = plan.is_brief and saved.header.get("brief", False)
    workers = saved.header.get("workers", 1)
    if workers != plan.shape.workers and plan.for_workers:
        plan = plan.for_workers(workers)
    saved_stages = {name.split(".")[1] for name in saved.arrays if name.startswith("stages.")}
    lacks_restoration = "multipliers" in saved_stages and "restoration" not in saved_stages  # As in format 2.
    size = saved.header["identity"].get("algorithm review.size")  # It follows the first budget.
    stages = tuple(
        dataclasses.replace(stage, size=size and int(size)) if isinstance(stage, Reevaluation) else stage
        for stage in plan.stages
        if not (isinstance(stage, Restoration) and lacks_restoration)
    )
    plan = dataclasses.replace(plan, stages=stages, is_brief=is_brief)
    return with_leftovers(saved.header["format"], saved.arrays, plan)
