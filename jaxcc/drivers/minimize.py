"""`minimize`: one call from an objective to a result."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxcc.cycle.algorithm import Algorithm, Setup, check_setup, start
from jaxcc.cycle.cooperative import with_refinement
from jaxcc.cycle.state import State
from jaxcc.drivers.run import as_key
from jaxcc.engines.fleets import Fleet, compiled_fleet
from jaxcc.engines.host import HostRuns, host_evaluator
from jaxcc.engines.resources import check_memory, choose_batching, choose_devices, cores, spans_hosts
from jaxcc.engines.supervise import progress_bar, supervise
from jaxcc.problem.checks import resolve_dtype, whole_number
from jaxcc.problem.packing import Packing, on_vectors
from jaxcc.problem.problem import Problem, for_search, python_objective, with_dtype
from jaxcc.problem.space import Space, read_space
from jaxcc.problem.structure import Structure, Terms, as_tuple
from jaxcc.recipes import as_algorithm
from jaxcc.results.result import Result, only_run
from jaxcc.storage import checkpoint as checkpoints
from jaxcc.storage.identity import Identity, check_same, digest, problem_identity, space_identity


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
) -> Result:
    """Minimise a function in a box.

    Args:
        fun: Maps `(x, *args)` to one number, in `jax.numpy` unless `jit=False`. Or a `Problem`, which
            brings its own box. Or `Terms` or a `Structure`.
        lower: The lower bound: a number, a vector, or a tree like `x0`.
        upper: The upper bound, likewise.
        dim: The number of variables, where neither the bounds nor `x0` give it.
        bounds: In place of `lower` and `upper`: one pair a variable, or a `scipy.optimize.Bounds`.
        x0: A start: a vector, or a pytree or dataclass of floats. `fun` and `result.x` get its form.
        args: More arguments for `fun`. Arrays among them are data: new values do not recompile.
        algorithm: A name, or an `Algorithm`. `"auto"` is the recommended method of this release.
        max_evals: The budget of each run. The default is 5000 a variable, or a benchmark's own budget.
        count: `"all"` charges the budget for every point. `"trials"` charges trials only, as the paper does.
        runs: The number of independent runs. With it, results have a leading run axis.
        seed: A whole number below 2**64, or a JAX key.
        maximize: Seek the greatest value. Results and `target` keep the objective's sign.
        target: Stop a run once it has a value at least this good.
        refine: An optax optimiser that polishes the best point with gradients, as in `cooperative`.
        dtype: `float32` or `float64`. The default is the problem's, or JAX's.
        callback: Called with the `Result` so far after each cycle. Returning true, or raising
            `StopIteration`, stops all runs.
        progress: Show a bar, in a terminal or a notebook.
        checkpoint: A file to save to as the runs go. If it exists, they resume from it.
        devices: A count or a list of JAX devices to spread the runs over. The default is all.
        batching: `"loop"` runs each seed by itself, and `"vmap"` all of a device's together.
            `"auto"` is the loop on CPU, and vmap elsewhere.
        jit: False calls `fun` as plain Python, with NumPy arrays.
        vectorized: With `jit=False`: `fun` takes one point a row, and returns one value a row.
        workers: With `jit=False`: a number of processes (-1 for every core), or a function like `map`.

    Example:
        >>> result = jaxcc.minimize(lambda x: jnp.sum((x - 1) ** 2), lower=-5, upper=5, dim=20)
        >>> bool(result.fun < 1e-6)
        True
    """
    algorithm, key = with_refinement(as_algorithm(algorithm), refine), as_key(seed)
    total = 1 if runs is None else whole_number("runs", runs)
    if jit and (vectorized or workers != 1):
        raise ValueError("vectorized and workers are for Python objectives: pass jit=False with them")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    devices = choose_devices(devices, total) if jit else jax.local_devices()[:1]
    batching = choose_batching(batching, devices)
    problem, space = _read_problem(fun, lower, upper, dim, bounds, x0, as_tuple(args), dtype, jit)
    at_once = total if batching == "vmap" else max(cores(), len(devices))
    budget = problem.protocol.max_evals if max_evals is None else max_evals
    setup = check_setup(algorithm, space.lower, space.upper, budget, count, space.x0, maximize, target)
    check_memory(algorithm, setup, total, at_once, devices)
    if not jit and isinstance(fun, Problem):
        fun, args = python_objective(fun)

    def state_of(run: int) -> State:
        return start(algorithm, jax.random.fold_in(key, run), setup)

    resumed = save = None
    if checkpoint is not None:
        identity = checkpoints.run_identity(algorithm, setup, key, total) | _identity(problem, args, jit)
        resumed, save = _open_checkpoint(Path(checkpoint), identity, algorithm, setup, devices)
    states = resumed or state_of

    def as_given(results: Result) -> Result:
        return in_user_form(only_run(results) if runs is None else results, space.packing)

    with contextlib.ExitStack() as stack:
        bar = progress_bar(
            progress, total * int(setup.budget), desc=algorithm.name, unit="eval", unit_scale=True
        )
        stack.enter_context(bar)
        fleet: Fleet
        if jit:
            fleet = compiled_fleet(algorithm, states, total, for_search(problem), devices, batching)
        else:
            assert callable(fun)
            evaluate = stack.enter_context(
                host_evaluator(fun, as_tuple(args), space.packing, vectorized, workers)
            )
            fleet = HostRuns(algorithm, [states(run) for run in range(total)], evaluate)
        on_cycle = None if callback is None else lambda results: callback(as_given(results))
        return as_given(supervise(fleet, bar, on_cycle, save))


def in_user_form(result: Result, packing: Packing | None) -> Result:
    return result if packing is None else dataclasses.replace(result, x=packing.unpack(result.x))


def _read_problem(
    fun: Any,
    lower: Any,
    upper: Any,
    dim: Any,
    bounds: Any,
    x0: Any,
    args: tuple[Any, ...],
    dtype: Any,
    jit: bool,
) -> tuple[Problem, Space]:
    if isinstance(fun, Problem):
        if args or any(given is not None for given in (lower, upper, dim, bounds)):
            raise ValueError("a Problem brings its own bounds, dim and args: do not pass them again")
        problem = with_dtype(fun, resolve_dtype(fun.dtype if dtype is None else dtype))
        space = read_space(problem.lower, problem.upper, None, None, x0, problem.dtype)
        if space.packing is not None:
            raise ValueError(
                "a Problem takes vectors, so x0 must be one; for a pytree, pass the function itself"
            )
        return problem, space
    if not jit and not callable(fun):
        raise TypeError(f"with jit=False the objective must be a function, got {type(fun).__name__}")
    space = read_space(lower, upper, dim, bounds, x0, resolve_dtype(dtype))
    if space.packing is not None and not callable(fun):
        raise ValueError("declared structure reads a vector, so x0 must be one")
    objective = on_vectors(fun, space.packing)
    return Problem(objective, space.lower, space.upper, args=args if jit else (), dtype=dtype), space


def _identity(problem: Problem, args: Any, jit: bool) -> Identity:
    if jit:
        return problem_identity(problem)
    # Python code cannot be compared, and a simulator that failed must be free to be mended and resumed.
    return space_identity(problem.lower, problem.upper) | {"problem": problem.name, "args": digest(args)}


def _open_checkpoint(
    path: Path, identity: Identity, algorithm: Algorithm, setup: Setup, devices: list[Any]
) -> tuple[Callable[[int], State] | None, Callable[[State], None]]:
    """How to get each run's saved state, if there is a file, and how to save."""

    def save(states: State) -> None:
        if not spans_hosts(devices) or jax.process_index() == 0:
            checkpoints.save(path, identity, states)

    if not path.exists():
        return None, save
    saved = checkpoints.load(path)
    check_same(saved.header["identity"], identity, f"the checkpoint {path}")
    return functools.partial(checkpoints.restore, saved, algorithm, setup), save
