"""Checking by values that saved work is of the same problem: its best point is evaluated again.

Such calls steer nothing, and are not counted. If the first agrees, it is the only one.
"""

import contextlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxcc.cycle.known import Known
from jaxcc.cycle.state import State, best_point
from jaxcc.parts.state import polytope_of
from jaxcc.problem.arrays import PyTree, Vector
from jaxcc.problem.description import Description
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode
from jaxcc.system.files import json_numbers, write_text

ValuesAt = Callable[[np.ndarray], np.ndarray]  # For each point a row: its value, and its constraints' values.
_ROUNDINGS = 16  # By which a value, or a point that is tried for the scatter of values, may move.
_FEW = 2  # Further evaluations, which show whether the values have any scatter to speak of.
_MORE = 5  # And those that then measure it.
_BEYOND_DOUBT = 1000  # Deviations. So large a change needs no more evaluations.
_MOST_SHOWN = 20  # Numbers of a point, in a message.
# A lowest value is a lucky one, by up to five deviations, and eight draws tell the deviation only roughly.
_DEVIATIONS_OF_A_LOWEST = 12
_DEVIATIONS_OF_A_MEAN = 6  # Likewise, for a mean of fresh values.
_DRAWS_OF_A_MEAN = 50  # About so many are behind a standard error.


class Witness(NamedTuple):
    """A point, and what the problem gave there. The last three have an entry for each of its values."""

    x: np.ndarray
    is_mean: bool
    values: np.ndarray  # NaN for a constraint of which only the violation was saved.
    lowest: np.ndarray  # The range within which a value is the same.
    highest: np.ndarray


def witness_of(state: State) -> Witness | None:
    """Of one run. None if it has no finite value."""
    state = jax.tree.map(np.asarray, state._replace(memories=()))
    search, sign, ranking = state.search, state.progress.sign, state.search.ranking
    if ranking is None:
        return witness_at(best_point(state, np), sign * state.progress.best)
    is_mean = ranking.confirmed is not None and bool(np.isfinite(ranking.confirmed.value))
    best = ranking.answer if is_mean else ranking.found
    x = kept_within(polytope_of(search), decode(search.scales, best.x, np), np)
    if (witness := witness_at(x, sign * best.value, np.nan_to_num(best.stderr), is_mean)) is None:
        return None
    with np.errstate(all="ignore"):
        rows = np.where(is_mean, np.nan, ranking.found_rows).astype(float)
        room = np.asarray(ranking.tolerance, float) + _rounding(np.nan_to_num(rows, posinf=0, neginf=0), x)
        lowest = np.where(np.isnan(rows), np.subtract(ranking.limits.lower, best.violation), rows) - room
        highest = np.where(np.isnan(rows), np.add(ranking.limits.upper, best.violation), rows) + room
    return witness._replace(
        values=np.append(witness.values, rows),
        lowest=np.append(witness.lowest, np.where(np.isnan(lowest), -np.inf, lowest)),
        highest=np.append(witness.highest, np.where(np.isnan(highest), np.inf, highest)),
    )


def unless_given(witness: Witness | None, known: Known | None) -> Witness | None:
    """The values of a point from `evaluated` are the user's to vouch for, and may have been rounded."""
    return None if witness and known and np.array_equal(witness.x, known.x) else witness


def witness_at(x: Vector, value: Vector | float, stderr: float = 0, is_mean: bool = False) -> Witness | None:
    if not np.isfinite(value):
        return None
    x, values = np.array(x), np.array([value], float)
    room = _rounding(values, x) + _DEVIATIONS_OF_A_MEAN * _DRAWS_OF_A_MEAN**0.5 * stderr
    return Witness(x=x, is_mean=is_mean, values=values, lowest=values - room, highest=values + room)


@np.errstate(all="ignore")
def _rounding(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An objective may work in float32 within a search in float64. Its values then show that."""
    is_narrow = (values.astype(np.float32) == values) & (values != values.round())
    floats = np.finfo(x.dtype)
    return _ROUNDINGS * np.where(is_narrow, np.finfo(np.float32).eps, floats.eps) * abs(values) + floats.tiny


class Change(NamedTuple):
    entry: int  # 0 for the objective, and then the constraints' values.
    was: float
    now: np.ndarray  # All the values at the point.

    def __str__(self) -> str:
        name = f"value {self.entry - 1} of the constraints" if self.entry else "the objective"
        was = "kept its limits better" if np.isnan(self.was) else f"was {self.was:.12g}"
        return f"{name} {was} at the best point, and is now {self.now[self.entry]:.12g}"


def change_at(witness: Witness, values_at: ValuesAt, description: Description) -> Change | None:
    """None if the values are the same, as far as their own scatter lets that be told."""
    table = values_at(witness.x[None])
    for count in (_FEW, _MORE, 0):
        with np.errstate(all="ignore"):
            known = np.ma.masked_invalid(table)
            now = np.where(known.count(axis=0) > 0, known.mean(axis=0).filled(0), table[0])
            scatter = known.std(axis=0, ddof=1).filled(0)
            beyond = np.fmax(witness.lowest - now, now - witness.highest).clip(0)
        is_open = np.isinf(witness.lowest) & np.isinf(witness.highest) & (witness.lowest < witness.highest)
        beyond = np.where((now == witness.values) | is_open, 0, np.where(np.isnan(now), np.inf, beyond))
        deviations = _DEVIATIONS_OF_A_MEAN if witness.is_mean else _DEVIATIONS_OF_A_LOWEST
        if not (differs := beyond > deviations * scatter).any():
            return None
        is_certain = (beyond > _BEYOND_DOUBT * scatter).any() and not description.traits.noisy
        if count == 0 or (count == _MORE and is_certain):
            break
        table = np.vstack([table, values_at(_nearby(witness.x, count, len(table), description))])
    entry = int(differs.argmax())
    return Change(entry, witness.values[entry], now)


def _nearby(x: np.ndarray, count: int, seed: int, description: Description) -> np.ndarray:
    """Points that differ from it in the last digits. Where terms cancel, their values scatter."""
    shares = np.random.default_rng(seed).uniform(-1, 1, (count, len(x)))
    points, scales = x + _ROUNDINGS * np.spacing(x) * shares, description.scales
    if scales is not None and scales.whole is not None:
        points = np.where(scales.whole, x, points)
    points = points.clip(description.lower, description.upper).astype(x.dtype)
    return kept_within(description.polytope, points, np)


def refusal(what: str, change: Change, x: PyTree, way_on: str) -> ValueError:
    fault = f"the problem has changed since {what} was made: {change}. It is left as it is"
    with np.printoptions(threshold=_MOST_SHOWN, floatmode="unique", linewidth=10_000):
        shown = jax.tree.map(
            lambda leaf: np.asarray(leaf).tolist() if np.size(leaf) <= _MOST_SHOWN else leaf, x
        )
        error = ValueError(f"{fault}. To go on, {way_on}. That point is this error's attribute x: {shown}")
    error.x = x  # type: ignore[attr-defined]
    return error


def save_witness(path: Path, witness: Witness) -> None:
    fields = {name: json_numbers(value) for name, value in witness._asdict().items()}
    write_text(path, json.dumps(fields) + "\n")


def load_witness(path: Path, dtype: np.dtype) -> Witness | None:
    """None if there is none that can be read."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads(path.read_bytes())
        values = {name: np.array(saved[name], float) for name in ("values", "lowest", "highest")}
        return Witness(x=np.array(saved["x"], dtype), is_mean=saved["is_mean"], **values)
    return None
