"""A run works whatever the user has set in NumPy, JAX or the process, and takes no more than its share."""

import os
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import assert_same, output_of, sphere, start_python

import jaxcc
from jaxcc.compiling import kept

pytestmark = pytest.mark.xdist_group("the user's function")
SMALL = {"lower": -5, "upper": 5, "dim": 3, "algorithm": "decc", "max_evals": 500}
long = pytest.mark.long


def test_an_objective_that_changes_the_working_directory(tmp_path, monkeypatch):
    def wandering(x):
        os.chdir(tmp_path / "elsewhere")
        return sphere(x)

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    jaxcc.minimize(wandering, checkpoint="saved", jit=False, **SMALL)
    monkeypatch.chdir(tmp_path)
    problem = jaxcc.Problem(wandering, -5, 5, 3, name="wandering")
    jaxcc.study(["decc"], [problem], out="study", runs=1, max_evals=500, jit=False, progress=False)
    assert (tmp_path / "saved").is_file() and len(list((tmp_path / "study").rglob("runs-*.json"))) == 1
    assert not list((tmp_path / "elsewhere").iterdir())


def asked_and_told(fun, **options):
    search = jaxcc.AskTell(**options)
    while not search.done:
        search.tell(fun(search.ask()))
    return search.result()


def solved(fun, **options):
    solver = jaxcc.solver(**options)
    state = solver.init(jax.random.key(0))
    for _ in range(10):
        points, state = solver.ask(state)
        state = solver.tell(state, fun(points))
    return solver.result(state)


STRICT = {"NumPy": lambda: np.errstate(all="raise"), "NaN": jax.debug_nans, "infinities": jax.debug_infs}
CALLS = [
    pytest.param(lambda: jaxcc.minimize(sphere, **SMALL), id="stepwise"),
    pytest.param(lambda: jaxcc.minimize(sphere, jit=False, **SMALL | {"lower": 0}), id="Python"),
    pytest.param(lambda: asked_and_told(sphere, **SMALL), id="AskTell"),
    pytest.param(lambda: solved(sphere, **SMALL), id="solver", marks=long),
    pytest.param(lambda: jaxcc.minimize(sphere, engine="fused", runs=2, **SMALL), id="fused", marks=long),
    pytest.param(lambda: jaxcc.minimize(sphere, batching="vmap", runs=2, **SMALL), id="vmap", marks=long),
    pytest.param(
        lambda: jaxcc.minimize(sphere, x0=np.zeros(3), spread=1, dtype="float32"),
        id="no bounds, in float32",
        marks=long,
    ),
    pytest.param(
        lambda: jaxcc.minimize(sphere, 0, 9, 3, x0=np.zeros(3), integrality=[1, 0, 0], jit=False),
        id="whole",
        marks=long,
    ),
    pytest.param(
        lambda: jaxcc.minimize(sphere, constraints=LinearConstraint([1, 1, 1], 1, 1, True), **SMALL),
        id="constraints",
        marks=long,
    ),
]


@pytest.mark.parametrize("setting", STRICT)
@pytest.mark.parametrize("call", CALLS)
def test_strict_arithmetic_changes_nothing(call, setting):
    with STRICT[setting](*[True] * (setting != "NumPy")):
        strict = call()
    assert_same(strict.x, call().x)


def test_the_objective_keeps_the_users_strictness():
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        jaxcc.minimize(lambda x: np.log(x[0]), jit=False, **SMALL)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jaxcc.minimize(lambda x: jax.numpy.log(x[0]), **SMALL)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxcc.minimize(sphere, 0, 5, 10**11, integrality=True),
        lambda: jaxcc.AskTell(lower=0, upper=5, dim=10**11, integrality=True),
        lambda: jaxcc.solver(lower=0, upper=5, dim=3, batch_size=10**11),
        lambda: jaxcc.solver("mirrored-es", lower=0, upper=5, dim=3, batch_size=10**11),
        lambda: jaxcc.minimize(sphere, 0, 5, 3, batch_size=10**11, max_evals=1e12),
        lambda: jaxcc.AskTell(lower=0, upper=5, dim=3, batch_size=10**11, max_evals=1e12),
    ],
)
def test_an_absurd_size_is_refused_before_it_is_allocated(call):
    with pytest.raises(MemoryError, match="the limit is"):
        call()


def test_a_large_dense_constraint_takes_a_few_copies():
    matrix = np.random.default_rng(0).random((600, 1500))
    tracemalloc.start()
    try:
        jaxcc.Problem(sphere, -1, 1, 1500, constraints=LinearConstraint(matrix, -np.inf, 1))
        assert tracemalloc.get_traced_memory()[1] < 5 * matrix.nbytes
    finally:
        tracemalloc.stop()


@long
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's list of memory maps")
def test_what_is_kept_stays_within_its_maps():
    """The largest programs hold no more maps than they are charged, and free them when others need room."""
    program = """
        import gc, jax, jaxcc
        from jaxcc.compiling import kept
        def maps():
            gc.collect()
            return open("/proc/self/maps").read().count("\\n")
        def call(algorithm):
            for engine in ("fused", "stepwise"):
                options = {"algorithm": algorithm, "max_evals": 3000, "engine": engine}
                jaxcc.minimize(lambda x: (x**2).sum(), -1, 1, 3, **options)
        def add(number, x):
            return x + number
        def crowd_out(numbers):
            for number in numbers:
                kept.kept_jit(add, number, maps=kept.MOST_MAPS // 4)(1.0)
        call("decc")  # It starts all that a process starts only once.
        crowd_out(range(5))
        before = maps()
        call("auto")
        print(maps() - before)
        crowd_out(range(5, 10))
        print(maps() - before)
    """
    held, left = map(int, output_of(start_python(program)).split())
    assert kept.MOST_MAPS < 65_530 / 4
    assert held < kept.LOOP_MAPS + kept.START_MAPS + 2 * kept.ROUND_MAPS
    assert left < held / 4
