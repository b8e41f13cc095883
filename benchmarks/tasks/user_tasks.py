"""The default method against four others on users' kinds of task.

    python -m benchmarks.tasks.user_tasks FOLDER float64|float32 [METHOD ...]

It keeps each result in FOLDER, so it carries on where it stopped, and prints the table once all are there.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcc
from benchmarks.tasks import peers
from benchmarks.tasks.objectives import TASKS

RUNS, BUDGETS = 3, (100, 1000)  # Evaluations a variable.


def ours(name):
    def solve(objective, bound, dim):
        results = [
            jaxcc.minimize(objective, -bound, bound, dim, algorithm=name, max_evals=each * dim, runs=RUNS)
            for each in BUDGETS
        ]
        return [result.history.best[:, [-51, -1]].T for result in results]

    return solve


def at_budgets(best, evals, dim):
    """Each run's best value at half of each budget, and at all of it."""
    return [
        [best[:, np.searchsorted(evals, part * each * dim, side="right") - 1] for part in (0.5, 1)]
        for each in BUDGETS
    ]


def from_evosax(name):
    def solve(objective, bound, dim):
        samples = 4 + int(3 * np.log(dim))
        best = peers.evosax_history(name, jax.vmap(objective), bound, dim, BUDGETS[-1] * dim, RUNS, samples)
        return at_budgets(best, samples * np.arange(1, best.shape[1] + 1), dim)

    return solve


def lbfgsb(objective, bound, dim):
    """With forward differences, and a new uniform start whenever it stops."""
    rows, dtype = jax.jit(jax.vmap(objective)), jnp.zeros(1).dtype
    iterations, histories = BUDGETS[-1] * dim // (dim + 1), []
    for run in range(RUNS):
        rng, seen = np.random.default_rng(run), []

        def value_and_slope(x, seen=seen):
            x = x.astype(dtype)
            moved = x + np.where(x > 0, -1, 1).astype(dtype) * np.sqrt(np.finfo(dtype).eps) * np.maximum(
                1, abs(x)
            )
            values = np.asarray(rows(np.vstack([x, np.where(np.eye(dim), moved, x)])), float)
            seen.append(np.nanmin(values))
            return values[0], (values[1:] - values[0]) / (moved - x)

        while len(seen) < iterations:
            options = {"maxfun": iterations - len(seen), "ftol": 0, "gtol": 0}
            start = rng.uniform(-bound, bound, dim)
            scipy.optimize.minimize(
                value_and_slope,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=[(-bound, bound)] * dim,
                options=options,
            )
        histories.append(np.fmin.accumulate(seen[:iterations]))
    return at_budgets(np.array(histories), (dim + 1) * np.arange(1, iterations + 1), dim)


METHODS = {
    "auto": ours("auto"),
    "Sep-CMA-ES": from_evosax("Sep_CMA_ES"),
    "LM-MA-ES": from_evosax("LM_MA_ES"),
    "L-BFGS-B": lbfgsb,
    "shade-qn": ours("shade-qn"),
}


def show(folder, dtype):
    solved, passes = 1e-8 if dtype == "float64" else 1e-5, []
    print("| Task | D | " + " | ".join(f"`auto` at {each} | Best other at {each}" for each in BUDGETS) + " |")
    for task, make in TASKS.items():
        found = {
            name: np.array(json.loads((folder / f"{task}-{dtype}-{name}.json").read_text()))
            for name in METHODS
        }
        _, _, dim, least = make(0)
        errors, cells = {name: np.median(values, axis=2) - least for name, values in found.items()}, []
        own = errors.pop("auto")
        for budget in range(len(BUDGETS)):
            rival = min(errors, key=lambda name: errors[name][budget, 1])
            half, whole = errors[rival][budget]
            passes.append(own[budget, 1] <= max(3 * whole, half, solved))
            cells += [f"{own[budget, 1]:.2g}" + " (loses)" * (not passes[-1]), f"{whole:.2g}, {rival}"]
        print(f"| {task} | {dim} | {' | '.join(cells)} |")
    print(f"{dtype}: auto holds its own in {sum(passes)} of {len(passes)} cases")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    folder, dtype = Path(sys.argv[1]), sys.argv[2]
    jax.config.update("jax_enable_x64", dtype == "float64")
    jaxcc.enable_cache()
    folder.mkdir(exist_ok=True)
    for name in sys.argv[3:] or METHODS:
        for task, make in TASKS.items():
            if not (file := folder / f"{task}-{dtype}-{name}.json").exists():
                file.write_text(json.dumps(np.array(METHODS[name](*make(0)[:3]), float).tolist()))
    if len(list(folder.glob(f"*-{dtype}-*.json"))) == len(TASKS) * len(METHODS):
        show(folder, dtype)
