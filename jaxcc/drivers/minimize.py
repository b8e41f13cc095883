"""`minimize`: one call from an objective to a result."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxcc.compiling.devices import on_device
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal, Setup
from jaxcc.drivers.calling import Calling, read_calling, task_for
from jaxcc.drivers.counting import counted
from jaxcc.drivers.evaluated import read_evaluated
from jaxcc.drivers.going_on import prepare_from, residuals_in, sorted_out
from jaxcc.drivers.recheck import checked_again
from jaxcc.drivers.resuming import CheckpointFile
from jaxcc.drivers.run import as_key
from jaxcc.drivers.saved_methods import method_that_made
from jaxcc.drivers.task import Work
from jaxcc.engines.bar import progress_bar, shown_on
from jaxcc.engines.choice import choose_engine, engine_that_records
from jaxcc.engines.hardware import choose_hardware
from jaxcc.engines.memory import check_memory, check_size_of
from jaxcc.engines.record import Record
from jaxcc.engines.supervise import deadline_in, supervise
from jaxcc.methods.algorithm import Algorithm, is_refined, refined
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.arrays import Function, PyTree
from jaxcc.problem.bounds import Box
from jaxcc.problem.checks import as_tuple, whole_number
from jaxcc.problem.description import Description, Keywords
from jaxcc.problem.dtypes import float_type
from jaxcc.problem.problem import Problem, description_of, problem_of, with_keywords
from jaxcc.problem.structure import Structure, Terms
from jaxcc.results.result import Result, in_user_form, only_run, warn_of_failures, warn_of_sum
from jaxcc.system.signals import handling_signals
from jaxcc.tracing.reach import may_change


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
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: object = None,
    batching: str = "auto",
    jit: bool | str = "auto",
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
    keep_evaluations: bool = False,
    evaluated: object = None,
    residuals: bool | int = False,
) -> Result:
    """Minimise a function within bounds, or from a start.

    Args: The objective and its box
        fun: Maps `(x, *args)` to one number. Or a `Problem`, which brings its own box. Or `Terms` or a
            `Structure`.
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
        residuals: `fun` returns an array or a pytree of residuals, and their sum of squares is minimised.
            `jac` is then their Jacobian, with a row for each. A residual that is not finite fails its point.
            Their number in place of True spares a Python objective from having its first point alone.
        maximize: Seek the greatest value. Results and `target` keep the objective's sign.
        dtype: `float32` or `float64`. The default is the problem's, or else JAX's for a compiled objective
            and float64 for plain Python, which needs no JAX flag.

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
        callback: Called with the `Result` so far after each cycle. Returning True, or raising
            `StopIteration`, stops all runs.
        progress: Show a bar, in a terminal or a notebook, and say when a checkpoint is resumed. By
            default, a bar appears in a terminal once the search has taken three seconds. False hides it.
        checkpoint: A file to save to as the runs go. If it exists, they resume from it, after one call of
            a Python objective, outside `nfev`, has shown that the best point still has its value.

    Args: Evaluations that are dear
        keep_evaluations: Keep every point with its values, in `result.evaluations` and in any checkpoint.
            It takes the stepwise engine, and so does not go with `refine`.
        evaluated: Points that have values already: `(points, values)`, `(points, values, constraint values)`,
            an earlier `result.evaluations`, or a DataFrame. They cost no budget, and the best takes the place
            of `x0`. The result is never worse than it, unless the objective is noisy: it is then only a
            start. Missing values of constraints are got from their functions. Failed points are passed over,
            and so, with a warning, are those that the bounds or `integrality` rule out. A fit's values may
            be rows of residuals, or their sums of squares.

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
        jit: `"auto"` compiles `fun` if JAX can trace it, and if it then agrees with a few direct calls.
            Otherwise it says why, and calls it as plain Python, with NumPy arrays unless it needs `x.at`.
            True makes that an error. False, and each keyword below, asks for plain Python.
        vectorized: `fun` takes one point a row, and returns one value a row.
        workers: A number of processes (-1 for every core), or a function like `map`. The default method
            fills its batches for them.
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
    # Read the call.
    deadline = deadline_in(time_limit)
    total = 1 if runs is None else whole_number("runs", runs)
    calling = read_calling(jit, vectorized, workers, eval_timeout, on_error)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    file = CheckpointFile.at(checkpoint)
    keeps = file.keeps_evaluations(keep_evaluations)
    algorithm = refined(as_algorithm(algorithm), refine)
    algorithm = method_that_made(file.identity, algorithm) if file.saved else algorithm
    args = as_tuple(args)
    box = Box(lower=lower, upper=upper, dim=dim, bounds=bounds)
    given = Keywords(
        x0=x0,
        integrality=integrality,
        log_scale=log_scale,
        spread=spread,
        constraints=constraints,
        noisy=noisy,
        constraint_tol=constraint_tol,
        jac=jac,
        residuals=residuals,
    )
    problem = _described(fun, box, args, dtype, given, calling)
    paid_for = read_evaluated(evaluated, description_of(problem), x0, lower, upper, bounds)
    goal = Goal(
        max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
    )

    def first_plan(description: Description) -> tuple[Plan, Setup]:
        with warnings.catch_warnings(action="ignore"):  # The plan that is used gives them.
            usable = sorted_out(paid_for, description, np.asarray).usable
        return prepare_from(usable, algorithm, description, goal.on(problem), batch_size)

    # Settle how the objective is called, and where.
    hardware = choose_hardware(devices, total, batching, calling.may_compile)
    with on_device(hardware.default_device(calling.may_compile)):
        check_size_of(algorithm, description_of(problem), batch_size)  # Before the objective is tried.
        task = task_for(problem, calling, file.identity, is_refined(algorithm), engine == "fused")
    if task.python:  # It gets the very objects that the user passed, and not copies.
        task = dataclasses.replace(task, args=args or task.args)
        hardware = choose_hardware(devices, total, batching, jit=False)
    with task.mode(), on_device(hardware.default_device(task.python is None)):
        known = file.identity.get("residuals") or residuals_in(paid_for, description_of(task.problem))
        task = counted(task, known, first_plan, as_key(seed))
    description = description_of(task.problem)
    every, usable = sorted_out(paid_for, description, np.asarray if task.python else jnp.asarray)

    def as_given(results: Result) -> Result:
        if record is not None:
            results = dataclasses.replace(results, evaluations=record.evaluations())
        return in_user_form(only_run(results) if runs is None else results, description)

    with task.mode(), on_device(hardware.default_device(task.python is None)):
        # Plan the runs.
        key = as_key(seed)
        plan, setup = prepare_from(usable, algorithm, description, goal.on(problem), batch_size, task.workers)
        record = Record(setup, total, every, description.traits.residuals) if keeps else None
        engine = engine_that_records(engine, plan) if keeps else engine
        check_memory(plan, setup, task.objective, hardware)
        evals = total * int(setup.budget)
        chosen = choose_engine(engine, plan, task.objective, evals, hardware, time_limit or math.inf)
        work = Work.of(task, plan, setup, chosen, key, total, usable)
        work, save = file.joined(work, key, hardware, engine, announce=bool(progress))

        # Advance them to their end.
        on_cycle = callback and calling.python.mode.entered_for(callback)
        bar = progress_bar(progress, evals, plan.name)
        running = work.running(hardware, deadline, record)
        with handling_signals(), bar, shown_on(bar, pauses=True), running as going:
            results = supervise(going, bar, on_cycle, save, present=as_given, deadline=deadline)
            if callback is not None and may_change(callback, (task.problem, args)):
                results = checked_again(results, going.snapshot().states, task, args, setup.known)
        result = as_given(results)
    warn_of_failures(result.failures, "The result's `traceback` shows the first.")
    task.warn_of_jac(plan, bool(np.any(result.diagnostics.get("jac_refused", False))))
    warn_of_sum(result.diagnostics)
    return result


def _described(
    fun: object,
    box: Box,
    args: tuple[object, ...],
    dtype: DTypeLike | None,
    given: Keywords,
    calling: Calling,
) -> Problem:
    if isinstance(fun, Problem):
        if args or any(each is not None for each in box):
            raise ValueError("a Problem brings its own bounds, dim and args: do not pass them again")
        return with_keywords(fun, dtype, given)
    if not calling.may_compile and not callable(fun):
        raise TypeError(f"with jit=False the objective must be a function, got {type(fun).__name__}")
    data = args if calling.may_compile else ()  # Plain Python needs no copies of them.
    return problem_of(fun, data, box, None if dtype is None else float_type(dtype), given)
