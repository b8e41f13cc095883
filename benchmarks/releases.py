"""This checkout against an earlier commit, timed in the same run.

    python benchmarks/releases.py COMMIT [start|host|one-core|at-once ...]

Each timing has a fresh process, and leaves out the imports. The earlier commit comes from this repository's
history.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
RUNS = 3  # Of DECC-ML, whose time depends on the sizes that a seed draws.


def timed(work):
    began = time.perf_counter()
    outcome = work()
    return time.perf_counter() - began, outcome


def new_objectives(steepness, budgets):
    import jax.numpy as jnp

    import jaxcc

    def solve(steepness, evals):
        def rosenbrock(x):
            return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

        return timed(lambda: jaxcc.minimize(rosenbrock, -5, 5, 200, max_evals=evals))[0]

    return [solve(steepness + number, evals) for number, evals in enumerate(budgets)]


def own_time(dim):
    import jaxcc

    def solve():
        return jaxcc.minimize(
            lambda rows: rows[:, 0], -5, 5, dim, jit=False, vectorized=True, max_evals=400_000
        )

    nfev = solve().nfev
    return timed(solve)[0] / nfev * 1e6


def warm_runs(function, options, dim=1000, evals=5_000_000, runs=RUNS):
    import jax

    import jaxcc

    jax.config.update("jax_enable_x64", True)
    problem, settings = (
        jaxcc.suites.cec2008(function, dim),
        {"algorithm": jaxcc.decc_ml(**options), "count": "trials"},
    )
    jaxcc.minimize(problem, max_evals=50, **settings)
    seconds, result = timed(lambda: jaxcc.minimize(problem, max_evals=evals, runs=runs, **settings))
    return seconds / runs, result.fun.mean()


def start_in(source, name, *arguments, core=None, cache=None):
    environment = os.environ | {
        "PYTHONPATH": str(source),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
    }
    environment |= {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    pin = None if core is None else lambda: os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[core]})
    command = [sys.executable, __file__, "--measure", name, json.dumps(arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, preexec_fn=pin)


def outcome(process):
    printed = process.communicate()[0]
    if process.returncode:
        sys.exit("a measurement failed")
    return json.loads(printed)


def row(name, before, now, *more):
    print(
        f"| {name} | {before:.3g} | {now:.3g} | {before / now:.2f} |",
        *(f"{entry:.5g} |" for entry in more),
        flush=True,
    )


def start(earlier):
    found = []
    for source in (earlier, ROOT):
        with tempfile.TemporaryDirectory() as cache:
            times = outcome(
                start_in(source, "new_objectives", 100, [20_000, 20_000, 500_000, 500_000], cache=cache)
            )
            found.append([*times, *outcome(start_in(source, "new_objectives", 200, [20_000], cache=cache))])
    names = ("first call", "new objective", "first with 500,000", "new with 500,000", "new process, cache on")
    for name, *times in zip(names, *found, strict=True):
        row(f"{name}, s", *times)


def host(earlier):
    for dim in (200, 1000):
        row(
            f"own time at D = {dim}, us a point",
            *(outcome(start_in(source, "own_time", dim)) for source in (earlier, ROOT)),
        )


def side_by_side(earlier, options, function, *more):
    """One core each, at the same time, so that both meet the same noise."""
    pair = (
        start_in(earlier, "warm_runs", function, {}, *more, core=0),
        start_in(ROOT, "warm_runs", function, options, *more, core=-1),
    )
    (before, old_mean), (now, mean) = map(outcome, pair)
    row(f"f{function} {more or ''}, s a run", before, now, old_mean, mean)
    return before / now


def one_core(earlier):
    for function in (1, 4):
        side_by_side(earlier, {}, function)


def at_once(earlier):
    ratios = [side_by_side(earlier, {"at_once": "all"}, function) for function in range(1, 8)]
    print(f"geometric mean: {math.prod(ratios) ** (1 / len(ratios)):.2f}")
    side_by_side(earlier, {"at_once": "all"}, 4, 100_000, 20_000_000, 1)


SECTIONS = {"start": start, "host": host, "one-core": one_core, "at-once": at_once}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    elif len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(SECTIONS):
        sys.exit(__doc__)
    else:
        with tempfile.TemporaryDirectory() as earlier:
            archive = subprocess.run(
                ["git", "-C", ROOT, "archive", sys.argv[1], "jaxcc"], capture_output=True, check=True
            )
            subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
            print(f"| | {sys.argv[1]} | this checkout | ratio |")
            for section in sys.argv[2:] or SECTIONS:
                SECTIONS[section](earlier)
