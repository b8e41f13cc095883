"""This checkout against the last release. It fails if anything is a fifth slower.

    python -m benchmarks.speed.releases COMMIT [start|short|command|point|paper ...]

Each timing has a fresh process and an empty cache, and leaves out the imports. The two sides take turns, and
the best of four tries counts. The release comes from this repository's history.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
TRIES, SLOWEST = 4, 1.2


def timed(work, clock=time.perf_counter):
    began = clock()
    work()
    return clock() - began


def new_objectives(*steepnesses):
    import jax.numpy as jnp

    import jaxcc

    def solve(steepness):
        def rosenbrock(x):
            return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

        return timed(lambda: jaxcc.minimize(rosenbrock, -5, 5, 200, max_evals=20_000))

    return list(map(solve, steepnesses))


def short_call(constraints):
    """CPU seconds of all threads."""
    import jax.numpy as jnp
    from scipy.optimize import NonlinearConstraint

    import jaxcc

    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    discs = NonlinearConstraint(lambda x: x[1:] ** 2 + x[:-1] ** 2, 0, 1.5)
    options = {"max_evals": 20_000, "constraints": [discs] * constraints}
    return timed(lambda: jaxcc.minimize(rosenbrock, -5, 5, 100, **options), time.process_time)


def first_command():
    from jaxcc.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()):
        return timed(lambda: main(["run", "cec2008:f4", "--dim", "100"]))


def on_one_core():
    """Idle threads spin, and their time would count."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def a_point():
    """CPU microseconds, once compiled."""
    on_one_core()
    import jax.numpy as jnp

    import jaxcc

    def rough(x):
        return jnp.sum(jnp.abs(x - 1) + jnp.floor(4 * jnp.abs(x - 1)))

    def each(fun, dim, evals=100_000, **options):
        times = [
            timed(lambda: jaxcc.minimize(fun, -5, 5, dim, max_evals=evals, **options), time.process_time)
            for _ in range(3)
        ]
        return min(times) / evals * 1e6

    python = {"jit": False, "vectorized": True, "dtype": "float32"}  # Not every release has one default.
    return [
        *(each(lambda rows: rows[:, 0], dim, **python) for dim in (200, 1000)),
        each(rough, 1000, batch_size=256),
    ]


def decc_ml(runs=3):
    """CPU seconds a run, once compiled."""
    on_one_core()
    import jax

    import jaxcc

    def each(problem, **options):
        jaxcc.minimize(problem, max_evals=50, **options)
        return timed(lambda: jaxcc.minimize(problem, runs=runs, **options), time.process_time) / runs

    jax.config.update("jax_enable_x64", True)
    return [each(jaxcc.suites.cec2008(function), algorithm="decc-ml", count="trials") for function in (1, 4)]


def measure(source, cache, name, *arguments):
    environment = {
        key: value for key, value in os.environ.items() if "CACHE_DIR" not in key and key != "JAXCC_CACHE"
    }
    environment |= {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
    command = [sys.executable, __file__, "--measure", name, json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, env=environment, check=True).stdout)


SECTIONS = {
    "start": (
        ("the first call, s", "another objective, s", "another objective in a new process, s"),
        lambda *side: measure(*side, "new_objectives", 100, 101) + measure(*side, "new_objectives", 102),
    ),
    "short": (
        ("a short first call, CPU s", "with 99 constraints, CPU s"),
        lambda source, cache: [measure(source, f"{cache}/{n}", "short_call", n) for n in (0, 1)],
    ),
    "command": (("the README's first command, s",), lambda *side: [measure(*side, "first_command")]),
    "point": (
        ("own time at D = 200, us", "own time at D = 1000, us", "a point in batches of 256, us"),
        lambda *side: measure(*side, "a_point"),
    ),
    "paper": (("DECC-ML on f1, s", "DECC-ML on f4, s"), lambda *side: measure(*side, "decc_ml")),
}


def slower_than(release, section):
    names, figures_of = SECTIONS[section]
    found = {release: [], ROOT: []}
    for source in [release, ROOT] * TRIES:
        with tempfile.TemporaryDirectory() as cache:
            found[source].append(figures_of(source, cache))
    best = (map(min, zip(*tries, strict=True)) for tries in found.values())
    for name, before, now in zip(names, *best, strict=True):
        print(f"| {name} | {before:.3g} | {now:.3g} | {before / now:.2f} |", flush=True)
        if now > SLOWEST * before:
            yield name


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    elif len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(SECTIONS):
        sys.exit(__doc__)
    else:
        with tempfile.TemporaryDirectory() as release:
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", sys.argv[1], "jaxcc"])
            subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
            print(f"| | {sys.argv[1]} | this checkout | times as fast |")
            slower = [name for section in sys.argv[2:] or SECTIONS for name in slower_than(release, section)]
        sys.exit(f"More than a fifth slower: {'; '.join(slower)}" if slower else 0)
