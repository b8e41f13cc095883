"""Readings of the settings that MLCC's paper leaves open, against its published means on CEC 2008.

    python -m benchmarks.paper.mlcc_readings FOLDER DIM RUNS FUNCTION,... [READING ...]

A reading such as `size-1-fresh` gives the generations of a visit, the number of differences in the mutation,
and whether SaNSDE's learning is `carried` across visits.
"""

import itertools
import sys

import jax

import jaxcc

READINGS = {
    f"{generations}-{differences}-{'carried' if carry else 'fresh'}": jaxcc.mlcc(
        generations=generations, optimizer=jaxcc.sansde(differences=differences, carry=carry)
    )
    for generations, differences, carry in itertools.product((1, "size", 50, 100, 200), (1, 2), (False, True))
}

if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    folder, dim, runs, functions, *chosen = sys.argv[1:]
    for name, function in itertools.product(chosen or READINGS, functions.split(",")):
        problem = jaxcc.suites.cec2008(int(function), int(dim))
        study = jaxcc.study({name: READINGS[name]}, [problem], runs=int(runs), count="trials", out=folder)
        (errors,) = (
            cell.fun
            for cell in study.cells
            if (cell.algorithm, cell.problem, cell.dim) == (name, problem.name, problem.dim)
        )
        stuck = (errors > 1e-8).sum()
        print(
            f"{name} f{function} D={dim}: mean {errors.mean():.3g}, {stuck} of {len(errors)} over 1e-8",
            flush=True,
        )
