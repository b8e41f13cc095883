"""Reading what format 1 wrote.

Its identities are digests, which cannot be translated. So the present run is described as format 1 would have
described it, and the two are compared. What that format never recorded gets a warning.
"""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.cycle.algorithm import Algorithm, plan_of
from jaxcc.problem.arguments import Opaque, data_of
from jaxcc.problem.problem import Problem, structure_of
from jaxcc.problem.structure import evaluate_structure
from jaxcc.storage import identity as current
from jaxcc.storage.identity import Identity
from jaxcc.storage.names import PARTS, settings_of, stage_names

_PART_NAMES = {
    "members": "ScoreMembers",
    "centroid": "Centroid",
    "restart": "Restart",
    "links": "FindLinks",
    "quasi-newton": "QuasiNewton",
    "weighting": "AdaptiveWeighting",
    "refine": "Refine",
    "visits": "Sweep",
    "for-cycles": "ForCycles",
    "random": "RandomGrouping",
    "delta": "DeltaGrouping",
    "fixed": "FixedGroups",
    "learned": "LearnedGrouping",
    "one-size": "FixedSize",
    "uniform": "UniformSizes",
    "by-record": "RecordSizes",
    "sansde": "Sansde",
    "shade": "Shade",
    "round-robin": "RoundRobin",
    "contribution": "Contribution",
}
_PLAIN = np.ndarray | jax.Array | str | int | float | np.generic


def digest(*values: Any) -> str:
    """Format 1's digest. It also names the folders and locks of studies, in every format."""
    summary = hashlib.sha256()
    for value in _leaves(values):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            summary.update(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
        elif isinstance(value, str | int | float | np.generic):
            summary.update(str(value).encode() + b"\0")
    return summary.hexdigest()[:16]


def _leaves(tree: Any) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Opaque))
    return [leaf.value if isinstance(leaf, Opaque) else leaf for leaf in leaves]


def _settings(value: Any, path: str, depth: int = 0) -> Identity:
    if isinstance(value, str | int | float | None):
        return {path: str(value)}
    if isinstance(value, tuple | list | np.ndarray | jax.Array):
        few_numbers = len(leaves := jax.tree.leaves(value)) < 20 and all(isinstance(n, int) for n in leaves)
        return {path: str(value) if few_numbers else digest(value)}
    name = getattr(value, "__name__", type(value).__name__)
    if type(value) in PARTS:
        name, fields = _PART_NAMES.get(PARTS[type(value)][0], name), settings_of(value)
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {name: field for name, field in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    settings = {path: name}
    for name, field in fields.items() if depth < 5 else ():
        settings |= _settings(field, f"{path}.{name}", depth + 1)
    return settings


def algorithm_identity(algorithm: Algorithm) -> Identity:
    identity: Identity = {"algorithm": algorithm.name, "members": algorithm.members}
    for number, stage in enumerate(plan_of(algorithm).stages):
        identity |= _settings(stage, f"algorithm stage {number}")
    return identity


def problem_identity(problem: Problem, python_args: tuple[Any, ...] | None = None) -> Identity:
    identity = {"problem": problem.name, "bounds": digest(problem.lower, problem.upper)}
    if python_args is not None:
        return identity | {"args": digest(python_args)}
    if problem.groups is not None:
        return identity
    structure, data = structure_of(problem), data_of(problem._args, problem.dtype)
    arguments = jax.tree.unflatten(jax.tree.structure(problem._args), data)

    def value(lower: Any, upper: Any, structure: Any, arguments: Any, x: Any) -> Any:
        if structure is not None:
            return evaluate_structure(structure, x[:, None])[0]
        sorted_keys = jax.tree.map(
            lambda leaf: leaf, (x if problem._packing is None else problem._packing.unpack(x))
        )
        args = jax.tree.map(lambda leaf: leaf, arguments.given())
        return jnp.asarray(problem._objective.value(sorted_keys, *args), x.dtype).reshape(())

    x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
    traced = jax.make_jaxpr(value)(x, x, structure, arguments, x)
    versions = f"jax {jax.__version__}, jaxcc 1.0.0, {jax.dtypes.canonicalize_dtype(float).name}"
    program = digest(re.sub(r"0x[0-9a-fA-F]+", "", str(traced)), traced.consts)
    return identity | {
        "problem data": digest(structure, arguments.tree),
        "problem function": {versions: program},
    }


def check_same(saved: Identity, as_format_1: Identity, wanted: Identity, what: str, args: Any = ()) -> None:
    """As `identity.check_same`. `as_format_1` has the entries that format 1 wrote in a way of its own."""

    def with_versions(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        ((versions, program),) = entry.items()
        return {"digest": program, "versions": versions, "unread": []}

    shared = {name: wanted[name] for name in saved if name in wanted and not name.startswith("algorithm ")}
    old, new = (
        {name: with_versions(entry) for name, entry in each.items()} for each in (saved, shared | as_format_1)
    )
    current.check_same(old, new, what)
    doubts = [name for name, entry in wanted.items() if name.endswith(")") and isinstance(entry, dict)]
    doubts += [
        f"a {type(leaf).__name__} in the args" for leaf in _leaves(args) if not isinstance(leaf, _PLAIN)
    ]
    current.warn_not_compared([f"{doubt}, which format 1 did not record" for doubt in doubts], what)


def migrated_arrays(arrays: dict[str, np.ndarray], algorithm: Algorithm) -> dict[str, np.ndarray]:
    """A checkpoint's arrays under their present names. Format 1 knew a stage by its number."""
    stages = stage_names(algorithm)

    def renamed(name: str) -> str:
        name = re.sub(r"^memories\.(\d+)", lambda number: f"stages.{stages[int(number[1])]}", name)
        return "ledger.seed" if name == "ledger.words" else name

    return {renamed(name): array for name, array in arrays.items()}
