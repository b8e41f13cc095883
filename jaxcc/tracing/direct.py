"""Checks that a compiled function gives the values that the user gets by calling it.

The two always differ by rounding, which can be large: at a step, in a chaotic system, or where terms cancel.
So a difference counts only if the compiled values do not move as much when their inputs change in the last
digits. Even rounding counts if it hides how the function varies, and a wider dtype would not.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import FLOAT32_ADVICE, Function, PyTree, Uncompilable

Sample = tuple[Any, ...]  # A function's arguments as NumPy arrays, with the point first.
Call = Callable[[Sample], np.ndarray]
_NUDGES, _NUDGE = 12, 32  # How many nearby inputs are tried, and how many roundings away they are.
_ROOM = 10  # A difference may be so many times the range of the values at those.
_HARMFUL = 0.03  # Rounding, as a share of how much the values vary over the box.
_REPEATS = 5  # Of a direct call, to see whether it draws random numbers.
_WIDE_EPS = float(np.finfo(np.float64).eps)


class Compiled(NamedTuple):
    function: Callable[..., jax.Array]  # Takes a sample's entries, and then the constants.
    constants: Sequence[Any]
    dtype: np.dtype
    eps: float  # Of the least precise floats that it computes with.


def check_values(fun: Function, compiled: Compiled, samples: Sequence[Sample]) -> None:
    """Raise `Uncompilable` if the values differ. An index that is out of range raises NumPy's error."""

    def on_numpy(sample: Sample) -> np.ndarray:
        copies = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, sample)
        return _as_row(fun(*copies))

    def on_jax(sample: Sample) -> np.ndarray:
        """For a function that needs JAX's arrays, as for `x.at`."""
        return _as_row(fun(*jax.tree.map(jnp.asarray, _rounded(sample, compiled.dtype))))

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for call in (on_numpy, on_jax):
            if answered := _answered(call, samples):
                return _compare(call, compiled, answered)


def _answered(call: Call, samples: Sequence[Sample]) -> list[tuple[Sample, np.ndarray]]:
    """The samples at which the call works, each with its values."""
    answered, errors = [], list[Exception]()
    for sample in samples:
        try:
            answered.append((sample, call(sample)))
        except Exception as error:
            errors.append(error)
    if not answered and all(isinstance(error, IndexError) for error in errors):
        errors[0].add_note("jaxcc: it raises this on NumPy arrays. Compiled, it would read another entry.")
        raise errors[0]
    return answered


def _compare(call: Call, compiled: Compiled, answered: list[tuple[Sample, np.ndarray]]) -> None:
    """Each array has an entry for the value, and one for each constraint."""
    table = np.ma.masked_invalid([values for _, values in answered])
    size, variation = abs(table).max(axis=0).filled(0), table.ptp(axis=0).filled(0)
    tolerance = max(compiled.eps**0.5 / 10, 4 * compiled.eps) * size
    harmful = np.where(variation > 1000 * _WIDE_EPS * size, _HARMFUL * variation, np.inf)
    every_seen = np.array([_compiled_at(compiled, sample) for sample, _ in answered])
    is_ever_finite = np.isfinite(every_seen).any(axis=0)
    for (sample, direct), seen in zip(answered, every_seen, strict=True):
        gap, is_wide = _gap(seen, direct), np.result_type(sample[0]) != compiled.dtype
        if (gap <= np.minimum(tolerance, harmful if is_wide else np.inf)).all():
            continue
        # What the last digits of the point explain is the function's own, and no dtype would help.
        is_open = gap > _scatter(compiled, sample, of_data=False) * (gap > tolerance)
        is_rounding = gap <= tolerance + _scatter(compiled, sample, of_data=True)
        if (is_open & ~is_rounding).any():
            _check_repeats(call, sample, direct)
            is_rounding |= _gap(seen, call(_rounded(sample, compiled.dtype))) <= tolerance
        # An overflow at a far point only makes that point lose.
        is_harmless = np.where(np.isinf(seen), is_ever_finite, (gap <= harmful) & (gap < np.inf))
        is_harmless |= (gap <= tolerance) & (not is_wide)
        if (is_wrong := is_open & ~(is_rounding & is_harmless)).any():
            entry = is_wrong.argmax()
            raise _difference(entry, seen[entry], direct[entry], is_rounding[entry], compiled.dtype)


def _difference(entry: int, seen: float, direct: float, is_rounding: bool, dtype: np.dtype) -> Uncompilable:
    name = "a constraint" if entry else "the objective"
    fault = f"compiled, {name} gives {seen:.9g} where a direct call gives {direct:.9g}"
    if is_rounding and dtype == np.float32:
        return Uncompilable(f"{fault}, because float32 rounds too much", FLOAT32_ADVICE)
    causes = f"an update in place such as +=, an except that hides a tracing error, or {dtype}'s rounding"
    return Uncompilable(f"{fault}, as after {causes}")


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    is_same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(is_same, 0, np.nan_to_num(abs(first - second), nan=np.inf, posinf=np.inf))


def _scatter(compiled: Compiled, sample: Sample, of_data: bool) -> np.ndarray:
    """The difference that can come from the last digits of the point, or of all the inputs."""
    rng = np.random.default_rng(0)

    def nudged(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        array = np.asarray(leaf)
        moved = array * (1 + _NUDGE * compiled.eps * rng.uniform(-1, 1, array.shape))
        is_count = (array == array.round()) & (abs(array) * compiled.eps < 0.1)
        return np.where(is_count, array, moved).astype(array.dtype)

    def nearby() -> np.ndarray:
        if not of_data:
            return _compiled_at(compiled, (nudged(sample[0]), *sample[1:]))
        constants, moved = jax.tree.map(nudged, (compiled.constants, sample))
        return _compiled_at(compiled._replace(constants=constants), moved)

    values = np.array([nearby() for _ in range(_NUDGES)])
    return _ROOM * _gap(values, values[0]).max(axis=0)


def _check_repeats(call: Call, sample: Sample, direct: np.ndarray) -> None:
    if any(_gap(call(sample), direct).any() for _ in range(_REPEATS)):
        raise frozen_draws()


def frozen_draws() -> Uncompilable:
    fault = "the objective draws random numbers, or reads a clock or a counter, and a trace would freeze that"
    return Uncompilable(fault, "To have it compiled, draw from a JAX key, with noisy=True", is_random=True)


def _rounded(tree: PyTree, dtype: np.dtype) -> PyTree:
    def rounded(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | np.generic | float) and np.result_type(leaf).kind == "f"
        return np.array(leaf, dtype) if is_float else leaf

    return jax.tree.map(rounded, tree)


def _as_row(values: object) -> np.ndarray:
    return np.array(values, np.float64).ravel()


def _compiled_at(compiled: Compiled, sample: Sample) -> np.ndarray:
    return _as_row(compiled.function(*_rounded(sample, compiled.dtype), compiled.constants))
