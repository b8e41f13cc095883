"""The best point outlives signals and dead workers, and no process is left behind."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from support import OPTIMISED, assert_same, posix, sphere, start_python
from worker_objectives import Parcel, dies_near_the_optimum, with_parcel

import jaxcc

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"lower": -5, "upper": 5, "dim": 2, "algorithm": "decc", "max_evals": 300}


@pytest.mark.parametrize("calls", [7, 120])
def test_an_interrupt_carries_every_value_so_far_and_a_resume_repeats_none(calls, tmp_path):
    seen = []

    def interrupted(x):
        seen.append(sphere(x))
        if len(seen) == calls + 1:
            raise KeyboardInterrupt
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxcc.minimize(interrupted, jit=False, checkpoint=tmp_path / "c", **OPTIONS)
    result = caught.value.result
    assert (result.nfev, result.fun, result.success) == (calls, min(seen[:-1]), False)
    assert result.fun == sphere(result.x)
    resumed = jaxcc.minimize(interrupted, jit=False, checkpoint=tmp_path / "c", **OPTIONS)
    assert len(seen) == 302 and seen[calls + 1] == result.fun  # With the one that checks the best point.
    assert_same(resumed, jaxcc.minimize(sphere, jit=False, **OPTIONS))


@posix
@pytest.mark.parametrize("options", [{"engine": "stepwise"}, {"engine": "fused"}, {"batching": "vmap"}])
def test_ctrl_c_at_any_moment_of_a_compiled_run(options):
    settings = OPTIONS | options | {"runs": 2}
    jaxcc.minimize(sphere, **settings)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(0.001, 0.02, 10):

            def arm(result, delay=delay):
                if result.nit[0] == 1:
                    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()

            with pytest.raises(KeyboardInterrupt) as caught:
                jaxcc.minimize(sphere, callback=arm, **settings | {"max_evals": 10**8})
            np.testing.assert_allclose(caught.value.result.fun, sphere(caught.value.result.x))
    finally:
        signal.signal(signal.SIGINT, previous)


def test_a_dead_worker_is_named_and_the_best_point_survives():
    with pytest.raises(BrokenProcessPool, match="a worker process died") as caught:
        jaxcc.minimize(dies_near_the_optimum, jit=False, workers=2, **OPTIONS | {"max_evals": 10**5})
    assert caught.value.result.fun == sphere(caught.value.result.x) < 1
    assert multiprocessing.active_children() == []


def solve_with_parcel(workers, folder):
    parcel = Parcel(folder)
    result = jaxcc.minimize(with_parcel, args=(parcel,), jit=False, workers=workers, **OPTIONS)
    assert_same(result, jaxcc.minimize(sphere, jit=False, **OPTIONS))
    return len(list(folder.iterdir()))


def test_arguments_go_once_to_each_worker(tmp_path):
    assert 1 <= solve_with_parcel(2, tmp_path) <= 2


def test_arguments_go_a_few_times_through_a_users_map(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert 1 <= solve_with_parcel(pool.map, tmp_path) <= 20


@pytest.mark.long
def test_dask(tmp_path):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        for name, workers in (("client", client), ("map", client.map)):
            (tmp_path / name).mkdir()
            assert (
                1 <= solve_with_parcel(workers, tmp_path / name) <= 4
            )  # The client and the scheduler each read it too.


SLOW_MODEL = """
import os, subprocess, time, jaxcc
def cost(x):
    open(f"{os.getpid()}.pid", "w").close()
    if (x**2).sum() < 1e-3:
        child = subprocess.Popen(["sleep", "600"])
        open(f"{child.pid}.pid", "w").close()
        open("stuck", "w").close()
        child.wait()
    return (x**2).sum()
problem = jaxcc.Problem(cost, -5, 5, 2)
"""


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout.strip()
    return state[:1] not in ("", "Z")


@pytest.mark.long
@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_saves_the_best_point_and_ends_the_workers(name, tmp_path):
    sent = signal.Signals[name]
    (tmp_path / "model.py").write_text(SLOW_MODEL)
    line = [sys.executable, "-m", "jaxcc", "run", "model.py:problem", "--workers", "2", "--algorithm", "decc"]
    process = subprocess.Popen(
        line,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "stuck").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    process.send_signal(sent)
    errors = process.communicate(timeout=120)[1]
    if sent != signal.SIGKILL:
        assert (process.returncode, "model-result/best.txt" in errors) == (128 + sent, True)
        saved = json.loads((tmp_path / "model-result" / "result.json").read_text())
        assert saved["fun"] == [sphere(np.loadtxt(tmp_path / "model-result" / "best.txt"))]
    pids = [file.stem for file in tmp_path.glob("*.pid")]
    assert len(pids) >= 2
    assert [pid for pid in pids if is_running(pid)] == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "sent"),
    [
        ("run cec2008:f4 --dim 100 --engine fused", signal.SIGTERM),
        ("run cec2008:f4 --dim 100 --batching vmap --runs 2", signal.SIGINT),
        ("study --suite cec2008 --functions 4 --dims 100 --runs 2 --engine fused --out s", signal.SIGTERM),
    ],
)
def test_a_signal_does_not_wait_for_the_compiler(command, sent, tmp_path):
    """The program signals itself as the fused loop starts to compile, and says if that ever finishes."""
    program = """
        import os, signal, sys, threading, jax
        from jaxcc.cli.main import main
        def on_event(event, seconds, fun_name="", **_):
            if "advance" in fun_name and event.endswith("jaxpr_to_mlir_module_duration"):
                threading.Timer(1, os.kill, (os.getpid(), sent)).start()
            if "advance" in fun_name and event.endswith("backend_compile_duration") and not sys.exception():
                print("compiled", file=sys.stderr, flush=True)
        jax.monitoring.register_event_duration_secs_listener(on_event)
        jax.config.update("jax_enable_compilation_cache", False)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.chdir(sys.argv.pop())
        sent = int(sys.argv.pop())
        sys.exit(main())
    """
    process = start_python(
        program, *command.split(), int(sent), tmp_path, XLA_FLAGS=OPTIMISED
    )  # It must take its time.
    errors = process.communicate(timeout=600)[1]
    assert (process.returncode, "compiled" in errors) == (128 + sent, False), errors
