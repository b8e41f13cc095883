"""Workers change nothing but the speed."""

import contextlib
import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import assert_same, output_of, start_python
from worker_objectives import Design, bits, logged_draw

import jaxcc

pytestmark = pytest.mark.long
OPTIONS = {"lower": 0, "upper": 10, "dim": 2, "algorithm": "decc", "max_evals": 400, "jit": False}
# One worker of pytest takes all the tests of a kind, and so starts its pool once.
KINDS = [
    pytest.param(kind, marks=pytest.mark.xdist_group(kind))
    for kind in ("own", "processes", "threads", "dask")
]


@pytest.fixture(scope="module", params=KINDS)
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
    assert_same(stored, solve(design, lambda x: design.area, workers=workers))
    assert stored.x.prod() > 4 - 1e-6


def test_a_lambda_reads_the_global_that_the_objective_of_a_script_stores(tmp_path):
    (script := tmp_path / "script.py").write_text("""if True:
    import jaxcc
    def simulate(x):
        global stress
        stress = x[0] + x[1]
        return float(((x - 3) ** 2).sum())
    if __name__ == "__main__":
        import math
        stress, most = 0.0, 2
        limit = {"type": "ineq", "fun": lambda x: math.fsum([most, -stress])}
        options = {"workers": 2, "constraints": limit, "algorithm": "decc", "max_evals": 2000}
        print(jaxcc.minimize(simulate, -5, 5, 2, **options).x.sum())
    """)
    assert float(output_of(start_python(script))) == pytest.approx(2, abs=0.05)


def test_a_constraint_that_cannot_follow_the_objective_is_refused():
    design, lock = Design(), threading.Lock()
    limit = {"type": "ineq", "fun": lambda x: lock and design.area - 4}
    with pytest.raises(ValueError, match="may read what the objective stores"):
        jaxcc.minimize(design.cost, constraints=limit, workers=2, **OPTIONS)
