"""The identities that format 1 wrote.

They are digests, which cannot be translated. So the present run is described as format 1 would have described
it, and the two are compared. What that format never recorded gets a warning.
"""

import dataclasses
import hashlib
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.jaxprs import without_key
from jaxcc.cycle.plan import Plan
from jaxcc.problem.arguments import Opaque, data_of
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.packing import in_form
from jaxcc.problem.problem import Problem, description_of, is_benchmark, parts_of
from jaxcc.problem.structure import Structure, evaluate_structure
from jaxcc.storage import identity as current
from jaxcc.storage.identity import Identity
from jaxcc.storage.names import PARTS, own_class, saved_stages, settings_of

_MOST_SHOWN = 20  # Whole numbers in a list. A longer one is a digest.
_DEEPEST = 5  # Of the settings within settings.


def digest(*values: object) -> str:
    """Format 1's digest. It also names the folders and locks of studies, in every format."""
    summary = hashlib.sha256()
    for value in map(without_key, _leaves(values)):
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            summary.update(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
        elif isinstance(value, str | int | float | np.generic):
            summary.update(str(value).encode() + b"\0")
    return summary.hexdigest()[:16]


def _leaves(tree: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Opaque))
    return [leaf.value if isinstance(leaf, Opaque) else leaf for leaf in leaves]


def _settings(value: object, path: str, depth: int = 0) -> Identity:
    if isinstance(value, str | int | float | None):
        return {path: str(value)}
    if isinstance(value, tuple | list | np.ndarray | jax.Array):
        leaves = jax.tree.leaves(value)
        few_numbers = len(leaves) < _MOST_SHOWN and all(isinstance(n, int) for n in leaves)
        return {path: str(value) if few_numbers else digest(value)}
    name = getattr(value, "__name__", type(value).__name__)
    if own_class(value) in PARTS:  # Those that it knew have kept the names of their classes.
        # `quasi_newton` then had no settings, and no descent inside it.
        fields = {} if own_class(value) == "QuasiNewton" else settings_of(value)
    elif dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {name: field for name, field in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    settings = {path: name}
    if depth < _DEEPEST:
        for name, field in fields.items():
            settings |= _settings(field, f"{path}.{name}", depth + 1)
    return settings


def algorithm_identity(plan: Plan) -> Identity:
    identity: Identity = {"algorithm": plan.name, "members": plan.shape.members}
    for number, stage in enumerate(saved_stages(plan).values()):
        identity |= _settings(stage, f"algorithm stage {number}")
    return identity


def problem_identity(problem: Problem, is_compiled: bool) -> Identity:
    identity = {"problem": problem.name, "bounds": digest(problem.lower, problem.upper)}
    if is_benchmark(problem) or not is_compiled:
        return identity
    fun, given = parts_of(problem)
    structure = fun if isinstance(fun, Structure) else None
    arguments = jax.tree.unflatten(jax.tree.structure(given), data_of(given, problem.dtype))

    def value(lower: PyTree, upper: PyTree, structure: PyTree, arguments: PyTree, x: jax.Array) -> jax.Array:
        if isinstance(fun, Structure):
            return evaluate_structure(structure, x[:, None])[0]
        sorted_keys = jax.tree.map(lambda leaf: leaf, in_form(description_of(problem).packing, x))
        args = jax.tree.map(lambda leaf: leaf, arguments.given())
        return jnp.asarray(fun(sorted_keys, *args), x.dtype).reshape(())

    x = jax.ShapeDtypeStruct((problem.dim,), problem.dtype)
    traced = jax.make_jaxpr(value)(x, x, structure, arguments, x)
    versions = f"jax {jax.__version__}, jaxcc 1.0.0, {jax.dtypes.canonicalize_dtype(float).name}"
    program = digest(re.sub(r"0x[0-9a-fA-F]+", "", str(traced)), traced.consts)
    data = digest(structure, arguments.tree)
    return identity | {"problem data": data, "problem function": {versions: program}}


def check_same(saved: Identity, as_format_1: Identity, wanted: Identity, what: str) -> None:
    """As `identity.check_same`. `as_format_1` has the entries that format 1 wrote in a way of its own."""

    def with_versions(entry: object) -> object:
        if not isinstance(entry, dict):
            return entry
        ((versions, program),) = entry.items()
        return {"digest": program, "versions": versions, "unread": []}

    shared = {name: wanted[name] for name in saved if name in wanted and not name.startswith("algorithm ")}
    old = {name: with_versions(entry) for name, entry in saved.items()}
    new = {name: with_versions(entry) for name, entry in (shared | as_format_1).items()}
    current.check_same(old, new, what)
    doubts = [name for name, entry in wanted.items() if name.endswith(")") and isinstance(entry, dict)]
    current.warn_not_compared([f"{doubt}, which format 1 did not record" for doubt in doubts], what)
