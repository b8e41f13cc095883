"""The paper's claims, tested on the folder of `jaxcc reproduce`: python -m benchmarks.paper.claims FOLDER"""

import sys

import numpy as np

import jaxcc
from jaxcc.reports.grid import grids
from jaxcc.reports.significance import compare
from jaxcc.reports.statistics import comparable

PAIRS = [("decc", "decc-nw"), ("decc", "decc-g"), ("decc-nw", "decc-g"), ("decc-ml", "mlcc")]


def saving(ours, rival):
    """The share of the rival's evaluations that our median saves in reaching the rival's final median."""
    curves = [comparable(cell, np.median(cell.history.best, axis=0)) for cell in (ours, rival)]
    reached = [curve <= curves[1][-1] for curve in curves]
    if not reached[0].any():
        return "never"
    evals = [cell.history.evals[0, at.argmax()] for cell, at in zip((ours, rival), reached, strict=True)]
    return f"{1 - evals[0] / evals[1]:.0%}"


for section, grid in grids(jaxcc.load_study(sys.argv[1])).items():
    print(section)
    rows = list(grid.values())
    for first, second in PAIRS:
        tests = compare([(row[first], row[second]) for row in rows])
        means = np.array(
            [[comparable(row[name], row[name].fun.mean()) for name in (first, second)] for row in rows]
        )
        by_mean = np.bincount(np.sign(means[:, 0] - means[:, 1]).astype(int) + 1, minlength=3)
        print(
            f"  {first} against {second}: means {'/'.join(map(str, by_mean))}, tests",
            *(test.outcome for test in tests),
        )
    weighting = [row["decc-g"].diagnostics for row in rows]
    print(
        "  weighting succeeds:",
        *(f"{d['weighting_successes'].sum() / d['weighting_attempts'].sum():.1%}" for d in weighting),
    )
    print("  decc-ml saves on mlcc:", *(saving(row["decc-ml"], row["mlcc"]) for row in rows))
