"""COCO's suites with constraints, noise or whole numbers, through `coco-experiment`.

    python -m benchmarks.suites.coco_described SUITE DIM POINTS_A_VARIABLE INSTANCES [METHOD ...]

SUITE is `constrained`, `noisy` or `mixint`. A method is one of jaxcc's, `slsqp`, or `pycma`.
The script prints the share of the suite's targets that
COCO's own log shows as reached and, with constraints, the share that the returned point reaches. COCO counts
a call of the constraints as another evaluation, so there 500 points a variable are its 1000 evaluations.
"""

import contextlib
import re
import sys
import tempfile
import warnings
from pathlib import Path

import cocoex
import numpy as np
import scipy.optimize

import jaxcc


def ours(name, suite, problem, points):
    rows, whole = (
        problem.number_of_constraints,
        np.arange(problem.dimension) < problem.number_of_integer_variables,
    )
    limits = scipy.optimize.NonlinearConstraint(None, np.full(rows, -np.inf), np.zeros(rows))
    described = {
        "constrained": {"constraints": limits, "x0": problem.initial_solution},
        "noisy": {"noisy": True},
        "mixint": {"integrality": whole},
    }[suite]
    box = problem.lower_bounds, problem.upper_bounds
    search = jaxcc.AskTell(
        name, *box, max_evals=points, seed=problem.id_instance, dtype="float64", **described
    )
    while not search.done:
        batch = search.ask()
        broken, values = zip(
            *((problem.constraint(x) if rows else None, problem(x)) for x in batch), strict=True
        )
        search.tell(values, np.array(broken) if rows else None)
    return search.result().x


class Spent(Exception):
    pass


class Counted:
    """The problem for a peer: each new point is evaluated whole, until the budget is spent."""

    def __init__(self, problem, points):
        self.problem, self.left, self.seen = problem, points, {}

    def __call__(self, x):
        if x.tobytes() not in self.seen:
            if self.left == 0:
                raise Spent
            self.left -= 1
            rows = self.problem.constraint(x) if self.problem.number_of_constraints else np.zeros(1)
            self.seen[x.tobytes()] = self.problem(x), rows
        return self.seen[x.tobytes()]

    def answer(self):
        """By jaxcc's rule: the best point that is feasible within a millionth."""
        return np.frombuffer(
            min(self.seen, key=lambda x: (max(self.seen[x][1].max(), 1e-6), self.seen[x][0]))
        )


def slsqp(counted, problem, start):
    scipy.optimize.minimize(
        lambda x: counted(x)[0],
        start,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower_bounds, problem.upper_bounds),
        constraints={"type": "ineq", "fun": lambda x: -counted(x)[1]},
        options={"maxiter": 1000, "ftol": 1e-11},
    )


def pycma(counted, problem, start):
    """Each restart has twice the samples. With constraints, it has pycma's augmented Lagrangian."""
    import cma

    counted.samples = 2 * getattr(counted, "samples", (4 + int(3 * np.log(len(start)))) / 2)
    options = {"verbose": -9, "popsize": int(counted.samples), "seed": counted.left}
    options["bounds"] = [list(problem.lower_bounds), list(problem.upper_bounds)]
    if problem.number_of_constraints:
        cma.fmin_con2(lambda x: counted(x)[0], start, 2, lambda x: counted(x)[1], options=options)
    else:
        cma.fmin2(lambda x: counted(x)[0], start, 2, options)


def restarted(peer, problem, points):
    counted, rng = Counted(problem, points), np.random.default_rng(problem.id_instance)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        peer(counted, problem, problem.initial_solution)
        while True:
            peer(counted, problem, rng.uniform(problem.lower_bounds, problem.upper_bounds))
    return counted.answer()


def errors_of(method, suite, problem, points):
    """The least error in COCO's log, and with constraints that of the returned point."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem.observe_with(cocoex.Observer("bbob" if suite == "mixint" else f"bbob-{suite}", ""))
        peer = {"slsqp": slsqp, "pycma": pycma}.get(method)
        x = restarted(peer, problem, points) if peer else ours(method, suite, problem, points)
        assert problem.evaluations <= points
        rows, value = (problem.constraint(x), problem(x)) if suite == "constrained" else (0, np.nan)
        problem.free()
        (log,) = (file.read_text().splitlines() for file in Path().rglob("*.dat"))
    least = float(re.search(r"Fopt \((.*?)\)", log[0])[1])
    return min(float(line.split()[2]) for line in log[1:]), max(value - least, 0) + np.maximum(rows, 0).sum()


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    jaxcc.enable_cache()
    cocoex.log_level("warning")
    suite, dim, each, instances = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), sys.argv[4]
    targets = np.geomspace(1e2, 1e-6, 41) if suite == "constrained" else np.geomspace(1e2, 1e-8, 51)
    for method in sys.argv[5:] or ["auto"]:
        shares, problems = [], cocoex.Suite(f"bbob-{suite}", f"instances: {instances}", f"dimensions: {dim}")
        for number in range(len(problems)):
            problem = problems.get_problem(number)
            name, errors = problem.id, errors_of(method, suite, problem, each * dim)
            shares.append([np.mean(error <= targets) for error in errors])
            print(f"{name}: error {errors[0]:.2g}, returned {errors[1]:.2g}", flush=True)
        reached, returned = np.mean(shares, axis=0)
        by_answer = f", and {returned:.3f} by the returned point" if suite == "constrained" else ""
        print(f"{method} on bbob-{suite} at D = {dim}: {reached:.3f} of the targets{by_answer}", flush=True)
