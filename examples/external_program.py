"""Optimising an external program that sometimes hangs and sometimes fails, with a stop and a resume."""

import subprocess
import sys

import jaxcc

# Stands in for your simulator. It takes a point as its arguments, and prints the cost.
SIMULATOR = """
import sys, time
x = [float(word) for word in sys.argv[1:]]
if x[0] > 4.7:
    time.sleep(3600)
if x[1] < -4:
    sys.exit("the mesh is tangled")
print(sum((value - 0.1 * place) ** 2 for place, value in enumerate(x)))
"""


def simulate(x):
    command = [sys.executable, "-S", "-c", SIMULATOR, *map(str, x)]
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise RuntimeError(finished.stderr.strip())
    return float(finished.stdout)


def work(**limits):
    """Start, or carry on from the checkpoint, as a job on a cluster would."""
    return jaxcc.minimize(
        simulate,
        lower=-5,
        upper=5,
        x0=[3.0, -2.0, 0.0, 0.0, 0.0, 0.0],
        jit=False,
        workers=2,
        eval_timeout=2,  # Ends the worker, and the program that it started.
        on_error="skip",
        patience=300,
        tol=1e-6,
        checkpoint="external_program.npz",
        **limits,
    )


if __name__ == "__main__":  # Workers import this file.
    print(f"Stopped after {work(time_limit=8).nfev} evaluations. Resuming.")
    result = work()
    print(result)
    print("The first failure:", result.traceback.splitlines()[-1])
