"""Experiments on the default and its parts that are not plain `jaxcc study` commands.

python -m benchmarks.tasks.quality ablation|seconds|grouping|refine|float32 [FOLDER]
"""

import sys
import time

import jax
import numpy as np
import optax

import jaxcc
from benchmarks.speed.releases import on_one_core
from benchmarks.tasks.objectives import TASKS
from jaxcc.suites import cec2008, cec2010

jax.config.update("jax_enable_x64", True)


def show(study):
    for cell in study.cells:
        print(f"{cell.problem} D={cell.dim} {cell.algorithm}: {cell.fun.mean():.4e} ({len(cell.fun)} runs)")


def ablation(_):
    """Each method of auto left out in turn. A run stops at an error of 1e-8."""
    cases = {name: (TASKS[name](1), 300) for name in ("jitter", "deblurring", "resonances", "quantised")}
    for function, each in ((2, 1000), (7, 300)):
        problem = cec2008(function, 100, instance=2)
        cases[problem.name] = (problem, float(problem.upper[0]), 100, 0), each
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0] * np.geomspace(1, 1e3, 20)
    cases["ten rotated blocks"] = (lambda x: abs((x - 1).reshape(10, 20) @ rotation).sum(), 5, 200, 0), 2000
    for without in ([], ["strategy"], ["quasi_newton"], ["coordinates"], ["blocks"]):
        for name, ((objective, bound, dim, _), each) in cases.items():
            settings = {"max_evals": each * dim, "runs": 11, "target": None if "f7" in name else 1e-8}
            result = jaxcc.minimize(
                lambda x, f=objective: f(x),
                -bound,
                bound,
                dim,
                algorithm=jaxcc.auto(without=without),
                **settings,
            )
            print(
                f"without {without}, {name}, {each} a variable: median {np.median(result.fun):.4g}",
                flush=True,
            )


def seconds(_):
    """CPU seconds of one whole run on a function of each of CEC 2010's five kinds, after compiling."""
    on_one_core()
    ratios = []
    for function in (1, 4, 9, 14, 19):
        problem, taken = cec2010(function), {}
        for method in ("auto", "shade-qn"):
            jaxcc.minimize(problem, algorithm=method, target=np.inf)  # It compiles, and stops at once.
            began = time.process_time()
            jaxcc.minimize(problem, algorithm=method)
            taken[method] = round(time.process_time() - began, 2)
        ratios.append(taken["auto"] / taken["shade-qn"])
        print(f"f{function}: {taken}, ratio {ratios[-1]:.2f}", flush=True)
    print(f"geometric mean: {np.exp(np.log(ratios).mean()):.2f}")


def grouping(folder):
    """Random, delta and learned groups, with all else equal."""
    shared = {"sizes": 50, "generations": 20, "optimizer": jaxcc.shade()}
    variants = {
        "random": jaxcc.cooperative(grouping=jaxcc.random_grouping(), **shared),
        "delta": jaxcc.cooperative(grouping=jaxcc.delta_grouping(), **shared),
        "rdg3": jaxcc.cooperative(grouping=jaxcc.rdg3(), **shared),
        "rdg3 + contribution": jaxcc.cooperative(
            grouping=jaxcc.rdg3(), allocation=jaxcc.contribution(), **shared
        ),
    }
    show(
        jaxcc.study(
            variants,
            [cec2010(function) for function in (4, 12, 20)],
            runs=3,
            max_evals=600_000,
            out=folder,
        )
    )


def refine(_):
    """Gradients on Rosenbrock. These are not black-box figures."""
    for optimizer in (None, optax.lbfgs()):
        result = jaxcc.minimize(
            cec2008(3, 1000), refine=optimizer, algorithm="decc-ml", max_evals=1e6, runs=5
        )
        print(
            f"decc-ml, refine {optimizer is not None}: {result.fun}, mean njev {result.njev.mean():.0f}",
            flush=True,
        )


def float32(_):
    """The floor of DECC-ML in float32. Points are scored again in float64."""
    for function in range(1, 8):
        result = jaxcc.minimize(
            cec2008(function, 100), algorithm="decc-ml", count="trials", runs=5, dtype="float32"
        )
        exact = jax.vmap(cec2008(function, 100))(result.x)
        print(
            f"f{function}: median {np.median(result.fun):.4e}, in float64 {np.median(exact):.4e}", flush=True
        )


EXPERIMENTS = {
    "ablation": ablation,
    "seconds": seconds,
    "grouping": grouping,
    "refine": refine,
    "float32": float32,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in EXPERIMENTS:
        sys.exit(__doc__)
    jaxcc.enable_cache()
    EXPERIMENTS[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else sys.argv[1])
