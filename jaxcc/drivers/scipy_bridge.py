"""jaxcc as a method of `scipy.optimize.minimize`."""

import importlib
import inspect
import sys
import warnings
from typing import Any

import numpy as np

from jaxcc.drivers.minimize import minimize
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import Function, PyTree
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import EVALS_PER_VARIABLE
from jaxcc.problem.space import split_bounds
from jaxcc.results.result import BUDGET_SPENT, STOPPED, TARGET_MISSED, Result

_SCIPY_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}
_SCIPY_SUCCESS, _SCIPY_AT_MAXFEV, _SCIPY_AT_MAXITER, _SCIPY_STOPPED = 0, 1, 2, 99
_PATIENCE_A_VARIABLE, _LEAST_PATIENCE = 100, 2000


def _for_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    names = "x fun nfev njev nit success status message history algorithm maxcv stderr feasible failure_rate"
    return OptimizeResult({name: getattr(result, name) for name in (*names.split(), "failures", "traceback")})


def scipy_method(
    fun: Function,
    x0: np.ndarray,
    args: tuple[object, ...] = (),
    *,
    bounds: PyTree = None,
    constraints: object = (),
    callback: Function | None = None,
    **options: Any,
) -> Any:
    """A `method` for `scipy.optimize.minimize`. Its `options` are keywords of `jaxcc.minimize`.

    As in SciPy's own methods, the search is in float64, `x0` is clipped to the bounds, and a callback stops
    it only by raising `StopIteration`. `jit` defaults to false here. SciPy's own `jac` and options act too:

    - `maxfev` and `maxfun` stand for `max_evals`, and `disp` for `progress`.
    - `tol` stops the search once it gains no more than that in `patience` evaluations. Unless it is given,
      `patience` is 100 a variable, and at least 2000.
    - `maxiter` limits the budget to the first population and so many iterations, which `nit` then counts. An
      iteration is a population, or a gradient by differences if that takes more evaluations.

    The status is 0 on success. `success` is false with status 1 if `maxfev` or `maxfun` ends the search, and
    with 2 if `maxiter` does, so give `tol` or `target` with them. After `StopIteration` the status is 99.

    Examples:
        >>> import scipy.optimize
        >>> found = scipy.optimize.minimize(
        ...     lambda x: np.sum((x - 1) ** 2), np.zeros(5), bounds=[(-5, 5)] * 5, method=jaxcc.scipy_method
        ... )
        >>> found.x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """
    if bounds is None and options.get("spread") is None:
        raise ValueError('jaxcc needs a scale to search at: pass finite bounds, or options={"spread": ...}')
    has_maxfev = any(options.get(name) is not None for name in ("maxfev", "maxfun"))
    options = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None}
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True, which JAX cannot trace.
        fun, options["jac"] = vars(fun)["fun"], True
    members = as_algorithm(options.get("algorithm", "auto")).members
    iteration, maxiter = max(members, np.size(x0) + 1), options.pop("maxiter", None)
    if maxiter is not None:
        most = members + whole_number("maxiter", maxiter, 0) * iteration
        options["max_evals"] = min(options.get("max_evals", EVALS_PER_VARIABLE * np.size(x0)), most)
    if "tol" in options:
        options.setdefault("patience", max(_PATIENCE_A_VARIABLE * np.size(x0), _LEAST_PATIENCE))
    # SciPy asks methods to accept what they do not know, since it may pass more in future.
    unused = [name for name in options if name not in inspect.signature(minimize).parameters]
    if unused:
        warnings.warn(f"jaxcc does not use {', '.join(unused)}", RuntimeWarning, stacklevel=3)

    def on_cycle(result: Result) -> None:
        assert callback is not None
        if _parameters(callback) == {"intermediate_result"}:
            callback(intermediate_result=_for_scipy(result))
        else:
            callback(np.copy(result.x))

    used = {name: value for name, value in options.items() if name not in unused}
    used.setdefault("jit", False)
    x0 = np.asarray(x0, np.float64)
    box = (-np.inf, np.inf) if bounds is None else split_bounds(bounds, None)
    if np.size(box[0]) not in (1, len(x0)):
        raise ValueError(f"there are {np.size(box[0])} bounds, and x0 has {len(x0)} variables")
    lower, upper = (np.broadcast_to(np.asarray(side, np.float64), x0.shape) for side in box)
    x0 = np.clip(x0, lower, upper)
    given = {"x0": x0, "args": args, "constraints": constraints, "callback": callback and on_cycle}
    found = _for_scipy(minimize(fun, lower, upper, **given | used))
    if maxiter is not None:
        found.nit = -((members - found.nfev) // iteration)
    is_spent = found.status in (BUDGET_SPENT, TARGET_MISSED)
    if found.status == STOPPED:
        found.update(status=_SCIPY_STOPPED, message="`callback` raised `StopIteration`.")
    elif is_spent and maxiter is not None and options["max_evals"] == most:
        found.update(success=False, status=_SCIPY_AT_MAXITER, message="The limit of maxiter is reached.")
    elif is_spent and has_maxfev:
        found.update(success=False, status=_SCIPY_AT_MAXFEV, message="The limit of evaluations is reached.")
    elif found.success:
        found.status = _SCIPY_SUCCESS
    return found


def _parameters(function: Function) -> set[str]:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # It would evaluate the annotations, whose names may not exist.
        options["annotation_format"] = importlib.import_module("annotationlib").Format.FORWARDREF
    try:
        return set(inspect.signature(function, **options).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()
