"""Sparse fits of any size, whose least sum of squares is 0. Each function returns residuals and a start.

The variables are shuffled, so that their order says nothing of the pattern.
"""

import functools

import numpy as np


def shuffled(make):
    @functools.wraps(make)
    def with_shuffle(dim):
        rng = np.random.default_rng(0)
        residuals, x0 = make(dim, rng)
        order = rng.permutation(len(x0))
        back = np.argsort(order)
        return lambda x: residuals(x[back]), x0[order]

    return with_shuffle


@shuffled
def broyden_banded(dim, rng):
    """Function 31 of Moré, Garbow and Hillstrom (1981)."""

    def residuals(x):
        terms = np.pad(x * (1 + x), (5, 1))
        return x * (2 + 5 * x**2) + 1 - sum(terms[shift : shift + dim] for shift in (0, 1, 2, 3, 4, 6))

    return residuals, -np.ones(dim)


@shuffled
def broyden_tridiagonal(dim, rng):
    """Their function 30."""

    def residuals(x):
        padded = np.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    return residuals, -np.ones(dim)


@shuffled
def rosenbrock_pairs(dim, rng):
    """Their function 21."""
    return lambda x: np.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]), np.tile([-1.2, 1], dim // 2)


@shuffled
def bratu(dim, rng):
    """A nonlinear Poisson equation on a grid, by five points."""
    shape = 25, dim // 25

    def residuals(x):
        u = np.pad(x.reshape(shape), 1)
        around = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
        return 4 * x - around.ravel() - 4 * np.exp(x) / dim

    return residuals, np.zeros(dim)


@shuffled
def decays(dim, rng):
    """Experiments with a height and a rate of their own, which share an offset and a drift."""
    times = np.linspace(0, 3, 8)

    def model(x):
        heights, rates = x[2:].reshape(2, -1, 1)
        return (heights * np.exp(-rates * times) + x[0] + x[1] * times).ravel()

    data = model(np.append([0.3, -0.1], rng.uniform(0.5, 2, dim - 2)))
    return lambda x: model(x) - data, np.append([0, 0], np.ones(dim - 2))


@shuffled
def sensors(dim, rng):
    """Positions in a plane, from the distances to near neighbours and to a few beacons."""
    true = rng.uniform(0, np.sqrt(dim / 2), (dim // 2, 2))
    neighbours = np.linalg.norm(true[:, None] - true, axis=2).argsort(axis=1)[:, 1:8]

    def distances(places):
        return np.append(np.linalg.norm(places[:, None] - places[neighbours], axis=2), places[::10])

    data = distances(true)
    return lambda x: distances(x.reshape(-1, 2)) - data, (true + rng.normal(0, 0.1, true.shape)).ravel()


@shuffled
def network(dim, rng):
    """Four residuals a variable, each of four variables that are drawn at random."""
    read, weights = rng.integers(dim, size=(4 * dim, 4)), rng.normal(size=(4 * dim, 4))

    def model(x):
        sums = (weights * x[read]).sum(axis=1)
        return sums + np.sin(sums) / 2

    data = model(rng.normal(size=dim))
    return lambda x: model(x) - data, np.zeros(dim)


@shuffled
def totals(dim, rng):
    """A chain, and two residuals that read every variable."""
    weights = rng.normal(size=dim)

    def model(x):
        return np.concatenate([x + np.roll(x, 1) ** 3 / 10, [x @ x / dim, np.tanh(weights @ x / dim)]])

    data = model(rng.uniform(-1.5, 1.5, dim))
    return lambda x: model(x) - data, np.zeros(dim)


PROBLEMS = broyden_banded, broyden_tridiagonal, rosenbrock_pairs, bratu, decays, sensors, network, totals
