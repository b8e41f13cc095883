"""The default beside SciPy and pycma on others' simulators, when evaluations are few.

    python -m benchmarks.few.simulators FILE [jaxcc|peers]

It needs `spotpy` and `nevergrad`. It adds a row to FILE for each run that it lacks, and prints the median
values of five runs. All methods start from the same random points, and peers see each range as 0 to 1.
"""

import importlib.util
import runpy
import sys
from pathlib import Path

import numpy as np

from benchmarks.few.coco import add_row, has_row, ours
from benchmarks.few.peers import PEERS, Counted, run_peer
from benchmarks.manual.tables import simulators_table

BUDGETS = 20, 100  # Evaluations a variable.
SEEDS = range(1000, 1005)
MOST_FOR_COBYQA = 500  # Evaluations. Its own work grows quickly with the variables.


def hymod():
    """The error of a rainfall model with five parameters, from spotpy."""
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    model = spot_setup()
    observed = np.array(model.evaluation())

    def error(x):
        return np.sqrt(np.mean((model.simulation(x.tolist()) - observed) ** 2))

    return error, np.array([1, 0.1, 0.1, 0.001, 0.1]), np.array([500, 2, 0.99, 0.1, 0.99])


def photonics(name):
    """From nevergrad. The file stands alone, and spares importing the rest."""
    folder = Path(importlib.util.find_spec("nevergrad").origin).parent
    return runpy.run_path(folder / "functions" / "photonics" / "photonics.py")[name]


PROBLEMS = {
    "HYMOD": hymod,
    # A mirror's loss at one wavelength, by the permittivity and the thickness of each of its layers.
    "Bragg mirror": lambda: (photonics("bragg"), np.repeat([2.0, 30], 10), np.repeat([3.0, 180], 10)),
    # Its mean loss over a band of wavelengths, by the thicknesses alone.
    "Chirped mirror": lambda: (photonics("chirped"), np.full(16, 30.0), np.full(16, 180.0)),
}


def values_of(objective, lower, upper, method, setting, each, seed):
    """By evaluations a variable."""
    dim = len(lower)
    unit = np.random.default_rng([seed, 1]).uniform(size=dim)
    if method == "jaxcc":
        counted = Counted(objective, each * dim)
        ours(counted, lower + unit * (upper - lower), lower, upper, seed)
        return {each: counted.bests[-1]}
    counted = Counted(lambda x: objective(lower + x * (upper - lower)), each * dim)
    run_peer(method, setting, counted, unit, np.zeros(dim), np.ones(dim), seed)
    return {budget: counted.best_after(budget * dim) for budget in BUDGETS if budget <= each}


def measure(file, who):
    for name, make in PROBLEMS.items():
        objective, lower, upper = make()
        runs = [("jaxcc", "", each) for each in BUDGETS if who != "peers"]
        for method, (_, settings) in PEERS.items():
            each = max(each for each in BUDGETS if method != "COBYQA" or each * len(lower) <= MOST_FOR_COBYQA)
            runs += [(method, setting, each) for setting in settings if who != "jaxcc"]
        for method, setting, each in runs:
            for seed in SEEDS:
                if not has_row(file, name, len(lower), each, method, setting, seed):
                    for budget, value in values_of(
                        objective, lower, upper, method, setting, each, seed
                    ).items():
                        add_row(file, name, len(lower), budget, method, setting, seed, f"{value:.6g}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if not (file := Path(sys.argv[1])).exists():
        file.write_text("problem,dim,evals_a_variable,method,setting,seed,value\n")
    measure(file, sys.argv[2] if len(sys.argv) > 2 else "all")
    print(simulators_table(file))
