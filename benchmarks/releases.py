"""This checkout against an earlier commit, timed in the same run.

    python benchmarks/releases.py COMMIT [start|host|one-core|at-once|calls|vmap|simulator ...]

Each timing has a fresh process, and leaves out the imports. The earlier commit comes from this repository's
history.
"""

import json
import math
import os
import runpy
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


def calls_of_vmapped_runs(runs, dim):
    """How often the default calls the objective, and the share of the rows that count."""
    import jax
    import numpy as np

    import jaxcc

    def rastrigin(points):
        rows.append(points.size // points.shape[-1])
        return (points**2 + 10 - 10 * np.cos(2 * np.pi * points)).sum(axis=-1)

    def objective(x):
        return jax.pure_callback(rastrigin, x[0], x - 1, vmap_method="expand_dims")

    rows = []
    result = jaxcc.minimize(objective, -5, 5, dim, runs=runs, max_evals=100_000, batching="vmap")
    return len(rows), float(result.nfev.sum() / sum(rows))


def compile_and_run(solve, budget):
    """The first call has almost no budget, and the second compiles nothing."""
    return timed(lambda: solve(150))[0], *timed(lambda: float(solve(budget).fun.mean()))


def vmapped_runs(name, runs, evals):
    import jax.numpy as jnp

    import jaxcc

    def rastrigin(x):
        return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    options = {"algorithm": name, "runs": runs, "batching": "vmap"}
    return compile_and_run(
        lambda evals: jaxcc.minimize(rastrigin, -5, 5, 100, max_evals=evals, **options), evals
    )


def vmapped_policies(runs):
    import jaxcc

    example = runpy.run_path(ROOT / "examples" / "gymnax_policy.py")
    options = {"x0": example["start"], "spread": example["SPREAD"], "noisy": True, "maximize": True}
    options |= {"runs": runs, "batching": "vmap"}
    return compile_and_run(
        lambda evals: jaxcc.minimize(example["episode_return"], max_evals=evals, **options),
        example["EPISODES"],
    )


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


def both(earlier, name, *arguments):
    """Each figure's pair, from one core each at the same time."""
    pair = start_in(earlier, name, *arguments, core=0), start_in(ROOT, name, *arguments, core=-1)
    return zip(*map(outcome, pair), strict=True)


def calls(earlier):
    for dim in (20, 100, 200):
        counts, shares = both(earlier, "calls_of_vmapped_runs", 25, dim)
        row(f"25 runs of auto at D = {dim}, calls of the objective", *counts, *shares)


def vmap(earlier):
    for name in ("auto", "decc-ml"):
        compiling, running, means = both(
            earlier, "vmapped_runs", name, 25, 30_000 if name == "auto" else 200_000
        )
        row(f"25 runs of {name}, s to compile", *compiling)
        row(f"25 runs of {name}, s to run", *running, *means)


def simulator(earlier):
    compiling, running, means = both(earlier, "vmapped_policies", 8)
    row("8 policies, s to compile", *compiling)
    row("8 policies, s to run", *running, *means)


SECTIONS = {
    "start": start,
    "host": host,
    "one-core": one_core,
    "at-once": at_once,
    "calls": calls,
    "vmap": vmap,
    "simulator": simulator,
}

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
