"""jaxcc as a method of `scipy.optimize.minimize`."""

import importlib
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcc.drivers.minimize import minimize
from jaxcc.methods.algorithm import fewest_evals
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import Function, PyTree
from jaxcc.problem.bounds import split_bounds
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import EVALS_PER_VARIABLE
from jaxcc.results.result import Result
from jaxcc.results.status import BUDGET_SPENT, STOPPED, TARGET_MISSED

_SCIPY_NAMES = {"maxfev": "max_evals", "maxfun": "max_evals", "disp": "progress"}  # With those of `minimize`.
_PATIENCE_A_VARIABLE = 100  # Evaluations, where `tol` is given without `patience`.
_LEAST_PATIENCE = 2000  # Likewise, in all.
_FIELDS = (  # Of a `Result`, that SciPy's user gets.
    "x",
    "fun",
    "nfev",
    "njev",
    "nit",
    "success",
    "status",
    "message",
    "history",
    "algorithm",
    "maxcv",
    "stderr",
    "feasible",
    "failure_rate",
    "failures",
    "traceback",
)
# How a search can end, as SciPy's own methods report it.
_SUCCEEDED = {"status": 0}
_AT_MAXFEV = {"status": 1, "success": False, "message": "The limit of evaluations is reached."}
_AT_MAXITER = {"status": 2, "success": False, "message": "The limit of maxiter is reached."}
_STOPPED = {"status": 99, "message": "`callback` raised `StopIteration`."}


class _Iterations(NamedTuple):
    """What `maxiter` and `nit` count, in evaluations."""

    first: int  # The start or the first population, which comes before them.
    each: int

    def evaluations_in(self, count: int) -> int:
        return self.first + count * self.each

    def begun_in(self, evaluations: int) -> int:
        return math.ceil((evaluations - self.first) / self.each)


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
    dim = np.size(x0)
    has_maxfev = any(options.get(name) is not None for name in ("maxfev", "maxfun"))
    maxiter = options.pop("maxiter", None)
    keywords = _as_keywords(options, dim)
    if type(fun).__name__ == "MemoizeJac":  # SciPy's wrapper for jac=True, which JAX cannot trace.
        fun = vars(fun)["fun"]
        keywords["jac"] = True

    algorithm = as_algorithm(keywords.get("algorithm", "auto"))
    iterations = _Iterations(first=fewest_evals(algorithm), each=max(algorithm.members, dim + 1))
    if_spent = _AT_MAXFEV if has_maxfev else None
    if maxiter is not None:
        most = iterations.evaluations_in(whole_number("maxiter", maxiter, 0))
        if most <= keywords.setdefault("max_evals", EVALS_PER_VARIABLE * dim):
            keywords["max_evals"] = most
            if_spent = _AT_MAXITER

    lower, upper, x0 = _box_and_start(bounds, x0)
    on_cycle = None if callback is None else _on_cycle(callback)
    given: dict[str, Any] = {"x0": x0, "args": args, "constraints": constraints, "callback": on_cycle}
    found = _for_scipy(minimize(fun, lower, upper, **given | keywords))
    if maxiter is not None:
        found.nit = iterations.begun_in(found.nfev)
    if found.status == STOPPED:
        found.update(_STOPPED)
    elif found.status in (BUDGET_SPENT, TARGET_MISSED) and if_spent:
        found.update(if_spent)
    elif found.success:
        found.update(_SUCCEEDED)
    return found


def _as_keywords(options: Mapping[str, object], dim: int) -> dict[str, Any]:
    """For `minimize`. SciPy asks methods to accept unknown options, since it may pass more in future."""
    given = {_SCIPY_NAMES.get(name, name): value for name, value in options.items() if value is not None}
    known = inspect.signature(minimize).parameters
    if unused := [name for name in given if name not in known]:
        warnings.warn(f"jaxcc does not use {', '.join(unused)}", RuntimeWarning, stacklevel=4)
    defaults: dict[str, object] = {"jit": False}
    if "tol" in given:
        defaults["patience"] = max(_PATIENCE_A_VARIABLE * dim, _LEAST_PATIENCE)
    return defaults | {name: value for name, value in given.items() if name in known}


def _box_and_start(bounds: PyTree, x0: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x0 = np.asarray(x0, np.float64)
    sides = (-np.inf, np.inf) if bounds is None else split_bounds(bounds, None)
    if np.size(sides[0]) not in (1, len(x0)):
        raise ValueError(f"there are {np.size(sides[0])} bounds, and x0 has {len(x0)} variables")
    lower, upper = (np.broadcast_to(np.asarray(side, np.float64), x0.shape) for side in sides)
    return lower, upper, np.clip(x0, lower, upper)


def _for_scipy(result: Result) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult({name: getattr(result, name) for name in _FIELDS})


def _on_cycle(callback: Function) -> Callable[[Result], None]:
    """SciPy has two forms of callback. What either returns is ignored."""

    def on_cycle(result: Result) -> None:
        if _parameters(callback) == {"intermediate_result"}:
            callback(intermediate_result=_for_scipy(result))
        else:
            callback(np.copy(result.x))

    return on_cycle


def _parameters(function: Function) -> set[str]:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # It would evaluate the annotations, whose names may not exist.
        options["annotation_format"] = importlib.import_module("annotationlib").Format.FORWARDREF
    try:
        return set(inspect.signature(function, **options).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return set()
