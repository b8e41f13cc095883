"""Checkpoints: the states of runs, and what they belong to, in one NumPy archive.

Saved work carries on with the method that made it, though a call may now give another.
"""

import dataclasses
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
from jaxcc.cycle.progress import with_budget, with_reserve
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.methods.algorithm import Algorithm, options_of_auto
from jaxcc.methods.handling.reevaluation import Reevaluation
from jaxcc.methods.handling.restoration import Restoration
from jaxcc.methods.recipes import shade_qn
from jaxcc.storage import earlier_portfolio, format1
from jaxcc.storage.earlier_portfolio import Arrays
from jaxcc.storage.identity import KEPT_ROWS, Identity, algorithm_identity, entry
from jaxcc.storage.names import leaf_names, saved_stages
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
    calls: Mapping[str, np.ndarray]  # The arrays of its `CallLog`.


class Snapshot(NamedTuple):
    engine: str
    states: State  # With a leading run axis.
    pending: Sequence[Pending | None] = ()
    calls: Sequence[Mapping[str, np.ndarray]] = ()


class Saved(NamedTuple):
    path: Path
    header: Json
    arrays: dict[str, np.ndarray]  # By their saved names.


def run_identity(plan: Plan, setup: Setup, key: jax.Array, runs: int) -> Identity:
    seed = str(int.from_bytes(np.asarray(jax.random.key_data(key)).astype(">u4").tobytes()))
    count, x0 = "trials" if setup.trials_only else "all", None if setup.x0 is None else entry(setup.x0)
    settings = {"runs": runs, "seed": seed, "count": count, "maximize": bool(setup.sign < 0), "x0": x0}
    return algorithm_identity(plan) | settings


def _pending_names(run: int) -> list[str]:
    position, proposal = (kind(*kind._fields) for kind in (Position, Proposal))
    prefix = f"pending.{run}."
    told = f"{prefix}values", f"{prefix}rows"
    return [*leaf_names(position, f"{prefix}position."), *leaf_names(proposal, prefix), *told]


def save(
    path: Path, identity: Identity, plan: Plan, snapshot: Snapshot, others: Arrays | None = None, **extra: Any
) -> None:
    header = {"kind": "jaxcc checkpoint", "format": FORMAT, "jaxcc": __version__}
    header |= {"engine": snapshot.engine, "brief": plan.is_brief, "identity": identity, **extra}
    names = leaf_names(snapshot.states, stages=saved_stages(plan))
    leaves = map(without_key, jax.tree.leaves(snapshot.states))
    arrays: dict[str, Any] = dict(zip(names, leaves, strict=True)) | (others or {})
    for run, pending in enumerate(snapshot.pending):
        if pending is not None:
            arrays |= dict(zip(_pending_names(run), jax.tree.leaves(pending), strict=True))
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
    if not header["identity"] and "search.shares.turn" in arrays:  # Until format 4, a study's had none.
        stage = "turns" if "search.shares.trust" in arrays else "shares"
        header["identity"] = {f"algorithm {stage}": ""}
    if "constraints" in header["identity"]:
        places = arrays.get("search.referee.limits.polytope.places", np.zeros((1, 0)))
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
    arrays = format1.migrated_arrays(saved.arrays, plan) if saved.header["format"] == 1 else saved.arrays
    arrays = format1.of_format_3(arrays, setup) if saved.header["format"] <= 2 else arrays
    arrays = format1.of_format_4(arrays) if saved.header["format"] <= 3 else arrays
    arrays = format1.of_format_5(arrays) if saved.header["format"] <= 4 else arrays
    arrays = earlier_portfolio.migrated_pending(saved.header["identity"], arrays, plan)
    if version := earlier_portfolio.format_of(saved.header["identity"]):
        arrays = earlier_portfolio.migrated_states(version, arrays, plan, setup)

    def leaf(name: str, like: Any) -> Any:
        if is_key(like):  # In the memory of a user's part.
            return jax.random.wrap_key_data(leaf(name, jax.eval_shape(jax.random.key_data, like)))
        array = arrays.get(name)
        if array is None or array.shape[1:] != like.shape:
            raise ValueError(f"the checkpoint {saved.path} does not fit this algorithm, at {name}")
        return np.array(array[run], like.dtype)

    # A run may be given patience, or begin to look up repeats, at any time.
    since_now = setup.patience and setup.patience._replace(nfev=arrays["ledger.nfev"][run])
    for name, record in (("patience", since_now), ("repeats", setup.repeats)):
        fresh = zip(leaf_names(record, f"ledger.{name}."), jax.tree.leaves(record), strict=True)
        arrays = {key: np.full(run + 1, value) for key, value in fresh} | arrays
    shapes = state_shapes(plan, setup)
    likes, tree = jax.tree.flatten(shapes)
    state = jax.tree.unflatten(tree, map(leaf, leaf_names(shapes, stages=saved_stages(plan)), likes))
    progress = state.progress._replace(target=np.asarray(setup.sign * setup.target))
    if progress.patience and setup.patience:
        patience = progress.patience._replace(evals=setup.patience.evals, tol=setup.patience.tol)
        progress = progress._replace(patience=patience)
    if setup.budget < progress.budget:
        fault = f"has max_evals = {progress.budget}, and cannot resume with only {setup.budget}"
        raise ValueError(f"the checkpoint {saved.path} {fault}")
    if setup.budget > progress.budget:
        progress = with_budget(progress, setup.budget, plan.shape.members)
        progress = progress if progress.reserve is None else with_reserve(progress, plan.least_reserve)
    pending = None
    if f"pending.{run}.values" in arrays:
        # Until format 3, values came in order.
        in_order = {f"pending.{run}.rows": np.arange(len(arrays[f"pending.{run}.values"]))}
        *found, values, rows = map((in_order | arrays).__getitem__, _pending_names(run))
        split = len(Position._fields)
        pending = Pending(Position._make(found[:split]), Proposal._make(found[split:]), values, rows)
    prefix = f"calls.{run}."
    calls = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    return Start(state._replace(progress=progress), pending, calls)


def former_default(algorithm: Algorithm) -> Algorithm | None:
    """What the call of `auto` that made this algorithm gave in release 1.0.0."""
    if (options := options_of_auto(algorithm)) is None:
        return None
    return shade_qn(**options, **{} if algorithm.name == "portfolio" else {"name": algorithm.name})


def method_that_made(saved: Identity, algorithm: Algorithm) -> Algorithm:
    former, stages = former_default(algorithm), set(saved.get("stages", "").split(", "))
    # A user's own name fits both. Format 1 listed no stages, and is older than any change.
    is_former = former and saved.get("algorithm") == former.name and not stages & {"turns", "shares"}
    return former if former and is_former else algorithm


def plan_that_made(saved: Saved, plan: Plan) -> Plan:
    identity, names = saved.header["identity"], {name.split(".")[1] for name in saved.arrays if "." in name}
    size = identity.get("algorithm review.size")  # It follows the first budget, and format 3 had none.
    stages = tuple(
        dataclasses.replace(stage, size=size and int(size)) if isinstance(stage, Reevaluation) else stage
        for stage in plan.stages
        if not isinstance(stage, Restoration) or "restoration" in names or "multipliers" not in names
    )  # Format 2 had multipliers with no restoration.
    # Unoptimised code rounds differently, so a run keeps to its own, unless its budget has outgrown that.
    is_brief = plan.is_brief and saved.header.get("brief", False)
    plan = dataclasses.replace(plan, stages=stages, is_brief=is_brief)
    return earlier_portfolio.with_leftovers(identity, saved.arrays, plan)
