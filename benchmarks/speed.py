"""The speed benchmark: python benchmarks/speed.py [SECTION ...]

Sections: peers, functions, cores, scaling, start, vmap, host, suites. The default is all.
It uses whatever device JAX finds. Each measurement has a fresh process, and so a cold compiler.
The peers need `pip install ".[benchmark]"`.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS, DIM, BUDGET = 6, 1000, 5_000_000
PEER_SLICE = 25_000  # Peers are timed on this many evaluations, and scaled to the budget.


@functools.cache
def measure(name, one_core=False, **arguments):
    pin = (lambda: os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})) if one_core else None
    command = [sys.executable, Path(__file__).with_name("measurements.py"), name, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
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
    header("function", "method", "compile s", "s a run", "times evosax DE", "peak MB", "median error", "at")
    for function in (1, 4):
        found = {
            f"{name} (scaled)": measure(
                "peer_runs", peer=name, function=function, dim=DIM, evals=PEER_SLICE, runs=RUNS
            )
            for name in ("evosax_de", "scipy_de", "numpy_decc_ml")
        }
        found["decc-ml"] = ours("decc-ml", function)
        if function == 1:
            found["decc"] = ours("decc", 1)
            found["decc-ml, undeclared, all calls"] = ours("decc-ml", "undeclared", "all")
        seconds = {name: figures["seconds"] * BUDGET / figures["evals"] for name, figures in found.items()}
        for name, figures in found.items():
            ratio = seconds["evosax_de (scaled)"] / seconds[name]
            row(
                f"f{function}",
                name,
                figures["compile"],
                seconds[name],
                ratio,
                figures["peak"],
                figures["error"],
                figures["evals"],
            )


def functions():
    header(
        "function", "decc-ml compile s", "s a run", "times f1", "auto compile s", "s a run", "times decc-ml"
    )
    for function in range(1, 8):
        paper, auto = ours("decc-ml", function), ours("auto", function, "all", runs=2)
        ratios = paper["seconds"] / ours("decc-ml", 1)["seconds"], auto["seconds"] / paper["seconds"]
        row(
            f"f{function}",
            paper["compile"],
            paper["seconds"],
            ratios[0],
            auto["compile"],
            auto["seconds"],
            ratios[1],
        )


def cores():
    header("one core, s a run", "all cores, s a run", "ratio")
    one, every = ours("decc-ml", 1, one_core=True)["seconds"], ours("decc-ml", 1)["seconds"]
    row(one, every, one / every)


def scaling():
    header("D", "runs", "ns an evaluation", "peak MB")
    many = ours("decc-ml", 4, runs=25, evals=100_000)
    row(DIM, 25, "-", many["peak"])
    for dim in (1000, 10_000, 100_000, 1_000_000):
        found = ours("decc", 4, dim=dim, runs=1, size=25)
        row(dim, 1, found["seconds"] / found["nfev"] * 1e9, found["peak"])


def start():
    header("jaxcc run, one batch", "s")
    command = [
        sys.executable,
        "-m",
        "jaxcc",
        "run",
        "cec2008:f4",
        "--algorithm",
        "decc-ml",
        "--max-evals",
        "50",
    ]
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "repeat"):
            began = time.perf_counter()
            subprocess.run(
                command,
                check=True,
                capture_output=True,
                env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
            )
            row(name, time.perf_counter() - began)


def vmap():
    found = measure("vmap_waste", dim=DIM, evals=200_000, runs=25)
    header(*found)
    row(*found.values())


def host():
    header("jit=False", "microseconds a point")
    for name, microseconds in measure("host_overhead", dim=DIM).items():
        row(name, microseconds)


def suites():
    header("function", "whole points a second", "points a second, 5 variables moved")
    for name, rates in measure("suite_rates").items():
        row(name, *rates)


SECTIONS = {
    section.__name__: section for section in (peers, functions, cores, scaling, start, vmap, host, suites)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(SECTIONS):
        sys.exit(__doc__)
    print(measure("machine"))
    for chosen in sys.argv[1:] or SECTIONS:
        print(f"\n## {chosen}\n")
        SECTIONS[chosen]()
