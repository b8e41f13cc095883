"""Calibrate 120 experiments at once. Each has three parameters of its own, and all share two.

A drug is absorbed and then cleared. Each subject has its own dose and rates, and all have one delay and one
baseline. jaxcc is told none of that structure, and finds it.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxcc

SUBJECTS, NOISE = 120, 0.02
HOURS = np.array([0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12])


def concentrations(parameters, hours):
    """With a row for each subject."""
    dose, absorption, clearance = parameters["own"].T[..., None]
    delay, baseline = parameters["shared"]
    elapsed = np.maximum(hours - delay, 0)
    return baseline + dose * np.exp(-clearance * elapsed) * (1 - np.exp(-absorption * elapsed))


def misfits(parameters, measured):
    return concentrations(parameters, HOURS) - measured


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    true = {"own": rng.uniform([1, 1, 0.1], [3, 3, 0.4], (SUBJECTS, 3)), "shared": np.array([0.3, 0.1])}
    measured = concentrations(true, HOURS) + rng.normal(0, NOISE, (SUBJECTS, len(HOURS)))

    x0 = {"own": np.tile([2, 2, 0.2], (SUBJECTS, 1)), "shared": np.array([0.1, 0.0])}
    result = jaxcc.minimize(misfits, 0, 10, x0=x0, args=(measured,), residuals=True, max_evals=150, jit=False)
    print(f"{result.nfev} evaluations. A Jacobian takes {result.diagnostics['jacobian_evals']}.")
    at_true = np.sum(misfits(true, measured) ** 2)
    print(f"Sum of squares: {result.fun:.3f}. At the true parameters: {at_true:.3f}")
    print(f"Delay and baseline: {result.x['shared'].round(2)}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    hours = np.linspace(0, HOURS[-1], 200)
    for fitted, own in zip(concentrations(result.x, hours)[:5], measured, strict=False):
        (line,) = left.plot(hours, fitted)
        left.plot(HOURS, own, "o", color=line.get_color(), markersize=4)
    left.set(xlabel="hours", ylabel="concentration", title="The first five subjects")
    residuals, variables = result.pattern.nonzero()
    right.plot(variables, residuals, "k.", markersize=1)
    right.set(xlabel="variable", ylabel="residual", title="The pattern that was found")
    right.invert_yaxis()
    corner = right.inset_axes([0.09, 0.08, 0.36, 0.36])
    corner.imshow(result.pattern[:40, :12], cmap="binary", aspect="auto", interpolation="nearest")
    corner.set(xticks=[], yticks=[], xlabel="the first four subjects")
    figure.savefig("many_experiments.png")
