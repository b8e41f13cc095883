"""An estimate, and no measurement, of the paper's run on an A100: DECC-ML on f1, D = 1000, in float64.

    JAX_PLATFORMS=cpu python -m benchmarks.speed.a100

It needs what gpu.py needs. XLA's compiler counts the launches, the waits and the bytes of a visit, and of the
rest of a pass. Runs on this CPU say how often each group size is in use, and how long a seed takes here.
"""

import functools
import json
import math
import re
import tempfile
import time

import jax
import numpy as np

import jaxcc
from benchmarks.speed import gpu
from benchmarks.speed.releases import on_one_core
from jaxcc.engines.sharded import FEWEST_FOR_SUBSETS, SUBSETS

# Seconds: the least, the usual and the most. The first two ranges are from NVIDIA's post on CUDA graphs.
LAUNCH, WAIT = np.array([1, 2, 3.4]) * 1e-6, np.array([7, 10, 15]) * 1e-6
BYTE = 1 / (2039e9 * np.array([1, 0.7, 0.5]))  # At these shares of the memory's bandwidth.
VISITS, CORES = 100_000, 8


def bytes_a_run(program, sizes):
    """That the program's kernels read and write: in a visit at each size, and in the rest of a pass."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*\{\n((?:  .*\n)+)", program, re.MULTILINE))
    scans = re.findall(r'while\(.*body=%([\w.-]+).*"known_trip_count":\{"n":"(\d+)"', program)
    body_of = {int(trips): body for body, trips in scans}

    def size_of(shapes, trips):
        arrays = [
            (int(bits or 8) / 8, json.loads(axes))
            for bits, axes in re.findall(r"[a-z](\d*)(\[[\d,]*\])", shapes)
        ]
        # Of an array that was made for the whole scan, a visit touches one slice.
        return sum(each * math.prod(axes) / (trips if trips in axes else 1) for each, axes in arrays)

    def accessed(body, trips=None):
        steps = re.findall(r"%([\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)(.*)", bodies[body])
        shape_of, total = {name: shapes for name, shapes, *_ in steps}, 0
        for _, shapes, kind, operands, rest in steps:
            if kind == "conditional":
                total += max(
                    accessed(each, trips) for each in re.findall(r"%([\w.-]+)", rest) if each in bodies
                )
            elif kind == "while" and "known_trip_count" not in rest:
                total += accessed(re.search(r"body=%([\w.-]+)", rest)[1])
            elif kind not in ("while", "parameter", "constant", "tuple", "get-tuple-element", "bitcast"):
                read = "".join(map(shape_of.get, re.findall(r"%([\w.-]+)", operands)))
                total += size_of(shapes + read, trips)
        return total

    main = max(re.findall(r"while\(.*body=%([\w.-]+)", program), key=accessed)
    return np.array([accessed(body_of[trips], trips) for trips in gpu.DIM // sizes]) / 25, accessed(main) / 25


def on_this_cpu(runs=25):
    """The group sizes, their shares of the visits, and the CPU seconds of a run."""
    on_one_core()
    solve = functools.partial(jaxcc.minimize, gpu.sphere("float64"), algorithm="decc-ml", count="trials")
    solve(max_evals=50)
    began, found = time.process_time(), solve(runs=runs).diagnostics
    evals = found["size_evals"].sum(axis=0)
    return found["sizes"][0], evals / evals.sum(), (time.process_time() - began) / runs


def seconds(seeds, sizes, shares, counts, visit_bytes, rest_bytes):
    """Vmapped runs work at the size of the widest, and a pass lasts for as many visits as that has groups."""
    below = np.cumsum(shares).clip(max=1)
    if seeds < FEWEST_FOR_SUBSETS:
        together, chains = seeds, np.diff(below**seeds, prepend=0)
    else:
        widest = np.searchsorted(below, np.arange(1, SUBSETS + 1) / SUBSETS - 1 / seeds)
        together, chains = seeds / SUBSETS, np.bincount(widest, minlength=len(sizes))

    def each(part, accessed):
        return (
            counts[part][0] * LAUNCH
            + counts[part][1] * WAIT
            + together * np.reshape(accessed, (-1, 1)) * BYTE
        )

    return (
        VISITS * chains @ (each("visit", visit_bytes) + each("rest", rest_bytes) * sizes[:, None] / gpu.DIM)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    sizes, shares, a_seed = on_this_cpu()
    with tempfile.TemporaryDirectory() as folder:
        program = gpu.compile_runs(jaxcc.decc_ml(), gpu.sphere("float64"), folder).as_text()
        counts, accessed = gpu.counts_in(folder), bytes_a_run(program, sizes)
    print(f"Sizes {sizes} have shares {shares.round(3)} of the visits. Launches and waits: {counts}")
    print(
        f"For each run, a visit moves {accessed[0].round()} bytes, and the rest of a pass {accessed[1]:.0f}."
    )

    def on_gpu(seeds):
        return seconds(seeds, sizes, shares, counts, *accessed)

    def on_cpu(seeds):
        return -(-seeds // CORES) * a_seed

    print(f"| seeds | A100, estimated s: least, usual, most | {CORES} such cores, scaled from one, s |")
    for seeds in (1, 25, 100, 250, 1000):
        print(f"| {seeds} | {on_gpu(seeds).round(1)} | {on_cpu(seeds):.1f} |")
    for case, name in enumerate(("least", "usual", "most")):
        losses = [seeds for seeds in range(1, 2001) if on_gpu(seeds)[case] >= on_cpu(seeds)]
        first = min(set(range(1, 2002)) - set(losses))
        print(f"With the {name} costs, it first wins at {first} seeds, and always beyond {max(losses)}.")
