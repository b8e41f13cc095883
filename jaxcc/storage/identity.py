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
from jaxcc.problem.scales import Scales
from jaxcc.storage import earlier_portfolio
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
_DIGESTS = {KEPT_ROWS, "bounds", "x0", "problem data", _TRACE, "integrality", "log_scale"}
_DIGESTS |= {"spread", "constraints", "constraint_tol", "keep_feasible"}


def entry(value: object, *, methods: bool = False) -> Any:
    found = Fingerprint(value, methods=methods)
    if not (found.libraries or found.unread):
        return found.digest
    versions = ", ".join(sorted(found.libraries))
    return {"digest": found.digest, "versions": versions, "unread": sorted(found.unread)}


def _settings(value: Any, path: str) -> Identity:
    is_list = isinstance(value, tuple) and all(isinstance(x, int | str) for x in value)
    if (is_list and 0 < len(value) < 20) or isinstance(value, str | int | float | None):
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
    packing, scales = description.packing, description.scales or Scales(description.lower, description.upper)
    given, polytope = description.constraints, description.polytope
    form = packing and ", ".join(map("{} {}".format, packing.names, packing.shapes))
    bounds = entry((np.asarray(description.lower), np.asarray(description.upper)))
    constraints = [(None if isinstance(rule, Opaque) else rule, *limits) for rule, *limits, _, _, _ in given]
    tolerances = [each.tolerance for each in given]
    keeps_inequality = any(c.kept is not None and (c.kept & (c.lower < c.upper)).any() for c in given)
    settings: Identity = {"integrality": scales.whole, "log_scale": scales.logs, "spread": scales.spread}
    settings["constraints"] = constraints or None
    settings["keep_feasible"] = [each.kept for each in given] if keeps_inequality else None
    settings["constraint_tol"] = tolerances if any(each is not None for each in tolerances) else None
    if any(is_linear(each) and (each.lower == each.upper).any() for each in given):
        settings[KEPT_ROWS] = [] if polytope is None else polytope.places.tolist()
    identity = {"dim": description.dim, "dtype": description.dtype.name, "bounds": bounds, "form": form}
    identity |= {name: entry(value) for name, value in settings.items() if value is not None}
    return identity | ({"noisy": description.traits.noise} if description.traits.noisy else {})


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
    if earlier_portfolio.format_of(saved):
        saved, wanted = earlier_portfolio.comparable(saved), earlier_portfolio.comparable(wanted)
    by_values = (PYTHON_OBJECTIVE, "args", "problem data", _TRACE) * (is_python(saved) or is_python(wanted))
    different, doubts = [], []
    for name in (each for each in {**wanted, **saved} if each not in by_values):
        old, new = saved.get(name), wanted.get(name)
        if name == KEPT_ROWS and None in (old, new):
            doubts += [f"the {name}"] * (new not in (None, entry([])))
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            if old["digest"] != new["digest"] and old["versions"] != new["versions"]:
                doubts += [f"the {name}, saved under {old['versions']}"] * (name != _TRACE)
                continue
            doubts += [f"{gap} in the {name}" for gap in new["unread"] if name != _TRACE]
            old, new = old["digest"], new["digest"]
        if old != new:
            different.append(name)
    if different:
        shown = [
            f"other {name}"
            if name in _DIGESTS or name.endswith(")")
            else f"{name} {saved.get(name)}, not {wanted.get(name)}"
            for name in different[:3]
        ]
        raise ValueError(f"{what} was made with {'; '.join(shown)}. It is left as it is: use another path")
    warn_not_compared(doubts, what)


def warn_not_compared(doubts: list[str], what: str) -> None:
    if doubts:
        message = f"{what} is used, but jaxcc could not compare {'; '.join(doubts)}"
        warnings.warn(f"{message}. If that has changed, use another path", stacklevel=3)
