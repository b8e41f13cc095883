"""Descriptions of algorithms and problems, so that saved work is never continued with something else."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, plan_of, without_restoration
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.constraints import functions_of, is_linear
from jaxcc.problem.objective import Objective
from jaxcc.problem.problem import Problem
from jaxcc.problem.scales import Scales
from jaxcc.storage import first_portfolio
from jaxcc.storage.fingerprint import Fingerprint
from jaxcc.storage.names import PARTS, settings_of, stage_names

# An entry is a plain value, or a dict for a digest that holds only under some versions or has gaps.
Identity = dict[str, Any]
# Mending a Python objective and resuming is allowed, so a difference here gives only a warning.
PYTHON_OBJECTIVE = "Python objective"
# Release 1.2.0 recorded keep_feasible only if an inequality had it. Its checkpoints' arrays tell the rest.
KEPT_ROWS = "rows with keep_feasible"
_DIGESTS = (
    KEPT_ROWS,
    "bounds",
    "x0",
    "args",
    "problem data",
    "problem function",
    "integrality",
    "log_scale",
    "spread",
    "constraints",
    "constraint_tol",
    "keep_feasible",
)


def entry(value: Any, *, methods: bool = False) -> Any:
    found = Fingerprint(value, methods=methods)
    if not (found.libraries or found.unread):
        return found.digest
    return {
        "digest": found.digest,
        "versions": ", ".join(sorted(found.libraries)),
        "unread": sorted(found.unread),
    }


def _settings(value: Any, path: str) -> Identity:
    if isinstance(value, str | int | float | None):
        return {path: str(value)}
    if (
        isinstance(value, tuple)
        and 0 < len(value) < 20
        and all(isinstance(each, int | str) for each in value)
    ):
        return {path: str(value)}
    if type(value) in PARTS:
        settings = {path: PARTS[type(value)][0]}
        for name, setting in settings_of(value).items():
            settings |= _settings(setting, f"{path}.{name}")
        return settings
    # A user's part: its plain settings by name, for a clear message, and then all of it.
    plain = getattr(value, "__dict__", {}).items()
    named = {
        f"{path}.{name}": str(setting) for name, setting in plain if isinstance(setting, str | int | float)
    }
    return named | {f"{path} (its data or code)": entry(value, methods=True)}


def algorithm_identity(algorithm: Algorithm) -> Identity:
    stages = stage_names(algorithm)
    identity: Identity = {
        "algorithm": algorithm.name,
        "members": algorithm.members,
        "stages": ", ".join(stages),
    }
    for name, stage in zip(stages, plan_of(algorithm).stages, strict=True):
        identity |= _settings(stage, f"algorithm {name}")
    return identity


def method_that_made(saved: Identity, algorithm: Algorithm) -> Algorithm:
    """`algorithm` or, if the saved work is from what it stood for in an earlier release, that."""
    formerly, stages = plan_of(algorithm).formerly, set(saved.get("stages", "").split(", "))
    # A user's own name fits both. Format 1 listed no stages, and is older than any change.
    if formerly and saved.get("algorithm") == formerly.name and not stages & {"turns", "shares"}:
        algorithm = formerly
    return (
        without_restoration(algorithm)
        if "multipliers" in stages and "restoration" not in stages
        else algorithm
    )


def space_identity(problem: Problem) -> Identity:
    """All but the objective. A setting that is not in use has no entry."""
    packing, scales = problem._packing, problem._scales or Scales(problem.lower, problem.upper)
    form = packing and ", ".join(map("{} {}".format, packing.names, packing.shapes))
    bounds = entry((np.asarray(problem.lower), np.asarray(problem.upper)))
    constraints = [
        (None if isinstance(rule, Opaque) else rule, *limits) for rule, *limits, _, _ in problem._constraints
    ]
    tolerances = [each.tolerance for each in problem._constraints]
    keeps_inequality = any(
        each.kept is not None and (each.kept & (each.lower < each.upper)).any()
        for each in problem._constraints
    )
    settings = {
        "integrality": scales.whole,
        "log_scale": scales.logs,
        "spread": scales.spread,
        "constraints": constraints or None,
        "keep_feasible": [each.kept for each in problem._constraints] if keeps_inequality else None,
        "constraint_tol": tolerances if any(each is not None for each in tolerances) else None,
    }
    if any(is_linear(each) and (each.lower == each.upper).any() for each in problem._constraints):
        settings[KEPT_ROWS] = [] if problem._polytope is None else problem._polytope.places.tolist()
    identity = {"dim": problem.dim, "dtype": problem.dtype.name, "bounds": bounds, "form": form}
    identity |= {name: entry(value) for name, value in settings.items() if value is not None}
    return identity | ({"noisy": True} if problem._traits.noisy else {})


def problem_identity(problem: Problem, objective: Objective) -> Identity:
    """For a compiled objective, whose trace holds all that it computes with."""
    identity = space_identity(problem) | {"problem": problem.name}
    if (
        problem.groups is not None and not problem._constraints
    ):  # A benchmark: its name says it all, on any machine.
        return identity
    callbacks = any(program.callbacks for program in objective.programs)
    function = {
        "digest": entry(([program.digest for program in objective.programs], jax.tree.leaves(objective))),
        "versions": f"jax {jax.__version__}, {jax.dtypes.canonicalize_dtype(float).name}",
        "unread": ["the Python that it calls back"] if callbacks else [],
    }
    # Unlike the trace, the data can still be compared under another version of JAX.
    data = objective.data[0] if objective.program else jax.tree.leaves(problem._objective)
    floats_and_counts = [
        leaf.astype(np.int64) if leaf.dtype.kind == "i" else leaf for leaf in map(_plain, data)
    ]
    return identity | {"problem data": entry(floats_and_counts), "problem function": function}


def _plain(leaf: Any) -> np.ndarray:
    return np.asarray(
        jax.random.key_data(leaf) if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf
    )


def python_identity(problem: Problem, fun: Callable[..., Any], args: tuple[Any, ...]) -> Identity:
    others = functions_of(problem._constraints)
    code = entry((fun, *others) if others else fun)
    return space_identity(problem) | {"problem": problem.name, "args": entry(args), PYTHON_OBJECTIVE: code}


def check_same(saved: Mapping[str, Any], wanted: Mapping[str, Any], what: str) -> None:
    """Raise an error that names what differs. Warn of what could not be compared."""
    if first_portfolio.made(saved):
        saved, wanted = first_portfolio.comparable(saved), first_portfolio.comparable(wanted)
    different, doubts = [], []
    for name in {**wanted, **saved}:
        old, new = saved.get(name), wanted.get(name)
        if name == KEPT_ROWS and None in (old, new):
            doubts += [f"the {name}"] * (new not in (None, entry([])))
            continue
        if isinstance(old, dict) and isinstance(new, dict):
            if old["digest"] != new["digest"] and old["versions"] != new["versions"]:
                doubts.append(f"the {name}, saved under {old['versions']}")
                continue
            doubts += [f"{gap} in the {name}" for gap in new["unread"]]
            old, new = old["digest"], new["digest"]
        if old != new:
            different.append(name)
    if refused := [name for name in different if name != PYTHON_OBJECTIVE]:
        shown = [
            f"other {name}"
            if name in _DIGESTS or name.endswith(")")
            else f"{name} {saved.get(name)}, not {wanted.get(name)}"
            for name in refused[:3]
        ]
        raise ValueError(f"{what} was made with {'; '.join(shown)}. It is left as it is: use another path")
    if different:
        message = f"the objective's code, or data that it holds, has changed since {what} was made"
        warnings.warn(
            f"{message}. The saved values are kept: if it now gives others, use another path", stacklevel=2
        )
    warn_not_compared(doubts, what)


def warn_not_compared(doubts: list[str], what: str) -> None:
    if doubts:
        message = f"{what} is used, but jaxcc could not compare {'; '.join(doubts)}"
        warnings.warn(f"{message}. If that has changed, use another path", stacklevel=3)
