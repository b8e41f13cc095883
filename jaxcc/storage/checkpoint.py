"""Checkpoints: the states of runs, and what they belong to, in one NumPy archive."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc._version import __version__
from jaxcc.compiling.jaxprs import is_key, without_key
from jaxcc.cycle.first_state import state_shapes
from jaxcc.cycle.places import Position, Proposal
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.progress import Progress, with_budget, with_reserve
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.storage import earlier, leftovers, migration
from jaxcc.storage.earlier import Arrays
from jaxcc.storage.identity import KEPT_ROWS, Identity, algorithm_identity, entry
from jaxcc.storage.names import leaf_names, state_names
from jaxcc.system.files import Json, atomic_file, check_format

FORMAT = 5


class Pending(NamedTuple):
    """A batch that a run of the stepwise engine has asked for, with the values that it has so far."""

    position: Position
    proposal: Proposal
    values: np.ndarray
    rows: np.ndarray  # That they are of.


class Start(NamedTuple):
    """Where a run stands."""

    state: State
    pending: Pending | None
    calls: Mapping[str, np.ndarray]  # The arrays of its `CallLog`, and of any record of its evaluations.


class Snapshot(NamedTuple):
    engine: str
    states: State  # With a leading run axis.
    pending: Sequence[Pending | None] = ()
    calls: Sequence[Mapping[str, np.ndarray]] = ()


class Saved(NamedTuple):
    path: Path
    header: Json
    arrays: Arrays  # By their present names.


def run_identity(plan: Plan, setup: Setup, key: jax.Array, runs: int) -> Identity:
    return algorithm_identity(plan) | {
        "runs": runs,
        "seed": str(int.from_bytes(np.asarray(jax.random.key_data(key)).astype(">u4").tobytes())),
        "count": "trials" if setup.trials_only else "all",
        "maximize": bool(setup.sign < 0),
        "x0": None if setup.x0 is None else entry(setup.x0),
    }


def _pending_arrays(run: int, pending: Pending) -> dict[str, Any]:
    fields = {f"position.{name}": value for name, value in pending.position._asdict().items()}
    fields |= pending.proposal._asdict() | {"values": pending.values, "rows": pending.rows}
    return {f"pending.{run}.{name}": value for name, value in fields.items()}


def save(
    path: Path, identity: Identity, plan: Plan, snapshot: Snapshot, others: Arrays | None = None, **extra: Any
) -> None:
    header = {
        "kind": "jaxcc checkpoint",
        "format": FORMAT,
        "jaxcc": __version__,
        "engine": snapshot.engine,
        "brief": plan.is_brief,
        "workers": plan.shape.workers,
        "identity": identity,
        **extra,
    }
    names = state_names(snapshot.states, plan)
    leaves = map(without_key, jax.tree.leaves(snapshot.states))
    arrays: dict[str, Any] = dict(zip(names, leaves, strict=True)) | (others or {})
    for run, pending in enumerate(snapshot.pending):
        if pending is not None:
            arrays |= _pending_arrays(run, pending)
    for run, calls in enumerate(snapshot.calls):
        arrays |= {f"calls.{run}.{name}": array for name, array in calls.items()}
    with atomic_file(path) as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load(path: Path) -> Saved:
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            if header["kind"] != "jaxcc checkpoint":
                raise ValueError(header["kind"])
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as an error of the archive, of zlib, of NumPy or of JSON.
            fault = f"{path} is truncated, damaged or not a jaxcc checkpoint"
            raise ValueError(f"{fault}. It is kept: use another path") from error
    check_format(header.get("format"), FORMAT, f"the checkpoint {path}")
    if header["format"] < FORMAT:
        arrays = earlier.with_present_names(arrays)
    if earlier.ran_only_shade(header["identity"]):  # As in format 3, none of its stages is still there.
        header["format"] = min(header["format"], 3)
    if "constraints" in header["identity"]:
        places = arrays.get("search.ranking.limits.polytope.places", np.zeros((1, 0)))
        header["identity"].setdefault(KEPT_ROWS, entry(places[0].tolist()))
    return Saved(path, header, arrays)


def evaluations_in(saved: Saved) -> int:
    """In all its runs, with those of unfinished batches."""
    told = (len(array) for name, array in saved.arrays.items() if re.fullmatch(r"pending\.\d+\.values", name))
    repeats = int(np.sum(saved.arrays.get("ledger.repeats.in_batch", 0)))
    counted = (int(array.sum()) for name, array in saved.arrays.items() if name.endswith("ledger.nfev"))
    return sum(told) - repeats + sum(counted)


def restore(saved: Saved, plan: Plan, setup: Setup, run: int) -> Start:
    """Where one run stands, under the budget, the target and the patience of `setup`."""
    version, arrays = saved.header["format"], saved.arrays
    if version < FORMAT:
        arrays = migration.migrated(version, arrays, plan, setup)
    arrays = _first_records(setup, arrays["ledger.nfev"][run], run) | leftovers.handed_over(
        version, arrays, plan
    )
    state = _state_of(saved._replace(arrays=arrays), plan, setup, run)
    return Start(
        state=state._replace(progress=_under_new_goal(saved.path, state.progress, plan, setup)),
        pending=_pending_of(_within(arrays, f"pending.{run}.")),
        calls=_within(arrays, f"calls.{run}."),
    )


def _within(arrays: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _first_records(setup: Setup, nfev: Any, run: int) -> Arrays:
    """A run may be given patience, or begin to look up repeats, at any time."""
    records = {"patience": setup.patience and setup.patience._replace(nfev=nfev), "repeats": setup.repeats}
    leaves = zip(leaf_names(records, "ledger"), jax.tree.leaves(records), strict=True)
    return {name: np.full(run + 1, leaf) for name, leaf in leaves}


def _state_of(saved: Saved, plan: Plan, setup: Setup, run: int) -> State:
    def leaf(name: str, like: jax.ShapeDtypeStruct) -> Any:
        if is_key(like):  # In the memory of a user's part.
            return jax.random.wrap_key_data(leaf(name, jax.eval_shape(jax.random.key_data, like)))
        array = saved.arrays.get(name)
        if array is None or array.shape[1:] != like.shape:
            raise ValueError(f"the checkpoint {saved.path} does not fit this algorithm, at {name}")
        return np.array(array[run], like.dtype)

    shapes = state_shapes(plan, setup)
    likes, tree = jax.tree.flatten(shapes)
    return jax.tree.unflatten(tree, map(leaf, state_names(shapes, plan), likes))


def _under_new_goal(path: Path, progress: Progress, plan: Plan, setup: Setup) -> Progress:
    if setup.budget < progress.budget:
        fault = f"has max_evals = {progress.budget}, and cannot resume with only {setup.budget}"
        raise ValueError(f"the checkpoint {path} {fault}")
    patience = progress.patience
    if patience and setup.patience:
        patience = patience._replace(evals=setup.patience.evals, tol=setup.patience.tol)
    target: Any = np.asarray(setup.sign * setup.target)  # On the host, as is all of a restored state.
    progress = progress._replace(target=target, patience=patience)
    if setup.budget == progress.budget:
        return progress
    progress = with_budget(progress, setup.budget, plan.first_size)
    return progress if progress.reserve is None else with_reserve(progress, plan.least_reserve)


def _pending_of(arrays: dict[str, Any]) -> Pending | None:
    if not arrays:
        return None
    return Pending(
        position=Position(**{name: arrays[f"position.{name}"] for name in Position._fields}),
        proposal=Proposal(**{name: arrays[name] for name in Proposal._fields}),
        values=arrays["values"],
        rows=arrays.get("rows", np.arange(len(arrays["values"]))),  # Until format 3, values came in order.
    )
