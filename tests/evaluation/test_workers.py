"""Workers change nothing but the speed."""

import contextlib
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import assert_same
from worker_objectives import Design, bits, logged_draw

import jaxcc

pytestmark = pytest.mark.long
OPTIONS = {"lower": 0, "upper": 10, "dim": 2, "algorithm": "decc", "max_evals": 400, "jit": False}


@pytest.fixture(scope="module", params=["own", "processes", "threads", "dask"])
def workers(request):
    with contextlib.ExitStack() as stack:
        if request.param == "dask":
            from distributed import Client, LocalCluster

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(LocalCluster(n_workers=2, threads_per_worker=1, **local))
            yield stack.enter_context(Client(cluster))
        elif request.param == "processes":
            yield stack.enter_context(ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))).map
        else:
            yield 2 if request.param == "own" else stack.enter_context(ThreadPoolExecutor(1)).map


@pytest.mark.parametrize("x64", [False, True])
def test_the_objective_has_the_callers_precision(workers, x64):
    with jax.enable_x64(x64):
        result = jaxcc.minimize(bits, args=(jnp.ones(2),), dtype="float64", workers=workers, **OPTIONS)
    assert result.fun == (6464 if x64 else 3232)


@pytest.mark.parametrize("args", [(), (np.random.default_rng(0),), (np.random.RandomState(0),)], ids=len)
def test_no_draw_is_repeated(workers, args, tmp_path):
    result = jaxcc.minimize(logged_draw, args=(tmp_path, *args), noisy=True, workers=workers, **OPTIONS)
    assert len(list(tmp_path.iterdir())) == result.nfev * (1 if args else 2)
    assert result.stderr > 0.05


def test_a_constraint_reads_what_its_own_points_objective_stored(workers):
    def solve(design, rule, **options):
        return jaxcc.minimize(
            design.cost, constraints=NonlinearConstraint(rule, 4, np.inf), **OPTIONS, **options
        )

    design = Design()
    stored = solve(design, design.stored_area, workers=workers)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert_same(stored, solve(Design(), lambda x: x[0] * x[1], workers=workers))
    assert_same(stored, solve(design, lambda x: design.area))
    assert stored.x.prod() > 4 - 1e-6


def test_a_constraint_that_cannot_follow_the_objective_gets_a_warning():
    design = Design()
    design.area = 9
    with pytest.warns(RuntimeWarning, match="cannot be sent to the workers"):
        jaxcc.minimize(
            design.cost, constraints={"type": "ineq", "fun": lambda x: design.area - 4}, workers=2, **OPTIONS
        )
