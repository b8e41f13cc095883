"""Objectives that worker processes import."""

import os
import uuid

import jax.numpy as jnp
import numpy as np


class Parcel:
    """Two megabytes that leave a file in a folder each time they are unpickled."""

    def __init__(self, folder):
        self.folder, self.data = folder, bytes(2_000_000)

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / uuid.uuid4().hex).touch()


def with_parcel(x, parcel):
    return (x**2).sum()


def dies_near_the_optimum(x):
    if (x**2).sum() < 1e-4:
        os._exit(9)
    return (x**2).sum()


class Design:
    """A simulation whose constraint reads what its objective stored."""

    def cost(self, x):
        self.area = x[0] * x[1]
        return x.sum()

    def stored_area(self, x):
        return self.area


GENERATOR = np.random.default_rng(0)


def logged_draw(x, folder, generator=None):
    """A draw from the generator that is given, or from this module's and NumPy's own."""
    draws = [GENERATOR.normal(), np.random.normal()] if generator is None else [generator.normal()]
    for kind, draw in enumerate(draws):
        (folder / f"{kind} {draw!r}").touch()
    return draws[0]


def bits(x, array):
    """How many JAX computes with, plus a hundred times those of the array."""
    return 8.0 * (jnp.sin(x[0]).dtype.itemsize + 100 * array.dtype.itemsize)


def sphere_and_sum(x):
    return (x**2).sum(axis=-1), np.stack([x.sum(axis=-1), x[..., 0]], axis=-1)
