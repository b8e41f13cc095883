"""What `device.py` times. Each job is a process, which compiles, says so, and is timed when it is told to.

A job's function returns a `Timing`. Long runs are timed on a share of their budget, and scaled to the whole.
"""

import functools
import json
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import jaxcc
from jaxcc.cycle import loop
from jaxcc.cycle.rounds import Rounds
from jaxcc.engines import sharded

MEMBERS, POINTS = 50, 256  # Of a population, and of a round.
CPU_CORES, MOST_CPU_SEEDS = 8, 40  # More seeds take a CPU longer in proportion.
PLAIN_FORMS = {
    "hoisting": lambda: mock.patch.object(loop, "can_hoist", return_value=False),
    "subsets": lambda: mock.patch.object(sharded, "FEWEST_FOR_SUBSETS", np.inf),
    "unbranched rounds": lambda: mock.patch.object(Rounds, "_skips_nothing", False),
}


class Timing(NamedTuple):
    solve: Callable  # Takes a number of steps, and returns the best value of each run.
    steps: int  # In the whole job.
    scale: float = 1  # From the seconds that those take to the figure that is reported.


def problem_named(name, dim):
    if name == "plain":
        shift = np.linspace(-50, 50, dim)
        return jaxcc.Problem(lambda x: jnp.sum((x - shift) ** 2), -100, 100, dim)
    suite, number = name.split(":f")
    return jaxcc.suites.cec2008(int(number), dim) if suite == "cec2008" else jaxcc.suites.cec2010(int(number))


def paper(problem, seeds, dim, trials, batching="vmap"):
    """DECC-ML, in seconds. A step is one generation."""
    runs = seeds if batching == "vmap" else min(seeds, MOST_CPU_SEEDS)
    options = {"algorithm": "decc-ml", "count": "trials", "engine": "fused", "batching": batching}
    solve = functools.partial(jaxcc.minimize, problem_named(problem, dim), runs=runs, **options)
    return Timing(lambda steps: solve(max_evals=steps * MEMBERS).fun, trials // MEMBERS, seeds / runs)


def repeated(init, step, best, seeds):
    """A `solve` whose number of steps compiles nothing again. Each scan of ten waits once for the host."""

    def one_run(key, scans):
        def ten_steps(number, state):
            keys = jax.random.split(jax.random.fold_in(key, number), 10)
            return jax.lax.scan(lambda state, key: (step(state, key), None), state, keys)[0]

        return best(jax.lax.fori_loop(0, scans, ten_steps, init(key)))

    solve, keys = jax.jit(jax.vmap(one_run, (0, None))), jax.random.split(jax.random.key(0), seeds)
    return lambda steps: solve(keys, steps // 10)


def with_evosax(strategy, init, objective, seeds, bound):
    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, strategy.default_params)
        points = points.clip(-bound, bound)
        return strategy.tell(tell_key, points, objective(points), state, strategy.default_params)[0]

    return repeated(init, step, lambda state: state.best_fitness, seeds)


def evosax_de(problem, seeds, dim, trials):
    """In seconds, for the same budget."""
    from evosax.algorithms import DifferentialEvolution

    problem = problem_named(problem, dim)
    strategy = DifferentialEvolution(population_size=MEMBERS, solution=jnp.zeros(problem.dim))
    objective, bound = jax.vmap(problem), float(problem.upper[0])

    def init(key):
        points = jax.random.uniform(key, (MEMBERS, problem.dim), minval=-bound, maxval=bound)
        return strategy.init(key, points, objective(points), strategy.default_params)

    return Timing(with_evosax(strategy, init, objective, seeds, bound), trials // MEMBERS)


def rough(points):
    return jnp.abs(points - 1).sum(axis=1) + jnp.floor(jnp.abs(points)).sum(axis=1)


def rounds(method, seeds, dim, steps, is_constrained=False):
    """In microseconds a round."""
    if method == "SNES":
        from evosax.algorithms import SNES

        strategy = SNES(population_size=POINTS, solution=jnp.zeros(dim))
        init = functools.partial(strategy.init, mean=jnp.zeros(dim), params=strategy.default_params)
        return Timing(with_evosax(strategy, init, rough, seeds, 5), steps, 1e6 / steps)
    limits = [NonlinearConstraint(lambda x: x[:4] ** 2, 0, 0.25)] * is_constrained
    solver = jaxcc.solver(method, -5, 5, dim, batch_size=POINTS, max_evals=steps * POINTS, constraints=limits)

    def step(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, rough(points))

    solve = repeated(solver.init, step, lambda state: solver.result(state).fun, seeds)
    return Timing(solve, steps, 1e6 / steps)


def timed(solve, steps):
    began = time.perf_counter()
    values = np.asarray(solve(steps))
    return time.perf_counter() - began, values


def measure(timing, seconds):
    """Take ever more steps, until that is all of them or lasts about so many seconds."""
    start, _ = timed(timing.solve, 10)
    steps, taken, values = 10, start, None
    while values is None or (steps < timing.steps and taken - start < seconds / 3):
        growth = min(20, seconds / max(taken - start, 1e-3))
        steps = min(timing.steps, 10 * round(steps * growth / 10))
        taken, values = timed(timing.solve, steps)
    whole = taken + max(taken - start, 0) * (timing.steps - steps) / (steps - 10)
    return {"figure": whole * timing.scale, "share": steps / timing.steps, "median": float(np.median(values))}


def serve(job):
    if job["on_cpu"] and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CPU_CORES])
    jax.config.update("jax_enable_x64", job["dtype"] == "float64")
    if not job["on_cpu"] and jax.default_backend() == "cpu":  # A rehearsal.
        mock.patch("jax.default_backend", return_value="gpu").start()
    if job["without"]:
        PLAIN_FORMS[job["without"]]().start()
    timing = {each.__name__: each for each in (paper, evosax_de, rounds)}[job["kind"]](**job["settings"])
    print(json.dumps(timed(timing.solve, 10)[0]), flush=True)
    print(json.dumps(measure(timing, float(input()))), flush=True)


if __name__ == "__main__":
    serve(json.loads(sys.argv[1]))
