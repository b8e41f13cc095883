"""Checkpoints: the states of runs, and what they belong to, in one NumPy archive."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc._version import __version__
from jaxcc.cycle.algorithm import Algorithm, Setup, state_shapes
from jaxcc.cycle.ledger import with_budget
from jaxcc.cycle.state import State
from jaxcc.storage.files import atomic_file, check_format
from jaxcc.storage.identity import Identity, algorithm_identity, digest

FORMAT = 1


class Saved(NamedTuple):
    path: Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]  # The leaves of the state by their paths, each with a leading run axis.


def run_identity(algorithm: Algorithm, setup: Setup, key: jax.Array, runs: int) -> Identity:
    return algorithm_identity(algorithm) | {
        "runs": runs,
        "seed": str(int.from_bytes(np.asarray(jax.random.key_data(key)).astype(">u4").tobytes())),
        "count": "trials" if setup.trials_only else "all",
        "maximize": bool(setup.sign < 0),
        "x0": None if setup.x0 is None else digest(setup.x0),
    }


def _leaf_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def save(path: Path, identity: Identity, states: State, **extra: Any) -> None:
    header = {
        "kind": "jaxcc checkpoint",
        "format": FORMAT,
        "jaxcc": __version__,
        "identity": identity,
        **extra,
    }
    arrays = {_leaf_name(leaf_path): leaf for leaf_path, leaf in jax.tree.leaves_with_path(states)}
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
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a jaxcc checkpoint. It is kept: use another path"
            ) from error
    check_format(header.get("format"), FORMAT, f"the checkpoint {path}")
    return Saved(path, header, arrays)


def restore(saved: Saved, algorithm: Algorithm, setup: Setup, run: int) -> State:
    """One run's state, under the budget and the target of `setup`."""

    def leaf(path: Any, like: Any) -> jax.Array:
        array = saved.arrays.get(_leaf_name(path))
        if array is None or array.shape[1:] != like.shape:
            raise ValueError(
                f"the checkpoint {saved.path} does not fit this algorithm, at {_leaf_name(path)}"
            )
        return jnp.array(array[run], like.dtype)

    state = jax.tree.map_with_path(leaf, state_shapes(algorithm, setup))
    ledger = state.ledger._replace(target=setup.sign * setup.target)
    if setup.budget < ledger.budget:
        raise ValueError(
            f"the checkpoint {saved.path} has max_evals = {ledger.budget}, "
            f"and cannot resume with only {setup.budget}"
        )
    if setup.budget > ledger.budget:
        ledger = with_budget(ledger, setup.budget, algorithm.members)
    return state._replace(ledger=ledger)
