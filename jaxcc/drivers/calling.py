"""How the objective is called: compiled if that gives the function's own values, or else as plain Python."""

import inspect
import math
import sys
from typing import NamedTuple

import numpy as np

from jaxcc.drivers.task import Task
from jaxcc.evaluation.python import Python
from jaxcc.evaluation.workers import are_users_own
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import Function
from jaxcc.problem.checks import one_of, seconds
from jaxcc.problem.description import Keywords
from jaxcc.problem.dtypes import FLOAT32, FLOAT64, is_x64
from jaxcc.problem.problem import (
    Problem,
    description_of,
    for_python,
    has_default_dtype,
    parts_of,
    with_keywords,
)
from jaxcc.problem.uncompilable import Uncompilable, module_that_raised, untraceable
from jaxcc.storage.identity import Identity, is_python


class Calling(NamedTuple):
    """What the user asked for."""

    may_compile: bool
    may_be_python: bool
    python: Python

    @property
    def is_auto(self) -> bool:
        return self.may_compile and self.may_be_python


def read_calling(jit: object, vectorized: bool, workers: object, limit: object, on_error: str) -> Calling:
    one_of("jit", jit, ("auto", True, False))
    one_of("on_error", on_error, ("raise", "skip"))
    timeout = seconds("eval_timeout", limit)
    skips = on_error == "skip"
    wanted = {"workers": workers != 1, "eval_timeout": timeout < math.inf, "on_error": skips}
    named = " and ".join(name for name, is_wanted in wanted.items() if is_wanted)
    must_compile = jit != "auto" and bool(jit)
    needs_python = bool(vectorized or named)
    if must_compile and needs_python:
        raise ValueError(f"only a Python objective takes {named or 'vectorized'}: leave out jit=True")
    if vectorized and named:
        advice = "a vectorized objective gets the whole batch, and should return NaN for a point that fails"
        raise ValueError(f"give vectorized or {named}, not both: {advice}")
    if wanted["eval_timeout"] and are_users_own(workers):
        fault = "eval_timeout ends a point's process, which jaxcc cannot do on Dask or through your own map"
        raise ValueError(f"{fault}: pass a number as workers, or set a time limit inside the objective")
    may_compile = bool(jit) and not needs_python
    python = Python(
        vectorized=vectorized, workers=workers, timeout=timeout, skips=skips, may_need_jax=may_compile
    )
    return Calling(may_compile=may_compile, may_be_python=not must_compile, python=python)


def task_for(problem: Problem, calling: Calling, saved: Identity, gradient: bool, is_fused: bool) -> Task:
    """Saved work carries on in the way that it began, and in its dtype unless the user names another."""
    dtype = np.dtype(saved.get("dtype", FLOAT64))
    if not calling.may_compile or (calling.is_auto and is_python(saved)):
        return _python_task(
            for_python(problem, dtype), calling, is_random=calling.is_auto and "noisy" in saved
        )
    if has_default_dtype(problem) and dtype == problem.dtype == FLOAT32:
        problem = with_keywords(
            problem, dtype, Keywords()
        )  # What float32 loses, saved work had already lost.
    if not calling.is_auto:
        return Task.of(problem, gradient, None)
    try:
        if problem.dtype == FLOAT64 and not (is_x64() or has_default_dtype(problem)):
            # Float64 needs JAX's flag only if the objective is one to compile.
            Task.of(with_keywords(problem, FLOAT32, Keywords()), gradient, None)
        return Task.of(problem, gradient, None)
    except Exception as error:
        if gradient or is_fused or _needs_compiling(problem) or _is_mistake(error):
            raise
        fault = error if isinstance(error, Uncompilable) else untraceable("the objective", error)
    way = "as a noisy one in plain Python" if fault.is_random else "as plain Python"
    print(f"jaxcc: the objective is called {way}, which is slower, since {fault.reason}.", file=sys.stderr)
    return _python_task(for_python(problem, dtype), calling, fault.is_random)


def _python_task(problem: Problem, calling: Calling, is_random: bool) -> Task:
    if is_random and not description_of(problem).traits.noisy:
        problem = with_keywords(problem, problem.dtype, Keywords(noisy=True))
    return Task.of(problem, False, calling.python)


def _needs_compiling(problem: Problem) -> bool:
    """Declared structure, a key and autodiff all do."""
    description = description_of(problem)
    fun, arguments = parts_of(problem)
    if not callable(fun) or description.traits.shares_key or description.jac == Opaque("autodiff"):
        return True
    return description.traits.noisy and not _takes(fun, 1 + len(arguments.tree))


def _is_mistake(error: Exception) -> bool:
    """Whether it is one that jaxcc would find in plain Python too."""
    return not isinstance(error, Uncompilable) and module_that_raised(error).startswith("jaxcc.problem.")


def _takes(fun: Function, count: int) -> bool:
    """Whether it can be called with so many arguments, and so with no key."""
    try:
        inspect.signature(fun).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
