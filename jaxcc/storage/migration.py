"""The one migration: from the arrays of any earlier format to those of the present one.

A run keeps all that it had found: its counts, history, best point and population, and what it knew of its
constraints and noise. A search that has changed since starts afresh from there, and learns its steps and
curvature again. An array that the format lacked takes its first value. Everything else resumes exactly.
`leftovers.py` looks after the points that were still owed.
"""

import re

import jax
import numpy as np

from jaxcc.compiling.jaxprs import without_key
from jaxcc.cycle.first_state import start
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.problem.tolerances import MILLIONTH
from jaxcc.storage.earlier import Arrays, has_changed, with_present_names
from jaxcc.storage.names import saved_stages, state_names


def is_lost(number: int, version: int, plan: Plan) -> bool:
    """Whether the stage that had this number in that format is no longer there as it was."""
    names = [name for name in saved_stages(plan) if name != "leftovers"]
    return _is_early_portfolio(version, names) or number >= len(names) or has_changed(names[number], version)


def _is_early_portfolio(version: int, names: list[str]) -> bool:
    return version < 4 and "rule" in names


def migrated(version: int, arrays: Arrays, plan: Plan, setup: Setup) -> Arrays:
    names = list(saved_stages(plan))
    if version == 1:
        arrays = _with_stages_named(arrays, names)
    if version <= 2:
        arrays = arrays | _judged_as_in_format_2(arrays)

    dropped = [f"stages.{name}." for name in names if has_changed(name, version)]
    if _is_early_portfolio(version, names):  # Its groups were those of its own methods.
        dropped += ["search.groups.", "search.links", "search.generations"]
        dropped += ["search.population"] if plan.shape.is_lean else []
    kept = {name: array for name, array in arrays.items() if not name.startswith(tuple(dropped))}
    arrays = _first_values(plan, setup, runs=len(arrays["stage"])) | kept
    return arrays | _between_turns(version, arrays, plan) if "rule" in names else arrays


def _with_stages_named(arrays: Arrays, names: list[str]) -> Arrays:
    """Format 1 knew a stage by its number."""

    def named(number: re.Match[str]) -> str:
        return f"stages.{names[int(number[1])]}"

    return with_present_names(
        {re.sub(r"^memories\.(\d+)", named, name): array for name, array in arrays.items()}
    )


def _judged_as_in_format_2(arrays: Arrays) -> Arrays:
    """A run keeps the one tolerance, 1e-6, by which its points were judged."""
    if (lower := arrays.get("search.ranking.lower")) is None:
        return {}
    ranking = {
        "limits.least_tolerance": np.full_like(lower, MILLIONTH),
        "limits.most_tolerance": np.full_like(lower, MILLIONTH),
        "limits.is_given": np.ones(lower.shape, bool),
    }
    for point in ("found", "confirmed"):
        if (violation := arrays.get(f"search.ranking.{point}.violation")) is not None:
            ranking[f"{point}.is_feasible"] = violation < MILLIONTH
    return {f"search.ranking.{name}": array for name, array in ranking.items()}


def _first_values(plan: Plan, setup: Setup, runs: int) -> Arrays:
    """Of the search and the stages, as in a new run."""
    state = start(plan, jax.random.key(0), setup)
    leaves = zip(state_names(state, plan), map(without_key, jax.tree.leaves(state)), strict=True)
    wanted = ("search.", "stages.")
    return {
        name: np.broadcast_to(leaf, (runs, *leaf.shape)) for name, leaf in leaves if name.startswith(wanted)
    }


def _between_turns(version: int, arrays: Arrays, plan: Plan) -> Arrays:
    """The changes that put a portfolio before its next turn, with no second opening."""
    names = list(saved_stages(plan))

    def restarted(stages: np.ndarray) -> np.ndarray:
        return np.where([number >= 0 and is_lost(number, version, plan) for number in stages], 0, stages)

    changes = {
        "stage": restarted(arrays["stage"]),
        "search.turns.is_opening": np.zeros(len(arrays["stage"]), bool),
    }
    if (cut := arrays.get("ledger.cut_stage")) is not None:  # A run in its last re-evaluation stays there.
        changes["stage"] = np.where(cut >= 0, names.index("review"), changes["stage"])
        changes["ledger.cut_stage"] = restarted(cut)

    # SHADE once had a place among the methods, before the user's own.
    evals, methods = arrays["search.shares.evals"], arrays["search.turns.evals"].shape[1]
    if evals.shape[1] < methods:  # It ran alone.
        evals = arrays["search.turns.evals"]
    elif evals.shape[1] > methods:
        evals = np.delete(evals, methods - sum(name.startswith("method.") for name in names), axis=1)
    changes["search.turns.evals"] = evals

    # A descent may have put its own point in place of the best one.
    if "search.ranking.found.x" not in arrays:
        is_apart = arrays["ledger.kept_value"] < arrays["search.value"]
        changes["search.x"] = np.where(is_apart[:, None], arrays["ledger.kept_x"], arrays["search.x"])
        changes["search.value"] = np.where(is_apart, arrays["ledger.kept_value"], arrays["search.value"])
    return changes
