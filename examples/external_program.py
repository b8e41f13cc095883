"""Optimising an external program through ask/tell, with a stop and a resume half way."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxcc

# Stands in for your simulator: it reads one point a line, and prints one cost a line.
SIMULATOR = """
import sys
for line in sys.stdin:
    print(sum((float(word) - 0.1 * place) ** 2 for place, word in enumerate(line.split())))
"""
CHECKPOINT = Path("external_program.npz")


def simulate(points):
    text = io.StringIO()
    np.savetxt(text, points)
    command = [sys.executable, "-S", "-c", SIMULATOR]
    finished = subprocess.run(command, input=text.getvalue(), capture_output=True, text=True, check=True)
    return np.array(finished.stdout.split(), float)


def work(most_batches):
    """Start, or carry on from the checkpoint, as a job with a time limit would."""
    if CHECKPOINT.exists():
        search = jaxcc.AskTell.load(CHECKPOINT)
    else:
        search = jaxcc.AskTell("auto", lower=-5, upper=5, dim=30, max_evals=3000, seed=0)
    for _ in range(most_batches):
        if not search.done:
            search.tell(simulate(search.ask()))
            search.save(CHECKPOINT)
    return search.result()


print(f"Stopped after {work(most_batches=3).nfev} evaluations. Resuming.")
print(work(most_batches=1000))
