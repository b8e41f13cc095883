"""Checks that a compiled function gives the values that the user gets by calling it.

The two always differ by rounding, which can be large: at a step, in a chaotic system, or where terms cancel.
So a difference counts only if the compiled values do not move as much when their inputs change in the last
digits. Even rounding counts if it hides how the function varies, and a wider dtype would not.
"""

import collections
import contextlib
import inspect
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxcc.compiling.jaxprs import equations
from jaxcc.compiling.kept import is_nested
from jaxcc.compiling.mode import Mode
from jaxcc.compiling.options import search_jit
from jaxcc.problem.arrays import Function, PyTree, Vector, is_traced
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.uncompilable import FLOAT32_ADVICE, Uncompilable
from jaxcc.tracing.cost import is_costly
from jaxcc.tracing.fresh import tracing_afresh
from jaxcc.tracing.generators import frozen_draws
from jaxcc.tracing.program import Program

Sample = tuple[Any, ...]  # A function's arguments as NumPy arrays, with the point first.
# Here a function's values are a row: that of the objective, and then one for each constraint.
_Direct = Callable[[Sample], np.ndarray]

_SAMPLES = 8  # The points that are compared.
_FEW_SAMPLES = 3  # Those for a costly program.
_NUDGES = 12  # How many nearby inputs are tried.
_NUDGE = 32  # How many roundings away they are.
_ROOM = 10  # A difference may be so many times the range of the values at those.
_HARMFUL = 0.03  # Rounding, as a share of how much the values vary over the box.
_FLAT = 1000 * float(np.finfo(np.float64).eps)  # Values that vary by less, for their size, are constant.
_REPEATS = 5  # Of a direct call, to see whether it draws random numbers.
_passed = collections.deque[Hashable](maxlen=512)  # The checks that need not be made again.


class Samples(NamedTuple):
    make: Callable[[int], list[Sample]]  # So many, or none if they would be traced.
    summary: Hashable = None  # Of their sizes. With another, rounding may do other harm.


class _Compiled(NamedTuple):
    function: Callable[..., Array]  # Takes a sample's entries, and then the constants.
    constants: Sequence[Vector]
    dtype: np.dtype  # Of its point.
    eps: float  # Of the least precise floats that it computes with.
    entries: slice  # Of its row, that are compared.

    @classmethod
    def of(cls, program: Program, constants: list[Array], entries: slice) -> "_Compiled":
        def checked(*arguments: object) -> Array:
            return program(*arguments)

        dtypes = _float_types(program.jaxpr)
        eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
        # A few points do not earn back the optimising. Within a user's transformation, JAX takes no options.
        function = jax.jit(checked) if is_nested() else search_jit(checked, optimised=is_costly(program))
        return cls(function=function, constants=constants, dtype=dtypes[0], eps=eps, entries=entries)

    def at(self, sample: Sample) -> np.ndarray:
        return _as_row(self.function(*_rounded(sample, self.dtype), self.constants))[self.entries]


class _Pair(NamedTuple):
    """The values at one sample, found in both ways."""

    sample: Sample
    direct: np.ndarray
    compiled: np.ndarray


class _Margins(NamedTuple):
    """What all the samples say of each of the values."""

    slight: np.ndarray  # A gap up to this is plainly rounding.
    harmful: np.ndarray  # A gap beyond this hides how the function varies.
    is_ever_finite: np.ndarray  # When compiled.


def check_by_calls(
    fun: Function, program: Program, constants: list[Array], samples: Samples, owner: Any, residuals: int = 0
) -> None:
    """Raise `Uncompilable` if what `trace` gave differs from direct calls. It is skipped once it has passed.

    An index that is out of range raises NumPy's error. Callbacks may count or cost, so a function that has
    any is not called. A row ends in so many `residuals`, of which only the sum is compared.
    """
    code = getattr(inspect.unwrap(owner), "__code__", type(owner))
    key: Any = program.digest, program.data_size, code, samples.summary
    if key in _passed or program.callbacks or is_traced(constants):
        return
    listed = samples.make(_FEW_SAMPLES if is_costly(program) else _SAMPLES)
    if not listed:
        return
    compiled = _Compiled.of(program, constants, slice(-residuals or None))
    outside_any_trace = jax.ensure_compile_time_eval() if is_nested() else contextlib.nullcontext()
    with outside_any_trace, full_precision(), Mode.unchecked().entered():
        try:
            _check_values(fun, compiled, listed)
        except Uncompilable:  # An inner `jit` or `scan` may hold what a global was before.
            with tracing_afresh(fun):
                _check_values(fun, compiled, listed)
    _passed.append(key)


def _float_types(jaxpr: core.Jaxpr) -> list[np.dtype]:
    """That it computes in. The first is that of its point."""
    variables = [jaxpr.invars[0], *(each for equation in equations(jaxpr) for each in equation.outvars)]
    dtypes = (getattr(each.aval, "dtype", bool) for each in variables)
    return [np.dtype(dtype) for dtype in dict.fromkeys(dtypes) if jnp.issubdtype(dtype, jnp.floating)]


def _check_values(fun: Function, compiled: _Compiled, samples: Sequence[Sample]) -> None:
    def on_numpy(sample: Sample) -> np.ndarray:
        copies = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, sample)
        return _as_row(fun(*copies))

    def on_jax(sample: Sample) -> np.ndarray:
        """For a function that needs JAX's arrays, as for `x.at`."""
        return _as_row(fun(*jax.tree.map(jnp.asarray, _rounded(sample, compiled.dtype))))[compiled.entries]

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for call in (on_numpy, on_jax):
            if pairs := _pairs(call, compiled, samples):
                margins = _margins(pairs, compiled.eps)
                for pair in pairs:
                    _compare(call, compiled, pair, margins)
                return


def _pairs(call: _Direct, compiled: _Compiled, samples: Sequence[Sample]) -> list[_Pair]:
    """For the samples at which the direct call works."""
    pairs = []
    errors = []
    for sample in samples:
        try:
            direct = call(sample)
        except Exception as error:
            errors.append(error)
        else:
            pairs.append(_Pair(sample, direct, compiled.at(sample)))
    if not pairs and all(isinstance(error, IndexError) for error in errors):
        errors[0].add_note("jaxcc: it raises this on NumPy arrays. Compiled, it would read another entry.")
        raise errors[0]
    return pairs


def _margins(pairs: list[_Pair], eps: float) -> _Margins:
    table = np.ma.masked_invalid([pair.direct for pair in pairs])
    size = abs(table).max(axis=0).filled(0)
    variation = table.ptp(axis=0).filled(0)
    return _Margins(
        slight=max(eps**0.5 / 10, 4 * eps) * size,
        harmful=np.where(variation > _FLAT * size, _HARMFUL * variation, np.inf),
        is_ever_finite=np.asarray(np.isfinite([pair.compiled for pair in pairs]).any(axis=0)),
    )


def _compare(call: _Direct, compiled: _Compiled, pair: _Pair, margins: _Margins) -> None:
    """A gap is allowed if it is the function's own, or if it is rounding that does no harm."""
    gap = _gap(pair.compiled, pair.direct)
    is_slight = gap <= margins.slight
    # If the direct call was no more precise, then the user has chosen this much rounding.
    is_chosen = is_slight & (np.result_type(pair.sample[0]) == compiled.dtype)
    if (is_chosen | (is_slight & (gap <= margins.harmful))).all():
        return

    # What the last digits of the point explain is the function's own, and no dtype would help.
    is_own = gap <= np.where(is_slight, 0, _scatter(compiled, pair.sample, of_data=False))
    is_rounding = gap <= margins.slight + _scatter(compiled, pair.sample, of_data=True)
    if not (is_own | is_rounding).all():
        _check_repeats(call, pair)
        is_rounding |= _gap(pair.compiled, call(_rounded(pair.sample, compiled.dtype))) <= margins.slight

    # An overflow at a far point only makes that point lose.
    is_small = (gap <= margins.harmful) & (gap < np.inf)
    is_harmless = is_chosen | np.where(np.isinf(pair.compiled), margins.is_ever_finite, is_small)
    if (is_wrong := ~is_own & ~(is_rounding & is_harmless)).any():
        entry = is_wrong.argmax()
        raise _difference(pair, entry, is_rounding[entry], compiled.dtype)


def _difference(pair: _Pair, entry: int, is_rounding: bool, dtype: np.dtype) -> Uncompilable:
    name = "a constraint" if entry else "the objective"
    seen, direct = pair.compiled[entry], pair.direct[entry]
    fault = f"compiled, {name} gives {seen:.9g} where a direct call gives {direct:.9g}"
    if is_rounding and dtype == np.float32:
        return Uncompilable(f"{fault}, because float32 rounds too much", FLOAT32_ADVICE)
    causes = f"an update in place such as +=, an except that hides a tracing error, or {dtype}'s rounding"
    return Uncompilable(f"{fault}, as after {causes}")


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    is_same = (first == second) | (np.isnan(first) & np.isnan(second))
    return np.where(is_same, 0, np.nan_to_num(abs(first - second), nan=np.inf, posinf=np.inf))


def _scatter(compiled: _Compiled, sample: Sample, of_data: bool) -> np.ndarray:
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
            return compiled.at((nudged(sample[0]), *sample[1:]))
        constants, moved = jax.tree.map(nudged, (compiled.constants, sample))
        return compiled._replace(constants=constants).at(moved)

    values = np.array([nearby() for _ in range(_NUDGES)])
    return _ROOM * _gap(values, values[0]).max(axis=0)


def _check_repeats(call: _Direct, pair: _Pair) -> None:
    if any(_gap(call(pair.sample), pair.direct).any() for _ in range(_REPEATS)):
        raise frozen_draws()


def _rounded(tree: PyTree, dtype: np.dtype) -> PyTree:
    def rounded(leaf: Any) -> Any:
        is_float = isinstance(leaf, np.ndarray | np.generic | float) and np.result_type(leaf).kind == "f"
        return np.array(leaf, dtype) if is_float else leaf

    return jax.tree.map(rounded, tree)


def _as_row(values: object) -> np.ndarray:
    return np.array(values, np.float64).ravel()
