"""Objectives that hang, raise and die, in real processes. No finished value is lost."""

import _thread
import json
import multiprocessing
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.optimize import NonlinearConstraint
from support import assert_same, sphere, start_python
from worker_objectives import dies, hangs_once, logged, raises, unreliable

import jaxcc

pytestmark = [pytest.mark.xdist_group("decc"), pytest.mark.filterwarnings("ignore:the objective's code")]
OPTIONS = {"lower": -5, "upper": 5, "dim": 2, "algorithm": "decc", "max_evals": 300, "jit": False}
posix = pytest.mark.skipif(sys.platform == "win32", reason="it uses a POSIX shell, or POSIX signals")


def calls_in(folder, kind=""):
    return [file.name.split()[0] for file in folder.glob(f"{kind}* *")]


def as_nan(objective):
    def returning_nan(x):
        try:
            return objective(x)
        except Exception:
            return np.nan

    return returning_nan


def assert_same_search(result, other):
    assert_same(
        (result.x, result.fun, result.nfev, result.history), (other.x, other.fun, other.nfev, other.history)
    )


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def once(condition, act):
    def watch():
        while not condition():
            time.sleep(0.05)
        time.sleep(0.5)
        act()

    threading.Thread(target=watch, daemon=True).start()


@pytest.mark.long
@posix
def test_points_that_raise_die_and_hang_lose_and_leave_nothing_running(tmp_path):
    options = OPTIONS | {"max_evals": 100, "seed": 1}
    with pytest.warns(RuntimeWarning, match=r"\d+ raised, \d+ died, \d+ timed out") as caught:
        result = jaxcc.minimize(
            unreliable, args=(tmp_path,), workers=2, eval_timeout=2, on_error="skip", **options
        )
    assert len(caught) == 1 and result.success and result.nfev == len(calls_in(tmp_path))
    assert result.failures._asdict() == {
        kind: len(calls_in(tmp_path, kind)) for kind in result.failures._fields
    }
    plain = jaxcc.minimize(lambda x: np.nan if x[0] < -4 or max(x) > 4.8 else sphere(x), **options)
    assert_same_search(result, plain)
    pids = list(map(int, (tmp_path / ".pids").read_text().split()))
    assert len(pids) >= 5 and not any(map(is_running, pids)) and not multiprocessing.active_children()


@pytest.mark.long
def test_a_time_out_is_an_error_unless_it_is_skipped(tmp_path):
    with pytest.raises(TimeoutError, match="eval_timeout = 1 s"):
        jaxcc.minimize(hangs_once, args=(tmp_path,), eval_timeout=1, **OPTIONS)
    assert not multiprocessing.active_children()


@pytest.mark.long
@pytest.mark.parametrize("stop", ["time limit", "Ctrl-C"])
def test_a_hung_point_keeps_neither_the_run_nor_the_values_beside_it(stop, tmp_path, clock):
    folder = tmp_path / "calls"
    folder.mkdir()
    options = {"args": (folder,), "workers": 2, "checkpoint": tmp_path / "c.npz", **OPTIONS}

    def has_the_others():
        return len(calls_in(folder)) == 49

    if stop == "Ctrl-C":
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        once(has_the_others, _thread.interrupt_main)
        with pytest.raises(KeyboardInterrupt) as caught:
            jaxcc.minimize(hangs_once, **options)
        signal.signal(signal.SIGINT, previous)
        first = caught.value.result
    else:
        once(has_the_others, lambda: setattr(clock, "now", 6))
        first = jaxcc.minimize(hangs_once, time_limit=5, **options)
        assert first.message == "The time limit is reached."
    assert (first.nfev, first.fun) == (49, sphere(first.x)) and not multiprocessing.active_children()
    assert_same(jaxcc.minimize(hangs_once, **options), jaxcc.minimize(sphere, **OPTIONS))
    assert len(calls_in(folder)) == 300 + 1  # The resume checks its best point.


@pytest.mark.long
@pytest.mark.parametrize("call", ["minimize", "study"])
def test_after_a_kill_in_the_middle_of_a_batch_only_the_rest_is_evaluated(call, tmp_path):
    program = f"""
        import pathlib, sys, jaxcc, worker_objectives
        folder = pathlib.Path(sys.argv[1])
        problem = jaxcc.Problem(worker_objectives.hangs_once, -5, 5, 2, args=(folder,), name="slow")
        options = dict(jit=False, workers=2, max_evals=300)
        if {call == "study"}:
            jaxcc.study(["decc"], [problem], runs=1, out=folder / "study", **options)
        else:
            jaxcc.minimize(problem, algorithm="decc", checkpoint=folder / "c.npz", **options)
    """

    def saved():
        return sum(len(np.load(file).get("pending.0.rows", ())) for file in tmp_path.rglob("[!.]*.npz"))

    environment = {"PYTHONPATH": str(Path(__file__).parents[1])}
    process = start_python(program, tmp_path, **environment)
    while saved() < 49:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.1)
    process.kill()
    process.communicate(timeout=120)  # The workers hold its pipes until they end.
    assert start_python(program, tmp_path, **environment).wait(300) == 0
    assert len(calls_in(tmp_path)) == 300 + 1  # The resume checks its best point.


@pytest.mark.parametrize("workers", ["none", "threads", "list", pytest.param("own", marks=pytest.mark.long)])
def test_a_point_that_raises_loses_and_its_traceback_is_kept(workers, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        ways = {"none": 1, "threads": pool.map, "list": lambda *given: list(map(*given)), "own": 2}
        options = OPTIONS | {"workers": ways[workers], "checkpoint": tmp_path / "c.npz", "on_error": "skip"}
        with pytest.warns(RuntimeWarning, match="raised"):
            first = jaxcc.minimize(raises, **options | {"max_evals": 100})
            result = jaxcc.minimize(raises, **options)
    returned = []
    plain = jaxcc.minimize(lambda x: returned.append(as_nan(raises)(x)) or returned[-1], **OPTIONS)
    assert_same((result.x, result.fun), (plain.x, plain.fun))
    assert result.failures == (np.isnan(returned).sum(), 0, 0) and first.failures.raised > 0
    assert "in raises" in result.traceback and result.traceback.endswith("code 7 at the mesh")


def test_an_error_keeps_the_values_that_a_map_returned_beside_it():
    with pytest.raises(Exception, match="code 7") as caught:
        jaxcc.minimize(raises, workers=lambda *given: list(map(*given)), **OPTIONS)
    first = jaxcc.AskTell("decc", -5, 5, 2, max_evals=300).ask()
    assert caught.value.result.nfev == (first[:, 0] >= -3).sum() < 50


def test_a_first_batch_with_no_success_shows_its_error_and_is_asked_again(tmp_path):
    options = OPTIONS | {"on_error": "skip", "checkpoint": tmp_path / "c.npz"}
    with pytest.raises(ZeroDivisionError, match="all 50 points so far have failed"):
        jaxcc.minimize(lambda x: 1 // 0, **options)
    assert_same(jaxcc.minimize(sphere, **options), jaxcc.minimize(sphere, **OPTIONS))


def test_a_time_limit_stops_between_points(clock):
    def slow(x):
        clock.now += 1
        return sphere(x)

    assert jaxcc.minimize(slow, time_limit=70.5, **OPTIONS).nfev == 71


def test_a_time_limit_does_not_wait_for_a_users_executor(clock):
    release, calls = threading.Event(), iter(range(1000))

    def first_hangs(x):
        return release.wait() if next(calls) == 0 else sphere(x)

    once(lambda: calls.__length_hint__() == 950, lambda: setattr(clock, "now", 6))
    with ThreadPoolExecutor(2) as pool:
        result = jaxcc.minimize(first_hangs, workers=pool.map, time_limit=5, **OPTIONS)
        release.set()
    assert result.nfev == 49


@pytest.mark.long
def test_a_constraint_that_raises_fails_its_point():
    limit = NonlinearConstraint(lambda x: raises(np.array([-x[1]])) * 0 + x[0], 1, np.inf)
    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="raised"):
        options = OPTIONS | {"constraints": limit, "on_error": "skip", "max_evals": 5000, "x0": np.zeros(2)}
        result = jaxcc.minimize(sphere, workers=pool.map, **options)
    assert result.feasible and result.fun == pytest.approx(1, abs=1e-2)


@pytest.mark.long
def test_other_pools_do_what_they_can(tmp_path):
    from distributed import Client, LocalCluster

    spawn, options = multiprocessing.get_context("spawn"), OPTIONS | {"on_error": "skip", "max_evals": 100}
    with ProcessPoolExecutor(1, spawn) as pool, pytest.raises(BrokenProcessPool, match="pass a number"):
        jaxcc.minimize(dies, workers=pool.map, seed=1, **options)
    local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with spawn.Pool(1) as pool, LocalCluster(**local) as cluster, Client(cluster) as client:
        with pytest.warns(RuntimeWarning, match="raised"):
            results = [jaxcc.minimize(raises, workers=each, **options) for each in (1, pool.map, client)]
        with pytest.raises(ValueError, match=r"eval_timeout .* on Dask"):
            jaxcc.minimize(logged, workers=client, eval_timeout=1, **options)
    for result in results[1:]:
        assert_same((result.x, result.failures), (results[0].x, results[0].failures))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_error": "ignore"}, "'raise', 'skip'"),
        ({"eval_timeout": 0}, "positive number of seconds"),
        ({"eval_timeout": 1, "jit": True}, "eval_timeout: leave out jit=True"),
        ({"on_error": "skip", "jit": True}, "on_error: leave out jit=True"),
        ({"on_error": "skip", "vectorized": True}, "vectorized or on_error"),
        ({"eval_timeout": 1, "workers": map}, "your own map"),
        ({"eval_timeout": 1}, "eval_timeout uses a worker process"),
        ({"workers": lambda call, points: [1.0]}, "expected 50 values"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(lambda x: sphere(x), **OPTIONS | options)


MODEL = """
import time, jaxcc
def cost(x):
    if x[0] < -4:
        raise ValueError("the mesh is tangled")
    time.sleep(600 * (x[0] > 4.8 and x[1] > 0))
    return (x**2).sum()
problem = jaxcc.Problem(cost, -5, 5, 2, name="slow")
"""


@pytest.mark.long
def test_the_flags_of_runs_and_studies(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)

    def command(line):
        line = [sys.executable, "-m", "jaxcc", *line.split(), "--seed", "1"]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)

    flags = "--workers 2 --eval-timeout 1 --on-error skip --patience 200 --tol 1e-3 --json"
    run = json.loads(command(f"run model.py:problem --algorithm decc {flags}").stdout)
    study = command(f"study --problems model.py:problem --algorithms decc --runs 1 --out s {flags}")
    (cell,) = json.loads(study.stdout)["cells"]
    assert "no gain" in run["message"][0] and run["nfev"][0] < 3000 and study.stderr.count("skipped") == 1
    assert min(run["failures"]["raised"] + run["failures"]["timed_out"]) > 0 and run["traceback"]
    assert all(cell[name] == run[name] for name in ("fun", "nfev", "failures"))
    failed = command("run model.py:problem --algorithm decc --workers 2")
    assert failed.returncode == 1 and "in cost" in failed.stderr


@pytest.mark.parametrize("seed", range(10))
def test_the_whole_first_population_decides_whether_all_points_fail(seed):
    def half(x):
        return sphere(x) if x[0] < 0 else 1 / 0

    options = {"algorithm": "decc", "max_evals": 100, "jit": False, "on_error": "skip", "batch_size": 2}
    with warnings.catch_warnings(action="ignore"):
        assert jaxcc.minimize(half, -5, 5, 2, seed=seed, **options).x[0] < 0
    with pytest.raises(ZeroDivisionError, match="all 50 points"):
        jaxcc.minimize(half, 1, 5, 2, seed=seed, **options)
