"""Published problems with many local minima, in float64. All are minimised, so energy and radii are negated.

The variables are flat, and nothing tells a method which belong to one turbine, atom or circle.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint


class Case(NamedTuple):
    objective: Callable
    lower: np.ndarray
    upper: np.ndarray
    constraints: tuple = ()


def squared_distances(points):
    first, second = np.triu_indices(len(points), 1)
    # Without the barrier, XLA would work out the points again for every pair.
    return sum((axis[first] - axis[second]) ** 2 for axis in jax.lax.optimization_barrier(points.T)) + 1e-24


def cluster(atoms, bound, dimensions=3, depth=4):
    """Lennard-Jones atoms. With a depth of 4 they rest 2^(1/6) apart, and with 1 they rest 1 apart."""

    def energy(x):
        sixth = squared_distances(x.reshape(atoms, dimensions)) ** -3
        return jnp.sum(depth * sixth**2 - 2 * depth**0.5 * sixth)

    return Case(energy, *np.full((atoms * dimensions, 2), [-bound, bound], float).T)


def thomson(charges):
    """Equal charges on a sphere, each placed by two angles."""

    def energy(x):
        polar, azimuth = x.reshape(charges, 2).T
        ring = jnp.sin(polar)
        points = jnp.column_stack([ring * jnp.cos(azimuth), ring * jnp.sin(azimuth), jnp.cos(polar)])
        return jnp.sum(1 / jnp.sqrt(squared_distances(points)))

    return Case(energy, np.zeros(2 * charges), np.tile([np.pi, 2 * np.pi], charges))


def circles(count):
    """The greatest sum of radii in a unit square. A circle is its centre and then its radius."""
    first, second = np.triu_indices(count, 1)

    def clearances(x):
        centres, radii = jnp.split(x.reshape(count, 3), [2], axis=1)
        between = jnp.sqrt(squared_distances(centres)) - radii[first, 0] - radii[second, 0]
        return jnp.concatenate([(centres - radii).ravel(), (1 - centres - radii).ravel(), between])

    limits = (NonlinearConstraint(clearances, 0, np.inf),)
    return Case(lambda x: -jnp.sum(x[2::3]), np.zeros(3 * count), np.tile([1, 1, 0.5], count), limits)


def wind(turbines, radius):
    """IEA Wind Task 37, case study 1 (Baker and others, AIAA 2019-0540). The example has the model."""
    from examples import wind_farm

    def clearances(x):
        return wind_farm.clearances(x.reshape(turbines, 2), radius)

    box = np.full((2 * turbines, 2), [-radius, radius], float).T
    limits = (NonlinearConstraint(clearances, 0, np.inf),)
    return Case(lambda x: -wind_farm.yearly_energy(x.reshape(turbines, 2)), *box, limits)


# From Sinha, Chakrabarti and Chattopadhyay (2003). Each row has a number of like units, then the constant,
# linear and quadratic terms of their cost, the amplitude and frequency of its ripple, and their range in MW.
UNITS13 = """
    1 550 8.1 0.00028 300 0.035 0 680       1 309 8.1 0.00056 200 0.042 0 360
    1 307 8.1 0.00056 200 0.042 0 360       6 240 7.74 0.00324 150 0.063 60 180
    2 126 8.6 0.00284 100 0.084 40 120      2 126 8.6 0.00284 100 0.084 55 120
"""
UNITS40 = """
    2 94.705 6.73 0.0069 100 0.084 36 114       1 309.54 7.07 0.02028 100 0.084 60 120
    1 369.03 8.18 0.00942 150 0.063 80 190      1 148.89 5.35 0.0114 120 0.077 47 97
    1 222.33 8.05 0.01142 100 0.084 68 140      1 287.71 8.03 0.00357 200 0.042 110 300
    1 391.98 6.99 0.00492 200 0.042 135 300     1 455.76 6.6 0.00573 200 0.042 135 300
    1 722.82 12.9 0.00605 200 0.042 130 300     1 635.2 12.9 0.00515 200 0.042 94 375
    1 654.69 12.8 0.00569 200 0.042 94 375      1 913.4 12.5 0.00421 300 0.035 125 500
    1 1760.4 8.84 0.00752 300 0.035 125 500     2 1728.3 9.15 0.00708 300 0.035 125 500
    1 647.85 7.97 0.00313 300 0.035 220 500     1 649.69 7.95 0.00313 300 0.035 220 500
    1 647.83 7.97 0.00313 300 0.035 242 550     1 647.81 7.97 0.00313 300 0.035 242 550
    2 785.96 6.63 0.00298 300 0.035 254 550     2 794.53 6.66 0.00284 300 0.035 254 550
    2 801.32 7.1 0.00277 300 0.035 254 550      3 1055.1 3.33 0.52124 120 0.077 10 150
    1 148.89 5.35 0.0114 120 0.077 47 97        3 222.92 6.43 0.0016 150 0.063 60 190
    1 107.87 8.95 0.0001 200 0.042 90 200       2 116.58 8.62 0.0001 200 0.042 90 200
    3 307.45 5.88 0.0161 80 0.098 25 110        1 647.83 7.97 0.00313 300 0.035 242 550
"""


def dispatch(table, demand):
    """The hourly cost of power plants with valve points, which must together meet a demand."""
    table = np.array(table.split(), float).reshape(-1, 8)
    *polynomial, amplitude, frequency, least, most = table[:, 1:].repeat(table[:, 0].astype(int), axis=0).T

    def cost(x):
        ripple = amplitude * jnp.abs(jnp.sin(frequency * (x - least)))
        return jnp.sum(polynomial[0] + polynomial[1] * x + polynomial[2] * x**2 + ripple)

    return Case(cost, least, most, (LinearConstraint(np.ones(len(least)), demand, demand),))


# Each with its best known value, whose sources are in docs/sources.md, and its budget by values alone.
PROBLEMS = {
    "cluster13": (functools.partial(cluster, 13, 2), -44.326801, 195_000),
    "cluster38": (functools.partial(cluster, 38, 2.5), -173.928427, 342_000),
    "cluster55": (functools.partial(cluster, 55, 3), -279.248470, 330_000),
    "thomson100": (functools.partial(thomson, 100), 4448.350634, 400_000),
    "circles26": (functools.partial(circles, 26), -2.635983, 156_000),
    "wind16": (functools.partial(wind, 16, 1300), -418.924406, 160_000),
    "wind36": (functools.partial(wind, 36, 2000), -882.383304, 72_000),
    "wind64": (functools.partial(wind, 64, 3000), -1526.474802, 64_000),
    "dispatch13": (functools.partial(dispatch, UNITS13, 1800), 17963.829, 65_000),
    "dispatch40": (functools.partial(dispatch, UNITS40, 10_500), 121412.5355, 200_000),
    "planar100": (functools.partial(cluster, 100, 6, dimensions=2, depth=1), np.nan, 400_000),
}
