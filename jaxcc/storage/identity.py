"""Descriptions of algorithms and problems, so that saved work is never continued with something else."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcc._version import __version__
from jaxcc.cycle.algorithm import Algorithm
from jaxcc.problem.problem import Opaque, Problem, for_search, value_at

Identity = dict[str, Any]
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def digest(*values: Any) -> str:
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(values, is_leaf=lambda node: isinstance(node, Opaque)):
        value = leaf.value if isinstance(leaf, Opaque) else leaf
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            summary.update(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
        elif isinstance(value, str | int | float | np.generic):
            summary.update(str(value).encode() + b"\0")
    return summary.hexdigest()[:16]


def _settings(value: Any, path: str, depth: int = 0) -> Identity:
    if isinstance(value, str | int | float | None):
        return {path: str(value)}
    if isinstance(value, tuple | list | np.ndarray | jax.Array):
        few_numbers = len(leaves := jax.tree.leaves(value)) < 20 and all(isinstance(n, int) for n in leaves)
        return {path: str(value) if few_numbers else digest(value)}
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        fields = {name: field for name, field in getattr(value, "__dict__", {}).items() if name[0] != "_"}
    settings = {path: getattr(value, "__name__", type(value).__name__)}
    for name, field in fields.items() if depth < 5 else ():
        settings |= _settings(field, f"{path}.{name}", depth + 1)
    return settings


def algorithm_identity(algorithm: Algorithm) -> Identity:
    identity: Identity = {"algorithm": algorithm.name, "members": algorithm.members}
    for number, stage in enumerate(algorithm._stages):
        identity |= _settings(stage, f"algorithm stage {number}")
    return identity


def space_identity(lower: np.ndarray, upper: np.ndarray) -> Identity:
    return {"dim": len(lower), "dtype": lower.dtype.name, "bounds": digest(lower, upper)}


def problem_identity(problem: Problem) -> Identity:
    identity = space_identity(problem.lower, problem.upper) | {"problem": problem.name}
    if problem.groups is not None:  # A benchmark: its name says it all, on any machine.
        return identity
    bare = for_search(problem)
    traced = jax.make_jaxpr(value_at)(bare, jax.ShapeDtypeStruct((problem.dim,), problem.dtype))
    # The traced program tells two functions apart, but only while the same versions print it.
    versions = f"jax {jax.__version__}, jaxcc {__version__}, {jax.numpy.result_type(float).name}"
    program = digest(_ADDRESS.sub("", str(traced)), traced.consts)
    return identity | {
        "problem data": digest(bare._objective, bare._args),
        "problem function": {versions: program},
    }


def check_same(saved: Mapping[str, Any], wanted: Mapping[str, Any], what: str) -> None:
    """Raise an error that names what differs."""

    def differs(old: Any, new: Any) -> bool:
        if isinstance(old, dict) and isinstance(new, dict):
            return any(old[versions] != new[versions] for versions in old.keys() & new.keys())
        return old != new

    names = [name for name in {**wanted, **saved} if differs(saved.get(name), wanted.get(name))]
    if names:
        shown = [
            f"other {name}"
            if name in ("bounds", "x0", "args", "problem data", "problem function")
            else f"{name} {saved.get(name)}, not {wanted.get(name)}"
            for name in names[:3]
        ]
        raise ValueError(f"{what} was made with {'; '.join(shown)}. It is left as it is: use another path")
