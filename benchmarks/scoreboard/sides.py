"""A side is a version of jaxcc. This copies one out of the checkout, and has workers run its rows."""

import os
import queue
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.scoreboard.rows import ROWS
from benchmarks.scoreboard.scores import ROOT, Scores


class Side(NamedTuple):
    name: str
    folder: Path  # It holds the package.
    scores: Scores


def check_out(commit, folder):
    """With no commit it copies the working tree, which may then be edited while the runs go on."""
    folder.mkdir()
    if commit is None:
        shutil.copytree(ROOT / "jaxcc", folder / "jaxcc", ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit, "jaxcc"], stdout=subprocess.PIPE)
        if archive.returncode:
            sys.exit(f"git could not give jaxcc/ at {commit}")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Side(commit or "working tree", folder, Scores.of(folder / "jaxcc"))


def all_cores():
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())


def run_row(side, name, core):
    """A worker that fails prints its error, and leaves the row unfinished."""
    print(f"Running {name} for {side.name}", file=sys.stderr)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(side.folder), str(ROOT)]),
        "JAX_PLATFORMS": "cpu",
        "JAXCC_CACHE": "0",  # No later run would use the compiled code.
    }
    command = [sys.executable, "-m", "benchmarks.scoreboard.worker", name, side.scores.folder, str(core)]
    worker = subprocess.run(command, cwd=side.folder, env=environment)
    if worker.returncode < 0:
        sys.exit(f"Signal {-worker.returncode} stopped {name} for {side.name}. Run again to carry on.")


def run_rows(sides, names, cores):
    """Run what the sides' saved scores lack, with a worker on each core."""
    free_cores = queue.SimpleQueue()
    for core in cores:
        free_cores.put(core)

    def on_a_free_core(job):
        core = free_cores.get()
        try:
            run_row(*job, core)
        finally:
            free_cores.put(core)

    distinct = {side.scores: side for side in sides}.values()
    jobs = [(side, name) for name in names for side in distinct if side.scores.missing(ROWS[name])]
    with ThreadPoolExecutor(len(cores)) as pool:
        list(pool.map(on_a_free_core, jobs))
