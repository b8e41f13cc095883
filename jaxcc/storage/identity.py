"""Descriptions of algorithms and problems, so that saved work is never continued with something else."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.jaxprs import without_key
from jaxcc.cycle.plan import Plan
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.constraints import is_linear
from jaxcc.problem.description import Description
from jaxcc.problem.problem import Problem, description_of, is_benchmark, parts_of
from jaxcc.storage import earlier
from jaxcc.storage.fingerprint import Fingerprint
from jaxcc.storage.names import PARTS, own_class, saved_stages, settings_of
from jaxcc.tracing.objective import Objective

# An entry is a plain value, or a dict for a digest that holds only under some versions or has gaps.
Identity = dict[str, Any]
# It marks an objective in plain Python, which only its values can tell from another. See `witness.py`.
# Up to format 4, this entry and "args" held digests.
PYTHON_OBJECTIVE = "Python objective"
_TRACE = "problem function"
# Release 1.2.0 recorded keep_feasible only if an inequality had it. Its checkpoints' arrays tell the rest.
KEPT_ROWS = "rows with keep_feasible"
# The entries whose values would mean nothing in a message.
_DIGESTS = {
    KEPT_ROWS,
    "bounds",
    "x0",
    "problem data",
    _TRACE,
    "integrality",
    "log_scale",
    "spread",
    "constraints",
    "constraint_tol",
    "keep_feasible",
}
# Those of an objective. For one in plain Python, only its values can settle them.
_OF_OBJECTIVE = {PYTHON_OBJECTIVE, "args", "problem data", _TRACE}
_MOST_SHOWN = 20  # Items of a tuple. A longer one is a digest.
_MOST_NAMED = 3  # Differences, in a message.


def entry(value: object, *, methods: bool = False) -> Any:
    found = Fingerprint(value, methods=methods)
    if not (found.libraries or found.unread):
        return found.digest
    versions = ", ".join(sorted(found.libraries))
    return {"digest": found.digest, "versions": versions, "unread": sorted(found.unread)}


def _settings(value: Any, path: str) -> Identity:
    is_list = isinstance(value, tuple) and all(isinstance(x, int | str) for x in value)
    if (is_list and 0 < len(value) < _MOST_SHOWN) or isinstance(value, str | int | float | None):
        return {path: str(value)}
    if own_class(value) in PARTS:
        settings = {path: PARTS[own_class(value)]}
        for name, setting in settings_of(value).items():
            settings |= _settings(setting, f"{path}.{name}")
        return settings
    # A user's part: its plain settings by name, for a clear message, and then all of it.
    fields = getattr(value, "__dict__", {}).items()
    named = {f"{path}.{name}": str(each) for name, each in fields if isinstance(each, str | int | float)}
    return named | {f"{path} (its data or code)": entry(value, methods=True)}


def algorithm_identity(plan: Plan) -> Identity:
    stages = {name: stage for name, stage in saved_stages(plan).items() if name != "leftovers"}
    identity = {"algorithm": plan.name, "members": plan.shape.members, "stages": ", ".join(stages)}
    for name, stage in stages.items():
        identity |= _settings(stage, f"algorithm {name}")
    return identity


def space_identity(description: Description) -> Identity:
    """All but the objective. A setting that is not in use has no entry."""
    packing = description.packing
    identity: Identity = {
        "dim": description.dim,
        "dtype": description.dtype.name,
        "bounds": entry((np.asarray(description.lower), np.asarray(description.upper))),
        "form": packing and ", ".join(map("{} {}".format, packing.names, packing.shapes)),
    }
    settings = _of_constraints(description)
    if (scales := description.scales) is not None:
        settings = {"integrality": scales.whole, "log_scale": scales.logs, "spread": scales.spread} | settings
    identity |= {name: entry(value) for name, value in settings.items() if value is not None}
    if description.traits.noisy:
        identity["noisy"] = description.traits.noise
    if description.traits.residuals:
        identity["residuals"] = description.traits.residuals
    return identity


def _of_constraints(description: Description) -> dict[str, object]:
    given, polytope = description.constraints, description.polytope
    settings: dict[str, object] = {}
    if given:
        rules = (None if isinstance(each.rule, Opaque) else each.rule for each in given)
        settings["constraints"] = [
            (rule, each.lower, each.upper) for rule, each in zip(rules, given, strict=True)
        ]
    if any(each.kept is not None and (each.kept & (each.lower < each.upper)).any() for each in given):
        settings["keep_feasible"] = [each.kept for each in given]
    if any(each.tolerance is not None for each in given):
        settings["constraint_tol"] = [each.tolerance for each in given]
    if any(is_linear(each) and (each.lower == each.upper).any() for each in given):
        settings[KEPT_ROWS] = [] if polytope is None else polytope.places.tolist()
    return settings


def problem_identity(problem: Problem, objective: Objective) -> Identity:
    """For a compiled objective, whose trace holds all that it computes with."""
    identity = space_identity(description_of(problem)) | {"problem": problem.name}
    if is_benchmark(problem) and objective.program is None:  # Its name says it all, on any machine.
        return identity
    function = {
        "digest": entry(([program.digest for program in objective.programs], jax.tree.leaves(objective))),
        "versions": f"jax {jax.__version__}, {jax.dtypes.canonicalize_dtype(float).name}",
        "unread": ["the Python that it calls back"] if objective.calls_back else [],
    }
    # Unlike the trace, the data can still be compared under another version of JAX.
    data = objective.data[0] if objective.program else jax.tree.leaves(parts_of(problem)[0])
    arrays = (np.asarray(without_key(leaf)) for leaf in data)
    floats_and_counts = [leaf.astype(np.int64) if leaf.dtype.kind == "i" else leaf for leaf in arrays]
    return identity | {"problem data": entry(floats_and_counts), _TRACE: function}


def python_identity(problem: Problem) -> Identity:
    return space_identity(description_of(problem)) | {"problem": problem.name, PYTHON_OBJECTIVE: True}


def is_python(identity: Mapping[str, object]) -> bool:
    return PYTHON_OBJECTIVE in identity or "args" in identity


def proves_same_objective(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether identities that `check_same` accepts leave no doubt. Otherwise values must settle it."""
    if is_python(saved) or is_python(wanted):
        return False
    return saved.get(_TRACE) == wanted.get(_TRACE) and not wanted.get(_TRACE, {}).get("unread")


def check_same(saved: Mapping[str, object], wanted: Mapping[str, object], what: str) -> None:
    """Raise an error that names what differs. What only an objective's values can settle is left out."""
    saved, wanted = earlier.comparable(saved, wanted)
    skipped = _OF_OBJECTIVE if is_python(saved) or is_python(wanted) else set()
    different, doubts = [], []
    for name in wanted | saved:
        if name not in skipped:
            differs, own_doubts = _compared(name, saved.get(name), wanted.get(name))
            doubts += own_doubts
            if differs:
                different.append(name)
    if different:
        shown = "; ".join(
            _difference(name, saved.get(name), wanted.get(name)) for name in different[:_MOST_NAMED]
        )
        raise ValueError(f"{what} was made with {shown}. It is left as it is: use another path")
    warn_not_compared(doubts, what)


def _compared(name: str, old: object, new: object) -> tuple[bool, list[str]]:
    """Whether an entry is sure to differ, and what could not be compared. Values settle doubts of a trace."""
    if name == KEPT_ROWS and None in (old, new):
        return False, [] if new in (None, entry([])) else [f"the {name}"]
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old != new, []
    differs = old["digest"] != new["digest"]
    if differs and old["versions"] != new["versions"]:
        return False, [] if name == _TRACE else [f"the {name}, saved under {old['versions']}"]
    return differs, [] if name == _TRACE else [f"{gap} in the {name}" for gap in new["unread"]]


def _difference(name: str, old: object, new: object) -> str:
    return f"other {name}" if name in _DIGESTS or name.endswith(")") else f"{name} {old}, not {new}"


def warn_not_compared(doubts: list[str], what: str) -> None:
    if doubts:
        message = f"{what} is used, but jaxcc could not compare {'; '.join(doubts)}"
        warnings.warn(f"{message}. If that has changed, use another path", stacklevel=3)
