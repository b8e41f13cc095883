"""COCO's bbob-largescale suite, through `coco-experiment` and ask/tell.

    python benchmarks/coco.py DIM EVALS_A_VARIABLE INSTANCE,... [METHOD]

It prints the share of COCO's 51 targets, from 1e2 to 1e-8, that is reached. Each budget is a run of its own.
"""

import sys

import cocoex
import numpy as np

import jaxcc

TARGETS = np.geomspace(1e2, 1e-8, 51)


def error_of(problem, method, evals):
    box = problem.lower_bounds, problem.upper_bounds
    search = jaxcc.AskTell(method, *box, max_evals=evals, seed=problem.id_instance, dtype="float64")
    while not (search.done or problem.final_target_hit):
        search.tell([problem(point) for point in search.ask()])
    assert problem.evaluations == search.result().nfev <= evals
    return problem.best_observed_fvalue1


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    jaxcc.enable_cache()
    dim, each, method = int(sys.argv[1]), int(sys.argv[2]), (*sys.argv[4:], "auto")[0]
    shares = []
    for problem in cocoex.Suite("bbob-largescale", f"instances: {sys.argv[3]}", f"dimensions: {dim}"):
        # The suite does not tell its optimum. Its functions share theirs with those of bbob.
        least = cocoex.BareProblem("bbob", problem.id_function, 2, problem.id_instance).best_value()
        error = error_of(problem, method, each * dim) - least
        assert problem.final_target_hit == (error <= 1e-8)
        shares.append(np.mean(error <= TARGETS))
        print(f"{problem.id}: error {error:.3g}, share {shares[-1]:.2f}", flush=True)
    print(f"{method} at D = {dim}, {each} evaluations a variable: {np.mean(shares):.3f} of the targets")
