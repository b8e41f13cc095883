"""The default beside SciPy and pycma on COCO's bbob, when evaluations are few.

    python -m benchmarks.few.coco FILE [jaxcc|peers] [DIM ...]

It adds to FILE each row that it lacks, for the 24 functions of one instance, and prints the share of COCO's
51 targets that is reached. With `x0`, all start from one random point. Without, the peers start from the
middle of the box. Each of jaxcc's budgets is a run of its own. Tuning saw only instances 1 to 8.
"""

import itertools
import sys
from pathlib import Path

import cocoex
import numpy as np

from benchmarks.few.peers import PEERS, Counted, run_peer
from benchmarks.manual.tables import few_table

TARGETS = np.geomspace(1e2, 1e-8, 51)
HEADER = "dim,evals_a_variable,start,method,setting,instance,share,errors\n"
BUDGETS = {10: (20, 100, 1000), 40: (20, 100, 1000), 80: (1000,), 160: (5, 20, 100)}
INSTANCES = {10: (101, 102, 103, 104, 105), 40: (101, 102), 80: (101,), 160: (101, 102)}
# The largest budget that each peer is run for, since the whole takes an hour. D = 80 needs no peer.
PEER_BUDGETS = {
    10: {"SLSQP": 1000, "L-BFGS-B": 100, "pycma": 1000, "COBYQA": 20},
    40: {"SLSQP": 100, "L-BFGS-B": 100, "pycma": 100},
    80: {},
    160: {"SLSQP": 20, "L-BFGS-B": 100},
}
# Only the setting that is best at D = 10 goes further.
FURTHER = {(40, "pycma", 0.1): 1000, (40, "SLSQP", 1e-11): 1000, (160, "SLSQP", 1e-11): 100}


def ours(counted, x0, lower, upper, seed):
    import jaxcc

    settings = {"max_evals": counted.budget, "target": counted.solved, "seed": seed}
    search = jaxcc.AskTell("auto", lower, upper, x0=x0, dtype="float64", **settings)
    counted.solved = -np.inf  # It ends the run itself, after its batch.
    while not search.done:
        search.tell([counted(point) for point in search.ask()])
    assert search.result().nfev == len(counted.bests) - 1


def runs_of(dim, who):
    """Each is a method, its setting and its budget a variable."""
    if who != "peers":
        yield from (("jaxcc", "", each) for each in BUDGETS[dim])
    if who != "jaxcc":
        for name, each in PEER_BUDGETS[dim].items():
            for setting in PEERS[name][1]:
                yield name, setting, FURTHER.get((dim, name, setting), each)


def errors_of(problem, start, method, setting, each):
    """By evaluations a variable. A peer does not know its budget, so one run serves the smaller ones too."""
    dim, function, instance = problem.dimension, problem.id_function, problem.id_instance
    # The suites do not tell their optimum. Their functions share theirs with those of bbob.
    least = cocoex.BareProblem("bbob", function, 2, instance).best_value()
    counted = Counted(problem, each * dim, solved=least + TARGETS[-1])
    box, seed = (problem.lower_bounds, problem.upper_bounds), 100 * instance + function
    x0 = np.random.default_rng([seed, 1]).uniform(-4, 4, dim) if start == "x0" else None
    if method == "jaxcc":
        ours(counted, x0, *box, seed)
        return {each: counted.bests[-1] - least}
    run_peer(method, setting, counted, np.zeros(dim) if x0 is None else x0, *box, seed)
    return {budget: counted.best_after(budget * dim) - least for budget in BUDGETS[dim] if budget <= each}


def problems_of(dim, instance):
    """Each is freed when the next is made."""
    suite = "bbob" if dim < 80 else "bbob-largescale"
    yield from cocoex.Suite(suite, f"instances: {instance}", f"dimensions: {dim}")


def measure(file, dim, who):
    for instance, start in itertools.product(INSTANCES[dim], ("x0", "none")):
        for method, setting, each in runs_of(dim, who):
            run = start, method, setting, instance
            if has_row(file, dim, each, *run):
                continue
            errors = [
                errors_of(problem, start, method, setting, each) for problem in problems_of(dim, instance)
            ]
            for budget in errors[0]:
                by_function = np.array([error[budget] for error in errors])
                share = np.mean(by_function[:, None] <= TARGETS)
                add_row(
                    file, dim, budget, *run, f"{share:.5f}", " ".join(f"{error:.2g}" for error in by_function)
                )


def has_row(file, *beginning):
    return f"\n{','.join(map(str, beginning))}," in file.read_text()


def add_row(file, *cells):
    with file.open("a") as rows:
        print(*cells, sep=",", file=rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    cocoex.log_level("warning")
    file, *others = sys.argv[1:]
    who = others.pop(0) if others and not others[0].isdigit() else "all"
    if not (file := Path(file)).exists():
        file.write_text(HEADER)
    for dim in map(int, others or BUDGETS):
        measure(file, dim, who)
    print(few_table(file))
