"""What several test files share."""

import contextlib
import os
import platform
import subprocess
import sys
import textwrap
import threading
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcc.compiling.kept import forget_all
from jaxcc.methods.algorithm import bind
from jaxcc.methods.recipes import RECIPES
from jaxcc.parts.shape import Shape

posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals, limits or permissions")
ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
NAMES = [name for name in RECIPES if name != "auto"]
# For a process that does much arithmetic. At this level, LLVM can abort on code for AVX-512.
OPTIMISED = "--xla_backend_optimization_level=1"
if platform.machine() == "x86_64":
    OPTIMISED += " --xla_cpu_max_isa=AVX2"


def long_case(*values, **keywords):
    """A case of a parametrised test that plain pytest leaves out."""
    return pytest.param(*values, marks=pytest.mark.long, **keywords)


class Witness:
    """An outside counter: a JAX objective that hands each batch to a NumPy function of rows, and keeps it."""

    def watch(self, function):
        self.function, self.batches, self.returned = function, [], []
        return self

    def _on_host(self, points):
        self.batches.append(np.array(points))
        self.returned.append(np.asarray(self.function(self.batches[-1]), points.dtype))
        return self.returned[-1]

    def __call__(self, x):
        return jax.pure_callback(
            self._on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    @property
    def points(self):
        return np.concatenate(self.batches)

    @property
    def values(self):
        return np.concatenate(self.returned)


WITNESS = Witness()


def plan_of(algorithm, dim=3, **shape):
    return bind(algorithm, Shape(dim, algorithm.members, **shape))


def sphere(x):
    return (x**2).sum(axis=-1)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def ridge(x):
    """Exact in any order of evaluation, so that every way of running must take the same path."""
    return jnp.max(jnp.abs(x - 0.3))


def lennard_jones(atoms):
    first, second = np.triu_indices(len(atoms), 1)
    sixth = sphere(atoms[first] - atoms[second]) ** -3
    return 4 * jnp.sum(sixth**2 - sixth)


def rotated_blocks(count, size):
    rng = np.random.default_rng(0)
    groups = rng.permutation(count * size).reshape(count, size)
    matrix = np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 1e3, size)
    return groups, lambda x: jnp.sum(((x - 1.5)[groups] @ matrix) ** 2)


_LISTENERS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, fun_name=None, **_: [
        names.append(fun_name) for names in _LISTENERS if event.endswith("backend_compile_duration")
    ]
)


@contextlib.contextmanager
def compilations():
    """The names of the functions that any thread compiles, or loads from the cache."""
    for thread in threading.enumerate():
        if "compile_ahead" in thread.name:
            thread.join()
    _LISTENERS.append([])
    try:
        yield _LISTENERS[-1]
    finally:
        _LISTENERS.pop()


@contextlib.contextmanager
def as_on_an_accelerator():
    """The programs that a GPU would get, run on the CPU."""
    forget_all()
    try:
        # The store would mix them up with the CPU's own.
        with (
            mock.patch("jax.default_backend", return_value="gpu"),
            mock.patch.dict(os.environ, JAXCC_CACHE="0"),
        ):
            yield
    finally:
        forget_all()


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second)


def start_python(program, *arguments, **environment):
    source = [program] if isinstance(program, Path) else ["-c", textwrap.dedent(program)]
    command = [sys.executable, *map(str, [*source, *arguments])]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def output_of(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
