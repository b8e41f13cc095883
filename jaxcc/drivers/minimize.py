"""`minimize`: one call from an objective to a result."""

import dataclasses
import functools
import math
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxcc.compiling.options import on_device
from jaxcc.cycle.setup import Goal
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Task, Work, python_mode
from jaxcc.engines.hardware import choose_engine, choose_hardware, spans_hosts
from jaxcc.engines.memory import check_memory
from jaxcc.engines.supervise import deadline_in, progress_bar, shown_on, supervise
from jaxcc.methods.algorithm import Algorithm, prepare, refined
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import Function, PyTree
from jaxcc.problem.checks import as_tuple, mode_for, whole_number
from jaxcc.problem.description import Keywords, read_description
from jaxcc.problem.problem import Problem, description_of, problem_of, with_keywords
from jaxcc.problem.structure import Structure, Terms
from jaxcc.results.result import Result, in_user_form, only_run, warn_of_failures
from jaxcc.storage import checkpoint as checkpoints
from jaxcc.storage import format1
from jaxcc.storage.checkpoint import Saved, method_that_made
from jaxcc.storage.identity import Identity, check_same
from jaxcc.system.files import shown
from jaxcc.system.signals import handling_signals

_WHERE_JAC_SERVES = "it needs a quasi-Newton search, no noise, and a Jacobian that fits in 32 MB"


def minimize(
    fun: Function | Problem | Terms | Structure,
    lower: PyTree = None,
    upper: PyTree = None,
    dim: int | None = None,
    *,
    bounds: PyTree = None,
    x0: PyTree = None,
    args: object = (),
    algorithm: str | Algorithm = "auto",
    max_evals: float | None = None,
    count: str = "all",
    runs: int | None = None,
    seed: object = 0,
    maximize: bool = False,
    target: float | None = None,
    refine: object = None,
    dtype: DTypeLike | None = None,
    callback: Callable[[Result], object] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: object = None,
    batching: str = "auto",
    jit: bool = True,
    vectorized: bool = False,
    workers: object = 1,
    engine: str = "auto",
    batch_size: int | None = None,
    spread: PyTree = None,
    integrality: PyTree = None,
    log_scale: PyTree = None,
    constraints: object = (),
    noisy: bool | str = False,
    time_limit: float | None = None,
    constraint_tol: ArrayLike | None = None,
    patience: float | None = None,
    tol: float | None = None,
    eval_timeout: float | None = None,
    on_error: str = "raise",
    jac: object = None,
) -> Result:
    """Minimise a function within bounds, or from a start.

    Args: The objective and its box
        fun: Maps `(x, *args)` to one number, in `jax.numpy` unless `jit=False`. Or a `Problem`, which
            brings its own box. Or `Terms` or a `Structure`.
        lower: The lower bound: a number, a vector, or a tree like `x0`. With no `x0`, an array with rows
            gives the points its shape.
        upper: The upper bound, likewise.
        dim: The number of variables, where neither the bounds nor `x0` give it.
        bounds: In place of `lower` and `upper`: one pair a variable, a `scipy.optimize.Bounds`, or a tree
            like `x0` with a pair for each branch.
        x0: A start: a vector, or a pytree or dataclass of floats. `fun` and `result.x` get its form.
        args: More arguments for `fun`. Arrays among them are data: new values do not recompile.
        jac: The gradient. `"autodiff"` has JAX differentiate the objective and the constraints. As in
            SciPy, it may be a function of `(x, *args)`, or true if `fun` returns `(value, gradient)`. A
            constraint's own `jac` is then used too. One that is plainly wrong is refused, with a warning.
        maximize: Seek the greatest value. Results and `target` keep the objective's sign.
        dtype: `float32` or `float64`. The default is the problem's, or JAX's. With `jit=False`, float64
            needs no JAX flag.

    Args: Other kinds of problem
        spread: Start around `x0` at this scale: a number, or one a variable. Bounds may then be infinite or
            left out. A variable with a spread of 0 stays at `x0`.
        integrality: A mask of the variables that take whole numbers only: true for all, a vector, or a tree
            like `x0`. They stay floats.
        log_scale: A mask, likewise, of the variables to search on a log scale. Their bounds must be positive.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or `Bounds`, or any collection of
            them. The result is the best point that meets them all, within their tolerance. If one has None
            for its function, `fun` returns `(value, constraint values)`. A linear one may `keep_feasible`.
        constraint_tol: By how much a feasible point may break a constraint: a number, or one for each value.
            The default is a millionth of the least of 1, a nonzero limit and the constraint's variation.
        noisy: The objective's values are random. If it is compiled, it is called as `fun(x, key, *args)`,
            with a fresh key for each point. `result.fun` is then a mean, with `result.stderr`.
            With `"shared"`, all points of a batch get one key, and so the same minibatch or episodes.

    Args: The search
        algorithm: A name, or an `Algorithm`. `"auto"` is the recommended method of this release.
        runs: The number of independent runs. With it, results have a leading run axis.
        seed: A whole number below 2**64, or a JAX key.
        batch_size: How many points can be evaluated together. No batch is larger, and the methods that are
            able to will fill it.
        refine: An optax optimiser that polishes the best point with gradients, as in `cooperative`.

    Args: When to stop
        max_evals: The budget of each run. The default is 5000 a variable, or a benchmark's own budget.
        count: `"all"` charges the budget for every point. `"trials"` charges trials only, as the paper does.
        target: Stop a run once it has a value at least this good.
        patience: Stop a run once it has gone this many evaluations with no gain beyond `tol`. A hundred a
            variable, and at least 2000, suits most problems.
        tol: The gain in value that renews `patience`. The default is any gain beyond rounding.
        time_limit: Stop after about this many seconds, and save the checkpoint if there is one.

    Args: Watching and saving
        callback: Called with the `Result` so far after each cycle. Returning true, or raising
            `StopIteration`, stops all runs.
        progress: Show a bar, in a terminal or a notebook, and say when a checkpoint is resumed.
        checkpoint: A file to save to as the runs go. If it exists, they resume from it.

    Args: Where a compiled objective runs
        engine: `"fused"` compiles the search and the objective into one loop. `"stepwise"` compiles them
            apart, so it starts sooner and takes longer over each batch. `"auto"` fuses with `refine`,
            vmap, an accelerator, several devices, 4 million evaluations in all, or declared structure
            unless the default method's run is short. On a CPU, a `batch_size` keeps it stepwise.
        devices: A count or a list of JAX devices to spread the runs over. The default is all. The search
            of a Python objective takes the first of them, and by default the CPU.
        batching: `"loop"` runs each seed by itself, and `"vmap"` all of a device's together.
            `"auto"` is the loop on CPU, and vmap elsewhere.

    Args: An objective in plain Python
        jit: False calls `fun` as plain Python, with NumPy arrays.
        vectorized: `fun` takes one point a row, and returns one value a row.
        workers: A number of processes (-1 for every core), or a function like `map`.
        eval_timeout: Seconds that one point may take. Its process, and all that this started, is then ended.
            The objective runs in a worker process even if `workers` is 1.
        on_error: `"raise"` ends the run if a point raises, dies or times out. `"skip"` lets that point lose,
            and counts it in `result.failures`.

    Raises:
        BaseException: Whatever stops the runs early, such as Ctrl-C or an error in the objective, arrives
            with the `Result` so far as its `result` attribute, after the checkpoint is saved.

    Examples:
        >>> result = jaxcc.minimize(lambda x: jnp.sum((x - 1) ** 2), lower=-5, upper=5, dim=20)
        >>> bool(result.fun < 1e-6)
        True
    """
    deadline = deadline_in(time_limit)
    total = 1 if runs is None else whole_number("runs", runs)
    python = python_mode(jit, vectorized, workers, eval_timeout, on_error)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    hardware = choose_hardware(devices, total, batching, jit)
    given = Keywords(x0, integrality, log_scale, spread, constraints, noisy, constraint_tol, jac)
    args = as_tuple(args)
    path = None if checkpoint is None else Path(checkpoint).absolute()  # The objective may change directory.
    saved = checkpoints.load(path) if path and path.exists() else None
    algorithm = refined(as_algorithm(algorithm), refine)
    algorithm = method_that_made(saved.header["identity"], algorithm) if saved else algorithm
    with mode_for(None if jit else dtype), on_device(hardware.default_device(jit)):
        key = as_key(seed)
        problem, watch = _described(fun, (lower, upper, dim, bounds), args, dtype, jit, given)
        description, goal = description_of(problem), Goal(max_evals, count, maximize, target, patience, tol)
        plan, setup = prepare(algorithm, description, goal.on(problem), batch_size)
        if jac and not plan.takes_slopes:
            warnings.warn(f"jac is not used: {_WHERE_JAC_SERVES}", RuntimeWarning, stacklevel=2)
        check_memory(plan, setup, None, hardware)  # Tracing the objective takes time and memory too.
        task = Task.of(problem, plan.needs_gradients, python)
        check_memory(plan, setup, task.objective, hardware)
        if python:  # It gets the very objects that the user passed, and not copies.
            task = dataclasses.replace(task, watch_float32=watch, args=args or task.args)
        evals = total * int(setup.budget)
        chosen = choose_engine(engine, plan, task.objective, evals, hardware, time_limit or math.inf)
        work, save = Work.of(task, plan, setup, chosen, key, total), None
        if path:
            work = work.resumed(saved) if saved else work
            identity = checkpoints.run_identity(work.plan, setup, key, total) | task.identity()
            if saved:
                _check_resumes(saved, identity, work, engine, progress)
            is_writer = not spans_hosts(hardware.devices) or jax.process_index() == 0
            writing = functools.partial(checkpoints.save, path, identity, work.plan)
            save = writing if is_writer else lambda _: None

        def as_given(results: Result) -> Result:
            return in_user_form(only_run(results) if runs is None else results, description)

        bar = progress_bar(progress, evals, plan.name)
        with handling_signals(), bar, shown_on(bar, pauses=True), work.running(hardware, deadline) as going:
            results = supervise(going, bar, callback, save, present=as_given, deadline=deadline)
        task.check(results)
        result = as_given(results)
    warn_of_failures(result.failures, "The result's `traceback` shows the first.")
    if np.any(result.diagnostics.get("jac_refused", False)):
        fault = "jac, or a constraint's own, is not finite or disagrees with the values near the first point"
        warnings.warn(f"{fault}, so differences took its place", RuntimeWarning, stacklevel=2)
    return result


def _described(fun: Any, box: tuple, args: tuple, dtype: Any, jit: bool, given: Keywords) -> tuple:
    """The problem, and whether its values should be watched for what float32 loses."""
    if isinstance(fun, Problem):
        if args or any(each is not None for each in box):
            raise ValueError("a Problem brings its own bounds, dim and args: do not pass them again")
        return with_keywords(fun, dtype, given), dtype is None and fun.dtype == np.float32
    if not jit and not callable(fun):
        raise TypeError(f"with jit=False the objective must be a function, got {type(fun).__name__}")
    lower, upper, dim, bounds = box
    description, watch = read_description(lower, upper, dim, bounds, dtype, given)
    return problem_of(fun, args if jit else (), description), watch


def _check_resumes(saved: Saved, identity: Identity, work: Work, engine: str, announce: bool) -> None:
    what, x0 = f"the checkpoint {saved.path}", work.setup.x0
    if saved.header["format"] == 1:
        others = format1.algorithm_identity(work.plan) | {"x0": None if x0 is None else format1.digest(x0)}
        work.task.check_format_1(saved.header["identity"], identity, others, what)
    else:
        check_same(saved.header["identity"], identity, what)
    if engine != "auto":
        check_same({"engine": work.engine}, {"engine": engine}, what)
    if announce:
        evaluations = checkpoints.evaluations_in(saved)
        print(f"Resuming from {shown(saved.path)}, after {evaluations:,} evaluations.", file=sys.stderr)
