"""For owners of a GPU or a TPU: check its results against the CPU's, and time it.

    python -m benchmarks.speed.device [SEEDS ...]

The checks run here and in a second process that sees only the CPU. The timings are of the paper's run, by
default for 1, 25 and 1000 seeds. It exits with an error if a check fails. A TPU gets float32 throughout.
"""

import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcc

DIM, RUNS, EARLY, LATE = 200, 25, 500, 50_000
SHIFT = np.linspace(-3, 3, DIM, dtype=np.float32)


def terms(x, shift, xp=jnp):
    return (x - shift) ** 2 + 2 * xp.sin(x - shift) ** 2


def whole(x):
    return terms(x, SHIFT).sum()


CASES = {
    "decc-ml, with structure": (jaxcc.Terms(terms, data=SHIFT), {"algorithm": "decc-ml"}),
    "decc-ml": (whole, {"algorithm": "decc-ml"}),
    "mirrored-es, in batches of 256": (whole, {"algorithm": "mirrored-es", "batch_size": 256}),
    "the default, in batches of 256": (whole, {"batch_size": 256}),
}


def outcome(name):
    """Of each run: its value early on and at the end, and what NumPy gives at its point."""
    fun, options = CASES[name]
    result = jaxcc.minimize(fun, -5, 5, DIM, runs=RUNS, max_evals=LATE, dtype="float32", **options)
    early = np.where(result.history.evals <= EARLY, result.history.best, np.inf).min(axis=1)
    found = early, result.fun, terms(np.asarray(result.x, float), SHIFT, np).sum(axis=1)
    return [np.asarray(each, float).tolist() for each in found]


def faults(here, on_cpu):
    """Rounding soon takes a run onto another path. So runs are compared early on, and only in bulk later."""
    (early, late, true), (cpu_early, cpu_late, _) = here, on_cpu
    if not np.allclose(late, true, rtol=1e-3, atol=1e-6):
        yield "a result's value is not that of its point"
    if np.isclose(early, cpu_early, rtol=1e-3).mean() < 0.8:
        yield "the runs start differently"
    if stats.mannwhitneyu(*np.maximum([late, cpu_late], 1e-6)).pvalue < 1e-3:
        yield f"the runs end differently, at a median of {np.median(late):.3g} for {np.median(cpu_late):.3g}"


def paper_seconds(seeds):
    """To compile, and then to run."""
    problem, taken = jaxcc.suites.cec2008(1), []
    for target in (np.inf, None):
        began = time.perf_counter()
        jaxcc.minimize(problem, algorithm="decc-ml", count="trials", runs=seeds, target=target)
        taken.append(time.perf_counter() - began)
    return taken


def main(counts):
    device, has_failed = jax.devices()[0], False
    print(f"JAX {jax.__version__} on {jax.device_count()} x {device.device_kind}", flush=True)
    if device.platform == "cpu":
        print("JAX found no accelerator, so this compares the CPU with itself.")
    command = [sys.executable, "-m", "benchmarks.speed.device", "--outcomes"]
    on_cpu = json.loads(subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}))
    for name in CASES:
        found = list(faults(outcome(name), on_cpu[name]))
        has_failed |= bool(found)
        print(f"{name}: {'; '.join(found) or 'agrees with the CPU'}", flush=True)
    with jax.enable_x64(device.platform != "tpu"):
        print(f"DECC-ML on CEC 2008 f1, with D = 1000 and 5e6 trials, in {jnp.result_type(float)}:")
        for seeds in counts:
            print(
                "{} seeds: {:.1f} s to compile, {:.1f} s to run".format(seeds, *paper_seconds(seeds)),
                flush=True,
            )
    return has_failed


if __name__ == "__main__":
    if sys.argv[1:] == ["--outcomes"]:
        print(json.dumps({name: outcome(name) for name in CASES}))
    elif not all(each.isdigit() and int(each) for each in sys.argv[1:]):
        sys.exit(__doc__)
    else:
        sys.exit(main(list(map(int, sys.argv[1:])) or [1, 25, 1000]))
