"""Saved work carries on only if its best point still has the values that it had."""

import contextlib
import dataclasses
import threading
import warnings

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import WITNESS, assert_same, sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("decc")
BOX = {"lower": -5, "upper": 5, "dim": 2}
OPTIONS = BOX | {"algorithm": "decc", "jit": False}


@pytest.fixture(autouse=True)
def _in_silence():
    with warnings.catch_warnings(action="error"):
        yield


@pytest.fixture
def solve(tmp_path):
    return lambda fun, evals, **more: jaxcc.minimize(
        fun, max_evals=evals, checkpoint=tmp_path / "c", **OPTIONS | more
    )


@pytest.mark.parametrize("keywords", [{}, {"vectorized": True}, {"runs": 2, "maximize": True}, {"jit": True}])
def test_a_changed_data_file_is_refused_and_the_old_point_is_a_start(keywords, solve, tmp_path):
    def misfit(x):
        return sphere(x - np.loadtxt(tmp_path / "data"))

    fun = WITNESS.watch(misfit) if keywords.get("jit") else misfit
    np.savetxt(tmp_path / "data", [1, 1])
    first, saved = solve(fun, 1000, **keywords), (tmp_path / "c").read_bytes()
    np.savetxt(tmp_path / "data", [1, 1.001])
    with pytest.raises(ValueError, match=r"problem has changed.*that point as x0") as caught:
        solve(fun, 2000, **keywords)
    assert (tmp_path / "c").read_bytes() == saved
    assert_same(caught.value.x, first.x.reshape(-1, 2)[0])


def test_other_code_and_args_with_the_same_values_resume_with_one_more_call(solve):
    calls = []
    first = solve(lambda x, lock: 7 + sphere(x), 1000, args=threading.Lock())
    assert_same(solve(lambda x, calls: calls.append(x) or sphere(x) + 7, 1000, args=(calls,)), first)
    assert_same(calls, [first.x])


def test_rounding_on_another_machine_is_no_change(solve):
    solve(lambda x: sphere(x - 1), 8000)
    assert solve(lambda x: sphere(x) - 2 * x.sum() + 2, 8050).success


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noisy", [False, True])
def test_noise_is_no_change_and_a_shift_beyond_it_is(noisy, seed, solve):
    def shifted(shift):
        return lambda x: sphere(x) + shift + rng.normal(0, 0.1)

    rng = np.random.default_rng(seed)
    solve(shifted(0), 1000, noisy=noisy)
    assert solve(shifted(0), 2000, noisy=noisy).success
    with pytest.raises(ValueError, match="problem has changed"):
        solve(shifted(5), 3000, noisy=noisy)


@pytest.mark.parametrize("limit", [0, 3], ids=["looser", "tighter"])
def test_another_constraint_is_refused(limit, solve, tmp_path):
    def at_least(limit):
        return NonlinearConstraint(lambda x: x - limit, 0, np.inf)

    solve(sphere, 1000, constraints=at_least(1))
    assert solve(sphere, 1500, constraints=at_least(1)).feasible
    with pytest.raises(ValueError, match="value 0 of the constraints was"):
        solve(sphere, 2000, constraints=at_least(limit))
    search = jaxcc.AskTell("decc", constraints=at_least(1), **BOX)
    search.tell(sphere(search.ask()[:7]), rows=range(7))
    search.save(tmp_path / "told")
    assert jaxcc.AskTell.load(tmp_path / "told", constraints=at_least(1)).result().nfev == 7
    with pytest.raises(ValueError, match="value 0 of the constraints was"):
        jaxcc.AskTell.load(tmp_path / "told", constraints=at_least(limit))


@pytest.mark.parametrize("x64", [False, True])
def test_work_that_was_saved_in_float32_carries_on_in_it(x64, solve, tmp_path):
    def study(dtype, runs):
        problem = jaxcc.Problem(np.linalg.norm, name="p", dtype=dtype, **BOX)
        return jaxcc.study(["decc"], [problem], runs=runs, max_evals=200, out=tmp_path / "s", jit=False)

    with jax.enable_x64(x64):
        solve(np.linalg.norm, 1000, dtype="float32", callback=lambda result: result.nit == 2)
        whole = jaxcc.minimize(np.linalg.norm, max_evals=1000, dtype="float32", **OPTIONS)
        assert_same(solve(np.linalg.norm, 1000, jit="auto"), whole)
        study("float32", 1)
        fun = study(None, 2).cells[0].fun
    assert len(fun) == 2 and (fun == fun.astype(np.float32)).all()


@pytest.mark.parametrize("growth", [{"runs": 3}, {"algorithms": {"other": "decc"}}, {}])
def test_a_study_does_not_grow_on_another_objective(growth, tmp_path):
    def study(fixed, **more):
        problem = jaxcc.Problem(lambda x: float(fixed + sphere(x)), name="p", **BOX)
        options = {"algorithms": ["decc"], "runs": 2, "max_evals": 200, "out": tmp_path, "jit": False}
        return jaxcc.study(problems=[problem], **options | more)

    study(0)
    manifest = (tmp_path / "study.json").read_bytes()
    with pytest.raises(ValueError, match="problem has changed"):
        study(10, **growth)
    assert (tmp_path / "study.json").read_bytes() == manifest
    assert all(len(cell.fun) == cell.planned for cell in study(0, **growth).cells)


@dataclasses.dataclass(frozen=True)
class WithAKey:
    generations: int = 2

    def init(self, context):
        return jax.random.key(0)

    def ask(self, memory, key, context):
        memory, own = jax.random.split(memory)
        return memory, context.x[:, None] + 0.1 * jax.random.normal(own, (2, 4))

    def tell(self, memory, context, points, values):
        return memory


@pytest.mark.parametrize(
    "keywords",
    [
        {"jit": False},
        *(pytest.param(x, marks=pytest.mark.long) for x in ({"engine": "fused"}, {"batching": "vmap"})),
    ],
)
def test_a_key_in_the_memory_of_a_users_search_is_saved(keywords, solve):
    options = {"algorithm": jaxcc.decc(local_search=WithAKey()), "runs": 2, "jit": True} | keywords
    solve(sphere, 1000, callback=lambda result: result.nit.min() == 2, **options)
    assert_same(solve(sphere, 1000, **options), jaxcc.minimize(sphere, max_evals=1000, **OPTIONS | options))


@pytest.mark.parametrize("fixed", [0, 10, -10])
def test_a_study_that_kept_no_point_is_checked_by_its_first_population(fixed, tmp_path):
    def study(fixed, runs):
        problem = jaxcc.Problem(lambda x: fixed + sphere(x), name="p", **BOX)
        return jaxcc.study(["decc"], [problem], runs=runs, max_evals=1000, out=tmp_path, jit=False)

    study(0, 1)
    next(tmp_path.rglob("witness.json")).unlink()
    with pytest.raises(ValueError, match="problem has changed") if fixed else contextlib.nullcontext():
        assert len(study(fixed, 2).cells[0].fun) == 2
