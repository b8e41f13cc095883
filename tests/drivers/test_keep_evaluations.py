"""The record of a run is what an outside counter saw."""

import copy
import pickle
import shutil

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint
from support import WITNESS, assert_same, long_case, sphere

import jaxcc

BOX = {"lower": -5, "upper": 5, "dim": 3, "algorithm": "decc", "max_evals": 300}
KEPT = BOX | {"keep_evaluations": True}


class Counter:
    """It spoils each point after use, as an objective may."""

    def __init__(self, function=sphere, stops_at=None):
        self.function, self.stops_at, self.points, self.values = function, stops_at, [], []

    def __call__(self, x):
        if len(self.points) == self.stops_at:
            raise KeyboardInterrupt
        self.points.append(x.copy())
        self.values.append(np.nan)
        self.values[-1] = self.function(x)
        x[:] = 99
        return self.values[-1]


def failing(x):
    if x[0] < -3:
        raise RuntimeError("diverged")
    return sphere(x)


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        (sphere, {}),
        (sphere, {"maximize": True}),
        (sphere, {"count": "trials"}),
        (failing, {"on_error": "skip"}),
        (sphere, {"lower": 1, "upper": 9, "integrality": True, "log_scale": [True, False, False]}),
        long_case(sphere, {"dtype": "float32"}),
        long_case(sphere, {"noisy": True}),
        long_case(sphere, {"algorithm": "auto", "jac": lambda x: 2 * x}),
        long_case(sphere, {"algorithm": "mirrored-es"}),
    ],
)
@pytest.mark.filterwarnings("ignore:points failed")
def test_the_record_is_what_the_objective_saw_and_changes_nothing(function, keywords):
    counter = Counter(function)
    result = jaxcc.minimize(counter, jit=False, **KEPT | keywords)
    assert len(result.evaluations) == result.nfev
    assert_array_equal(result.evaluations.x, counter.points)
    assert_array_equal(result.evaluations.fun, counter.values)
    assert result.evaluations.constraints is None and result.evaluations.given is None
    plain = Counter(function)
    assert jaxcc.minimize(plain, jit=False, **BOX | keywords).evaluations is None
    assert_array_equal(plain.points, counter.points)


def test_constraints_and_a_pytree_keep_their_form():
    ring = NonlinearConstraint(lambda p: p["w"] ** 2, 1, np.inf)
    x0 = {"w": np.ones(2), "b": 2.0}
    kept = jaxcc.minimize(
        lambda p: sphere(p["w"]) + p["b"], x0=x0, constraints=ring, jit=False, **KEPT
    ).evaluations
    assert list(kept.x) == ["w", "b"]
    assert_array_equal(kept.fun, sphere(kept.x["w"]) + kept.x["b"])
    assert_array_equal(kept.constraints, kept.x["w"] ** 2)


def test_compiled_runs_have_an_axis_and_nan_past_their_ends():
    result = jaxcc.minimize(sphere, runs=3, batching="vmap", target=0.3, **KEPT | {"max_evals": 3000})
    kept = result.evaluations
    assert len(set(result.nfev)) > 1
    assert_array_equal(~np.isnan(kept.fun), np.arange(result.nfev.max()) < result.nfev[:, None])
    assert_allclose(kept.fun, sphere(kept.x))
    assert_array_equal(np.nanmin(kept.fun, axis=1), result.fun)


def test_declared_structure_and_a_vectorized_objective_give_whole_points():
    terms = jaxcc.minimize(jaxcc.Terms(jnp.square), **KEPT)
    assert_allclose(terms.evaluations.fun, sphere(terms.evaluations.x))
    assert len(terms.evaluations) == terms.nfev
    batched = jaxcc.minimize(WITNESS.watch(sphere)._on_host, vectorized=True, **KEPT)
    assert_array_equal(batched.evaluations.x, WITNESS.points)


def test_an_interrupt_carries_the_record_and_a_resume_completes_it(tmp_path):
    whole, path = jaxcc.minimize(sphere, jit=False, **KEPT), tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxcc.minimize(Counter(stops_at=123), jit=False, checkpoint=path, **KEPT)
    assert_array_equal(caught.value.result.evaluations.x, whole.evaluations.x[:123])
    # Even a call that forgets the keyword does not lose it.
    assert_same(jaxcc.minimize(sphere, jit=False, checkpoint=path, **BOX), whole)


def test_what_a_kill_would_leave_holds_the_record(tmp_path, clock):
    def slow(x):
        clock.now += 2
        if clock.now == 150:
            shutil.copy(tmp_path / "run.npz", tmp_path / "left.npz")
        return sphere(x)

    keywords = KEPT | {"jit": False, "max_evals": 100}
    whole, counter = jaxcc.minimize(slow, checkpoint=tmp_path / "run.npz", **keywords), Counter()
    assert_same(jaxcc.minimize(counter, checkpoint=tmp_path / "left.npz", **keywords), whole)
    assert len(counter.points) == 1 + 26  # The check of the best point, and those from the 75th.


def test_a_checkpoint_with_no_record_is_refused(tmp_path):
    jaxcc.minimize(sphere, jit=False, checkpoint=tmp_path / "run.npz", **BOX)
    with pytest.raises(ValueError, match="made without keep_evaluations"):
        jaxcc.minimize(sphere, jit=False, checkpoint=tmp_path / "run.npz", **KEPT)


def test_ask_and_tell_in_any_order_through_a_file_and_a_copy(tmp_path):
    search = jaxcc.AskTell(**KEPT)
    points = search.ask()
    search.tell(sphere(points[[7, 3]]), rows=[7, 3])
    early, twin = search.result(), copy.copy(search)
    search.tell(sphere(points[0]), rows=0)
    assert_array_equal(early.evaluations.x, points[[3, 7]])
    assert_array_equal(twin.result().evaluations.x, points[[3, 7]])

    search.save(tmp_path / "search.npz")
    search = pickle.loads(pickle.dumps(jaxcc.AskTell.load(tmp_path / "search.npz")))
    search.tell(sphere(points[search.owed]))
    while not search.done:
        search.tell(sphere(search.ask()))
    assert_same(search.result().evaluations, jaxcc.minimize(sphere, jit=False, **KEPT).evaluations)


def test_a_callback_gets_views_and_the_record_seldom_moves():
    seen = []
    many = KEPT | {"max_evals": 20_000}
    jaxcc.minimize(sphere, vectorized=True, callback=lambda result: seen.append(result.evaluations.x), **many)
    assert len(seen) > 50 and len({each.ctypes.data for each in seen}) < 10
    assert not seen[0].flags.writeable


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"max_evals": 1e14}, MemoryError, "lower max_evals"),
        ({"engine": "fused"}, ValueError, "keeps no points"),
        ({"refine": optax.adam(0.1)}, ValueError, "or refine"),
    ],
)
def test_what_cannot_be_kept_is_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        jaxcc.minimize(sphere, **KEPT | keywords)


@pytest.mark.long
def test_workers_give_the_same_record():
    alone = jaxcc.minimize(np.linalg.norm, jit=False, **KEPT)
    assert_same(jaxcc.minimize(np.linalg.norm, workers=2, **KEPT).evaluations, alone.evaluations)
