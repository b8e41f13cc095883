"""`minimize`: one call from an objective to a result."""

import contextlib
import math
import os
from collections.abc import Callable
from typing import Any

from jaxcc.compiling.mode import default_device, on_device
from jaxcc.cycle.algorithm import Algorithm, for_traits, setup_for
from jaxcc.cycle.setup import Setup, with_patience
from jaxcc.drivers.resume import CheckpointFile, Work
from jaxcc.drivers.run import as_key
from jaxcc.drivers.task import Description, Task, python_mode, read_problem, read_task, setup_in_mode
from jaxcc.engines.choice import choose_engine
from jaxcc.engines.hardware import Hardware, check_memory, choose_hardware, hardware_for_python
from jaxcc.engines.supervise import deadline_in, progress_bar, shown_on, supervise
from jaxcc.methods.cooperative import with_batch_size, with_refinement
from jaxcc.methods.recipes import as_algorithm
from jaxcc.problem.checks import mode_for, whole_number
from jaxcc.problem.problem import Problem
from jaxcc.problem.structure import Structure, Terms, as_tuple
from jaxcc.results.result import Result, in_user_form, only_run, warn_of_failures
from jaxcc.system.resources import cores
from jaxcc.system.signals import handling_signals


def minimize(
    fun: Callable[..., Any] | Problem | Terms | Structure,
    lower: Any = None,
    upper: Any = None,
    dim: int | None = None,
    *,
    bounds: Any = None,
    x0: Any = None,
    args: Any = (),
    algorithm: str | Algorithm = "auto",
    max_evals: float | None = None,
    count: str = "all",
    runs: int | None = None,
    seed: Any = 0,
    maximize: bool = False,
    target: float | None = None,
    refine: Any = None,
    dtype: Any = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Any = None,
    batching: str = "auto",
    jit: bool = True,
    vectorized: bool = False,
    workers: Any = 1,
    engine: str = "auto",
    batch_size: int | None = None,
    spread: Any = None,
    integrality: Any = None,
    log_scale: Any = None,
    constraints: Any = (),
    noisy: bool = False,
    time_limit: float | None = None,
    constraint_tol: Any = None,
    patience: float | None = None,
    tol: float | None = None,
    eval_timeout: float | None = None,
    on_error: str = "raise",
) -> Result:
    """Minimise a function within bounds, or from a start.

    Args: The objective and its box
        fun: Maps `(x, *args)` to one number, in `jax.numpy` unless `jit=False`. Or a `Problem`, which
            brings its own box. Or `Terms` or a `Structure`.
        lower: The lower bound: a number, a vector, or a tree like `x0`.
        upper: The upper bound, likewise.
        dim: The number of variables, where neither the bounds nor `x0` give it.
        bounds: In place of `lower` and `upper`: one pair a variable, a `scipy.optimize.Bounds`, or a tree
            like `x0` with a pair for each branch.
        x0: A start: a vector, or a pytree or dataclass of floats. `fun` and `result.x` get its form.
        args: More arguments for `fun`. Arrays among them are data: new values do not recompile.
        maximize: Seek the greatest value. Results and `target` keep the objective's sign.
        dtype: `float32` or `float64`. The default is the problem's, or JAX's. With `jit=False`, float64
            needs no JAX flag.

    Args: Other kinds of problem
        spread: Start around `x0` at this scale: a number, or one a variable. Bounds may then be infinite or
            left out.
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
            unless the default method's run is short.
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
    hardware = (choose_hardware if jit else hardware_for_python)(devices, total, batching)
    described = Description(x0, integrality, log_scale, spread, constraints, noisy, constraint_tol)
    file = CheckpointFile(checkpoint, hardware)
    algorithm = file.method_for(with_batch_size(with_refinement(as_algorithm(algorithm), refine), batch_size))
    with mode_for(None if jit else dtype), on_device(default_device() if jit else hardware.devices[0]):
        key = as_key(seed)
        problem, watch = read_problem(fun, lower, upper, dim, bounds, as_tuple(args), dtype, jit, described)
        algorithm = for_traits(algorithm, problem._traits)
        setup = setup_for(algorithm, problem, max_evals, count, maximize, target)
        setup = setup_in_mode(with_patience(setup, patience, tol), problem, python)
        at_once = total if hardware.batching == "vmap" else max(cores(), len(hardware.devices))
        check_memory(algorithm, setup, total, at_once, hardware.devices)
        task = read_task(fun, problem, watch, as_tuple(args), algorithm, python)
        work = file.work(task, algorithm, setup, key, engine, progress)

        def as_given(results: Result) -> Result:
            return in_user_form(only_run(results) if runs is None else results, problem)

        result = _carry_out(work, task, setup, hardware, callback, as_given, progress, deadline, time_limit)
    warn_of_failures(result.failures, "The result's `traceback` shows the first.")
    return result


def _carry_out(
    work: Work,
    task: Task,
    setup: Setup,
    hardware: Hardware,
    callback: Callable[[Result], Any] | None,
    as_given: Callable[[Result], Result],
    progress: bool,
    deadline: float,
    time_limit: float | None,
) -> Result:
    algorithm, evals = work.algorithm, hardware.runs * int(setup.budget)
    engine = choose_engine(
        work.engine, algorithm, task.objective, evals, task.problem.dim, hardware, time_limit or math.inf
    )
    bar = progress_bar(progress, evals, desc=algorithm.name, unit="eval", unit_scale=True, smoothing=0)
    with handling_signals(), bar, shown_on(bar, pauses=True), contextlib.ExitStack() as stack:
        runs = task.runs(stack, engine, algorithm, work.starts, hardware.runs, hardware, setup, deadline)
        results = supervise(runs, bar, callback, work.save, present=as_given, deadline=deadline)
    task.check(results)
    return as_given(results)
