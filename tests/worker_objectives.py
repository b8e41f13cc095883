"""Objectives that worker processes import."""

import os
import subprocess
import time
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


def logged(x, folder):
    """The sphere, with a file for each call that finishes."""
    (folder / f"{x.tobytes().hex()} {uuid.uuid4().hex}").touch()
    return (x**2).sum()


def hangs_once(x, folder):
    """The first call of all hangs, unless it has been made before."""
    try:
        (folder / ".hung").touch(exist_ok=False)
    except FileExistsError:
        return logged(x, folder)
    time.sleep(600)


class Stubborn(Exception):
    """Pickle cannot rebuild it."""

    def __init__(self, code, place):
        super().__init__(f"code {code} at {place}")


def raises(x):
    if x[0] < -3:
        raise Stubborn(7, "the mesh")
    return (x**2).sum()


def start_programs(folder):
    """A child, one in a session of its own, an orphan, and an orphan in a session of its own."""
    note = f"echo $! >> '{folder}/.pids'"
    for own_session in (False, True):
        child = subprocess.Popen(["sleep", "600"], start_new_session=own_session, env={})
        subprocess.run(["sh", "-c", f"sleep 600 & {note}"], start_new_session=own_session, close_fds=False)
        with (folder / ".pids").open("a") as file:
            print(child.pid, file=file)


def unreliable(x, folder):
    """It raises, dies and hangs in three regions, and leaves a file that says which."""
    regions = {"raised": x[0] < -4, "died": x[0] > 4.8, "timed_out": x[1] > 4.8}
    kind = next((kind for kind, is_in in regions.items() if is_in), "finished")
    (folder / f"{kind} {uuid.uuid4().hex}").touch()
    if kind == "died":
        os.system(f"sleep 600 & echo $! >> '{folder}/.pids'")
        os._exit(9)
    if kind == "timed_out":
        start_programs(folder)
        time.sleep(600)
    if kind == "raised":
        raise Stubborn(7, "the mesh")
    return (x**2).sum()


def dies(x):
    if x[0] > 4.8:
        os._exit(9)
    return (x**2).sum()


_PREALLOCATES = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false"


def preallocated_on_import(x):
    return float(globals()["_PREALLOCATES"])  # Read by its name, it would be sent from the parent.


TIMES = np.linspace(0, 4, 12)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + np.random.default_rng(0).normal(0, 0.02, len(TIMES))


def decay(x):
    """The residuals of a small fit."""
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - DATA
