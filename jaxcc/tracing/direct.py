"""Checks that a trace computes what the user gets by calling the function on NumPy arrays.

Outside a trace, JAX compiles each operation that it meets, at some 40 ms apiece. So a direct call has its JAX
operations staged, and NumPy works them out where it can. Only a trace that is in doubt is checked by a call
that compiles. A function with callbacks is never evaluated, since those may count or cost.
"""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcc.compiling.jaxprs import opened
from jaxcc.problem.arrays import Function
from jaxcc.tracing.reach import fresh_jaxpr

_ADVICE = "To call it as plain Python, pass jit=False, or --no-jit on the command line"
_MOST_ERRORS = 1000
_GROSS = 1e-2  # A relative difference that rounding does not explain.
_RENAMED = {"sub": "subtract", "mul": "multiply", "neg": "negative", "max": "maximum", "min": "minimum"}
_RENAMED |= {"pow": "power", "lt": "less", "gt": "greater", "le": "less_equal", "ge": "greater_equal"}
_SAME = "add abs sign floor ceil sqrt square exp expm1 log log1p sin cos tan sinh cosh tanh"
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{
        name: lambda *operands, _name=name, **_: getattr(np, _RENAMED.get(_name, _name))(*operands)
        for name in (*_RENAMED, *_SAME.split())
    },
    **{
        f"reduce_{name}": lambda operand, axes, _name=name, **_: getattr(np, _name)(operand, tuple(axes))
        for name in ("sum", "prod", "max", "min")
    },
    "div": lambda first, second: np.divide(first, second),
    "integer_pow": lambda operand, y: np.power(operand, y),
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda operand, **_: operand,
    "squeeze": lambda operand, dimensions: np.squeeze(operand, tuple(dimensions)),
    "concatenate": lambda *operands, dimension: np.concatenate(operands, dimension),
    "broadcast_in_dim": lambda operand, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(operand, tuple({*range(len(shape))} - {*broadcast_dimensions})), shape
    ),
    "jit": lambda *operands, jaxpr, **_: _in_numpy(jaxpr, *operands),
}


def _in_numpy(traced: Any, *arguments: object) -> list[np.ndarray]:
    """The outputs of a trace. KeyError if it has an operation that is not listed above."""
    jaxpr = opened(traced)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *arguments], strict=True))

    def read(atom: Any) -> np.ndarray:
        return np.asarray(atom.val if isinstance(atom, core.Literal) else known[atom]).astype(atom.aval.dtype)

    for equation in jaxpr.eqns:
        results = _IN_NUMPY[equation.primitive.name](*map(read, equation.invars), **equation.params)
        known.update(zip(equation.outvars, results if isinstance(results, list) else [results], strict=True))
    return list(map(read, jaxpr.outvars))


def _staged(call: Callable[[], object]) -> Any:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return fresh_jaxpr(call)


def check_indices(fun: Function, samples: Sequence[tuple[object, ...]]) -> None:
    """JAX moves an index that is out of range to the nearest end, where NumPy raises."""
    errors = []
    for sample in samples:
        try:
            _staged(functools.partial(fun, *sample))
        except IndexError as error:
            errors.append(error)
        except Exception:  # It may need JAX arrays, as for `x.at`.
            return
        else:
            return
    if errors:
        errors[0].add_note("jaxcc: it raises this on NumPy arrays. Compiled, it would read another entry.")
        raise errors[0]


def check_caught_error_is_harmless(error: Exception, fun: Function, traced: Function, samples: list) -> None:
    """`fun` caught this error of JAX's as it was traced. Without samples, there is only a warning."""
    message = f"JAX cannot trace all of the objective, which catches the error ({type(error).__name__})"
    compared = False
    for sample in samples:
        try:
            with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                seen, direct = np.asarray(traced(*sample)), np.asarray(fun(*sample))
        except Exception:  # Such as for data that is itself traced.
            continue
        compared, differs = True, ~np.isclose(seen, direct, _GROSS, 0, equal_nan=True)
        if differs.any():
            values = f"Compiled it gives {seen[differs][0]:.6g}, and a direct call {direct[differs][0]:.6g}"
            raise TypeError(f"{message}. {values}. {_ADVICE}.") from error
    if not compared:
        warnings.warn(f"{message}, and may so give other values. {_ADVICE}", RuntimeWarning, stacklevel=2)


def warn_unless_same(call: Function, x: np.ndarray, seen: float, far: np.ndarray) -> None:
    """Compare the value that a search saw at `x` with a direct call. `far` are points elsewhere."""
    eps = float(np.finfo(x.dtype).eps)

    def value_at(point: np.ndarray) -> float:
        return float(_in_numpy(_staged(lambda: call(point.copy())))[0].item())

    try:
        with np.errstate(all="ignore"):
            direct = value_at(x)
            if not abs(direct - seen) > np.sqrt(eps) * min(abs(direct), abs(seen)):
                return
            # Rounding is large beside a value near zero, at a step, or in a chaotic system. So is noise.
            moves = 8 * eps * abs(x) * np.random.default_rng(0).uniform(-1, 1, (8, len(x)))
            near = [value_at((x + move).astype(x.dtype)) for move in (*moves, *-moves)]
            scale = np.median([abs(value_at(point)) for point in far])
            if not abs(direct - seen) > 10 * np.ptp([direct, *near]) + 100 * eps * scale:
                return
    except Exception:  # There is then no cheap way to tell.
        return
    fault = f"the search saw {seen:.6g} at x, but a direct call of the objective gives {direct:.6g}"
    causes = "It acts otherwise on JAX arrays than on NumPy's, as `+=` does, or it has changed since the call"
    warnings.warn(f"{fault}. {causes}. {_ADVICE}", RuntimeWarning, stacklevel=4)


@contextlib.contextmanager
def errors_raised() -> Iterator[list[Exception]]:
    """Those that pass through this thread's frames, apart from JAX's and ours."""
    errors: list[Exception] = []

    def in_frame(frame: FrameType, event: str, detail: Any) -> Any:
        is_error = event == "exception" and not isinstance(detail[1], StopIteration | GeneratorExit)
        if is_error and len(errors) < _MOST_ERRORS:
            errors.append(detail[1])
        return in_frame

    def on_call(frame: FrameType, event: str, detail: object) -> Any:
        if str(frame.f_globals.get("__name__")).startswith(("jax.", "jaxcc.", "jaxlib.")):
            return None
        frame.f_trace_lines = False
        return in_frame

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        if sys.gettrace() is on_call:  # The code may have started a debugger.
            sys.settrace(before)
