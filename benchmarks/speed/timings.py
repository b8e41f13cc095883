"""The speed benchmark: python -m benchmarks.speed.timings [SECTION ...]

Sections: peers, wide, functions, constrained, at_once, cores, scaling, vmap, batches, gpu, suites.
The default is all.
It uses whatever device JAX finds. Each measurement has a fresh process, and so a cold compiler.
releases.py compares the start-up and the speed with those of an earlier commit.
The peers need `pip install ".[benchmark]"`.
"""

import functools
import json
import os
import subprocess
import sys

RUNS, DIM, BUDGET = 6, 1000, 5_000_000
GROUP_SIZES = (5, 25, 100)
PEER_SLICE = 25_000  # Peers are timed on this many evaluations, and scaled to the budget.


@functools.cache
def measure(name, one_core=False, **arguments):
    pin = (lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})) if one_core else None
    command = [sys.executable, "-m", "benchmarks.speed.measurements", name, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXCC_CACHE": "0"}
    finished = subprocess.run(command, stdout=subprocess.PIPE, check=True, preexec_fn=pin, env=environment)
    return json.loads(finished.stdout.splitlines()[-1])


def ours(algorithm, function, count="trials", **changes):
    settings = {"dim": DIM, "evals": BUDGET, "runs": RUNS} | changes
    return measure("jaxcc_runs", algorithm=algorithm, function=function, count=count, **settings)


def row(*entries):
    print(
        "|",
        " | ".join(f"{entry:.3g}" if isinstance(entry, float) else str(entry) for entry in entries),
        "|",
        flush=True,
    )


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def peers():
    """All on one core."""
    header("function", "method", "s a run", "times evosax DE", "times plain loops", "median error", "at")
    for function in (1, 4):
        task = {"one_core": True, "function": function, "dim": DIM}
        found = {
            f"{name} (scaled)": measure("peer_runs", peer=name, evals=PEER_SLICE, runs=1, **task)
            for name in ("evosax_de", "scipy_de")
        }
        found["plain loops"] = measure("plain_loops", evals=BUDGET, runs=RUNS, **task)
        found["decc-ml"] = ours("decc-ml", function, one_core=True)
        seconds = {name: figures["seconds"] * BUDGET / figures["evals"] for name, figures in found.items()}
        for name, figures in found.items():
            ratios = (seconds[other] / seconds[name] for other in ("evosax_de (scaled)", "plain loops"))
            row(f"f{function}", name, seconds[name], *ratios, figures["error"], figures["evals"])


def wide():
    """All on one core."""
    header("method", "CPU microseconds a point", "times the quicker of evosax's")
    found = {
        method: measure("wide_rounds", one_core=True, method=method)["microseconds"]
        for method in ("SNES", "Sep_CMA_ES", "stepwise", "fused", "solver")
    }
    for method, taken in found.items():
        row(method, taken, min(found["SNES"], found["Sep_CMA_ES"]) / taken)


def functions():
    """DECC-ML on all seven, on one core. A visit's time follows its group's size, so both get the same."""
    columns = "plain loops, s", "decc-ml, s", "ratio"
    header("f", *(f"size {size}: {column}" for size in GROUP_SIZES for column in columns))
    for function in range(1, 8):
        figures = []
        for size in GROUP_SIZES:
            task = {
                "one_core": True,
                "function": function,
                "dim": DIM,
                "evals": 10**6,
                "runs": 3,
                "size": size,
            }
            loops, paper = measure("plain_loops", **task)["seconds"], ours("decc-ml", **task)["seconds"]
            figures += [loops, paper, loops / paper]
        row(function, *figures)


def constrained():
    """On one core, with the evaluations that docs/data/real.csv has."""
    header("problem", "SLSQP with restarts, CPU s", "the default, CPU s", "ratio")
    for name in ("circles26", "wind36"):
        peer, default = measure("constrained_runs", one_core=True, problem=name)
        row(name, peer, default, default / peer)


def at_once():
    header("f", "one group at a time, s", "median", "at once, s", "median")
    for function in (1, 2, 4):
        found = [ours(name, function, one_core=True) for name in ("decc-ml", "at-once")]
        row(function, *(each[name] for each in found for name in ("seconds", "error")))


def cores():
    header("task", "one core, s a run", "all cores, s a run", "ratio")
    one, every = ours("decc-ml", 1, one_core=True)["seconds"], ours("decc-ml", 1)["seconds"]
    row("runs of decc-ml", one, every, one / every)
    one, every = measure("costly_run", one_core=True), measure("costly_run")
    row("one run of a simulator", one, every, one / every)


def scaling():
    header("method", "D", "microseconds an evaluation", "peak MB")
    for method, dims, settings in (
        ("decc", (1000, 100_000, 1_000_000), {"size": 25}),
        ("auto", (100_000,), {"count": "all", "evals": 10_000}),
    ):
        for dim in dims:
            found = ours(method, 4, dim=dim, runs=1, **settings)
            row(method, dim, found["seconds"] / found["nfev"] * 1e6, found["peak"])


def vmap():
    header("runs", "useful share of padded work")
    for runs in (25, 256):
        row(runs, *measure("vmap_waste", dim=DIM, evals=100_000, runs=runs).values())
    header("D", "calls of the objective by 25 runs of the default", "share of the rows that count")
    for dim in (20, 200):
        row(dim, *measure("calls_of_vmapped_runs", runs=25, dim=dim))


def batches():
    header("function", "batch_size", "rounds", "mean batch", "error")
    for function in (3, 4):
        for batch_size in (None, 500):
            row(
                f"f{function}",
                batch_size,
                *measure("wide_batches", function=function, batch_size=batch_size, evals=1_000_000).values(),
            )


def gpu():
    """Counts, from a compiler. Nothing runs on a GPU."""
    command = [sys.executable, "-m", "benchmarks.speed.gpu"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    header("algorithm", "launches and waits in a pass", "in a visit")
    for name, counts in json.loads(printed.stdout).items() if printed.returncode == 0 else ():
        row(name, counts["pass"], counts["visit"])


def suites():
    header("function", "whole points a second", "points a second, 5 variables moved")
    for name, rates in measure("suite_rates").items():
        row(name, *rates)


SECTIONS = {
    section.__name__: section
    for section in (peers, wide, functions, constrained, at_once, cores, scaling, vmap, batches, gpu, suites)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(SECTIONS):
        sys.exit(__doc__)
    print(measure("machine"))
    for chosen in sys.argv[1:] or SECTIONS:
        print(f"\n## {chosen}\n")
        SECTIONS[chosen]()
