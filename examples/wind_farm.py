"""Place 16 wind turbines in a disc, so that their wakes cost as little energy as they can.

The model is case study 1 of IEA Wind Task 37 (Baker and others, AIAA 2019-0540).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import NonlinearConstraint

import jaxcc

TURBINES, RADIUS, MAX_EVALS = 16, 1300.0, 160_000
BEST_KNOWN = 418.9  # In GWh: the study's best feasible entry.
# How often the wind blows from each of 16 directions, clockwise from north.
ROSE = np.array([25, 24, 29, 36, 63, 65, 100, 122, 63, 38, 39, 83, 213, 46, 32, 22]) / 1000
DIAMETER, THRUST, WIDENING = 130.0, 8 / 9, 0.0324555
WIND, CUT_IN, RATED_MW = 9.8, 4.0, 3.35  # The first two are speeds, in m/s.


def yearly_energy(places):
    """In GWh. A pair's wake is the same in opposite winds, but falls on the other turbine."""
    sine, cosine = np.sin(np.arange(8)[:, None] * np.pi / 8), np.cos(np.arange(8)[:, None] * np.pi / 8)
    east, north = places.T
    # Without the barrier, XLA would turn the map again for every pair.
    turned = jax.lax.optimization_barrier((east * sine + north * cosine, east * cosine - north * sine))
    upwind, sideways = (axis[:, None, :] - axis[:, :, None] for axis in turned)
    narrowness = (WIDENING * jnp.abs(upwind) + DIAMETER / np.sqrt(8)) ** -2
    depth = 1 - jnp.sqrt(1 - THRUST * DIAMETER**2 / 8 * narrowness)
    squared = jnp.where(upwind > 0, depth**2 * jnp.exp(-jnp.minimum(sideways**2 * narrowness, 200)), 0)
    wakes = jnp.vstack([squared.sum(axis=2), squared.sum(axis=1)]) + 1e-40
    output = (jnp.maximum(WIND * (1 - jnp.sqrt(wakes)) - CUT_IN, 0) / (WIND - CUT_IN)) ** 3
    return 8.76 * RATED_MW * jnp.sum(output * ROSE[:, None])


def clearances(places, radius=RADIUS):
    """In metres: to the edge of the disc, and beyond the two diameters that must part two turbines."""
    first, second = np.triu_indices(len(places), 1)
    lengths = jnp.sqrt(jnp.sum(jnp.vstack([places, places[first] - places[second]]) ** 2, axis=1) + 1e-24)
    return jnp.append(radius - lengths[: len(places)], lengths[len(places) :] - 2 * DIAMETER)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    edge = np.full((TURBINES, 2), RADIUS)  # The bounds have a row for each turbine, and so will the points.
    limits = NonlinearConstraint(clearances, 0, np.inf)
    result = jaxcc.minimize(
        yearly_energy, -edge, edge, constraints=limits, maximize=True, max_evals=MAX_EVALS, progress=True
    )
    print(result)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    left.plot(result.history.evals / 1000, result.history.best, label="jaxcc, by values alone")
    left.axhline(BEST_KNOWN, color="0.4", linestyle="--", label="the study's best entry")
    left.set(xlabel="thousands of evaluations", ylabel="GWh a year", ylim=(390, 428))
    left.legend(loc="lower right")
    right.add_patch(plt.Circle((0, 0), RADIUS, fill=False, color="0.7"))
    right.scatter(*result.x.T, zorder=2)
    right.set(
        aspect="equal", xlabel="metres east", ylabel="metres north", title=f"{result.fun:.1f} GWh a year"
    )
    figure.savefig("wind_farm.png")
