"""The process that runs one row for one version of jaxcc, which is the one in its working directory.

python -m benchmarks.scoreboard.worker ROW SCORES_FOLDER CORE
"""

import importlib
import os
import sys
import time
from pathlib import Path

from benchmarks.scoreboard.rows import ROWS
from benchmarks.scoreboard.scores import Scores


def run_missing(row, scores):
    import jaxcc

    runs = importlib.import_module(row.module)
    assert Path(jaxcc.__file__).parent.samefile("jaxcc"), f"{jaxcc.__file__} is not the version to score"
    for problem, seed in scores.missing(row):
        began = time.process_time()
        score = getattr(runs, row.run)(problem, seed, **row.settings)
        scores.add(row, problem, seed, float(score), time.process_time() - began)


if __name__ == "__main__":
    name, folder, core = sys.argv[1:]
    # Before JAX starts its threads. Idle ones spin, and would take time from the other workers.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {int(core)})
    run_missing(ROWS[name], Scores(Path(folder)))
