"""What earlier formats called things, and which searches have changed since they were written."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

# Patterns for the names of arrays up to format 4, each with its present form.
_ARRAY_NAMES = {
    r"^ledger\.words$": "ledger.seed",
    r"^search\.referee\.": "search.ranking.",
    r"^(search\.ranking)\.strays$": r"\1.is_far_outside",
    r"^(pending\.\d+)\.count$": r"\1.size",
    r"^(stages\.rounds)\.visits\.": r"\1.sweep.",
    r"^(stages\.(visits|rounds)\.notes.*)\.team$": r"\1.checksum",
    r"^(stages\.refine)\.patience$": r"\1.tries_left",
    r"^(stages\.review)\.reviews$": r"\1.contests",
    r"^(stages\.block-tests)\.is_hub$": r"\1.is_shared",
    r"^(stages\.(mirrored|adapted\.strategy))\.pace\.momentum$": r"\1.dynamics.momentum",
    r"^(stages\.(mirrored|adapted\.strategy))\.pace\.caution$": r"\1.dynamics.damping",
    r"^(stages\.adapted)\.strategy\.roughness\.": r"\1.roughness.",
}
# Likewise for the entries of an identity.
_ENTRY_NAMES = {
    r"^(algorithm (restart|stage \d+))\.patience$": r"\1.cycles",
    r"^(algorithm rounds)\.visits\b": r"\1.sweep",
    r"^(algorithm .*\.grouping)\.stage\b": r"\1.tests",
}
# The format since which each stage of a search has been as it is now. A user's method is "method.NAME".
_UNCHANGED_SINCE = {
    "start": 5,
    "mirrored": 4,
    "adapted": 4,
    "block-tests": 4,
    "blocks": 4,
    "rule": 5,
    "hops": 5,
    "descent": 5,
    "local-descent": 5,
    "coordinate-search": 5,
    "local-strategy": 5,
    "method": 5,
}
# The local searches that the default's own have replaced, with their successors.
_SUCCESSORS = {
    "strategy": "local-strategy",
    "coordinates": "coordinate-search",
    "quasi-newton": "local-descent",
}


def _renamed(name: str, patterns: dict[str, str]) -> str:
    for pattern, present in patterns.items():
        name = re.sub(pattern, present, name)
    return name


def with_present_names(arrays: Arrays) -> Arrays:
    return {_renamed(name, _ARRAY_NAMES): array for name, array in arrays.items()}


def has_changed(stage: str, version: int) -> bool:
    """Since that format, by the stage's saved name."""
    return version < _UNCHANGED_SINCE.get(stage.partition(".")[0], 1)


def _portfolio_format(identity: Mapping[str, Any]) -> int | None:
    """Of the earlier portfolio that has this identity. None for any other algorithm."""
    if "algorithm turns" in identity:
        return 2
    if "algorithm shares" in identity:
        is_as_now = identity.get("algorithm shares.revision") == "4" and not ran_only_shade(identity)
        return 4 if is_as_now else 3
    return None


def ran_only_shade(identity: Mapping[str, Any]) -> bool:
    """Such a portfolio no longer exists. Any other may carry on from what it found."""
    return "('shade',)" in (identity.get("algorithm turns.methods"), identity.get("algorithm shares.names"))


def is_portfolio(identity: Mapping[str, Any]) -> bool:
    """Of any format."""
    return "algorithm rule" in identity or _portfolio_format(identity) is not None


def last_format_like(identity: Mapping[str, Any]) -> int | None:
    """The last format in which the algorithm of this identity took its own path. None if it still does."""
    if version := _portfolio_format(identity):
        return version
    return 4 if any(f"algorithm {name}" in identity for name in _SUCCESSORS) else None


def comparable(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Two identities in the same terms. Of a search that has changed, only the user's choices are left."""
    version = _portfolio_format(saved)
    is_replaced = last_format_like(saved) is not None

    def in_common_terms(identity: Mapping[str, Any]) -> dict[str, Any]:
        present = {_renamed(name, _ENTRY_NAMES): value for name, value in identity.items()}
        if version:
            return _portfolio_choices(present, version)
        return _without_local_search(present) if is_replaced else present

    old, new = in_common_terms(saved), in_common_terms(wanted)
    return old | {"methods": new["methods"]} if ran_only_shade(saved) else old, new


def _without_local_search(identity: dict[str, Any]) -> dict[str, Any]:
    """It is left only in the list of stages, under its present name."""
    own = tuple(f"algorithm {name}" for name in (*_SUCCESSORS, *_SUCCESSORS.values()))
    stages = (_SUCCESSORS.get(name, name) for name in identity.get("stages", "").split(", "))
    rest = {name: value for name, value in identity.items() if not name.startswith(own)}
    return rest | {"stages": ", ".join(stages)}


def _portfolio_choices(identity: dict[str, Any], version: int) -> dict[str, Any]:
    """In place of its stages: its methods, batch size, settings and the user's own searches."""
    choices = {
        name: value for name, value in identity.items() if not re.match("algorithm (?!refine)|stages", name)
    }
    listed = (identity.get(f"algorithm {name}") for name in ("turns.methods", "shares.names", "rule.names"))
    names = ast.literal_eval(next(filter(None, listed), "()"))
    choices["methods"] = tuple(
        name for name in names if name != "shade" or "algorithm method.shade" in identity
    )

    # Before format 4, a batch size may have been recorded only if it was more than the members.
    sizes = (int(value) for name, value in identity.items() if name.endswith(".batch_size"))
    choices["batch_size"] = next((size for size in sizes if version >= 4 or size > identity["members"]), None)

    for name, value in identity.items():
        if ".settings." in name or ".method.search" in name:
            choices[re.sub(r"method-(\d+)", lambda number: f"method.{names[int(number[1])]}", name)] = value
    return choices
