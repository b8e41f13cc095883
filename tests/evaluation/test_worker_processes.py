"""Workers get the objective as it stood at the call, and nothing of theirs outlives a run."""

import os
import signal
import subprocess
import sys
import textwrap
import time

import psutil
import pytest
from support import output_of, posix, start_python

pytestmark = pytest.mark.long
HEAD = """
import concurrent.futures, multiprocessing, os, re, signal, subprocess, sys, threading
import numpy as np, jaxcc
def solve(fun, **options):
    options = {"algorithm": "decc", "max_evals": 1500, "jit": False, "progress": False} | options
    return jaxcc.minimize(fun, -5, 5, 2, **options)
"""


def script(folder, body):
    (folder / "script.py").write_text(HEAD + textwrap.dedent(body))
    return folder / "script.py"


@pytest.mark.parametrize("how", ["workers=2", "eval_timeout=60", "workers=pool.map"])
def test_what_the_script_sets_under_its_main_guard(how, tmp_path):
    (tmp_path / "settings.py").write_text("shift = 0\ndef shifted(x): return x - shift")
    body = f"""
        import settings
        SETTINGS, scale, LOCK = {{"centre": 0}}, 1, threading.Lock()
        class Model:
            offset = 0
            def __call__(self, x):
                with LOCK:
                    gaps = settings.shifted(x) - SETTINGS["centre"]
                return scale * (gaps**2).sum() + self.offset + late
        if __name__ == "__main__":
            SETTINGS["centre"], scale, settings.shift, Model.offset, late = 2, 3, 1, 10, 100
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                result = solve(Model(), {how})
            assert np.isclose(result.fun, Model()(result.x)) and np.allclose(result.x, 3, atol=0.2), result
    """
    output_of(start_python(script(tmp_path, body)))


def test_a_global_that_cannot_be_sent_is_named(tmp_path):
    body = """
        loss = abs
        def fun(x):
            return loss(x[0])
        if __name__ == "__main__":
            loss = lambda x: (x - 2) ** 2
            try:
                solve(fun, workers=2, on_error="skip")
            except ValueError as error:
                print(error)
    """
    assert "the objective reads loss" in output_of(start_python(script(tmp_path, body)))


def survivors(file):
    """Those of the processes in a file that still run after a few seconds."""
    pids = {int(pid) for pid in file.read_text().split()}
    for _ in range(200):
        left = [each for each in psutil.process_iter(["status"]) if each.pid in pids]
        if not (left := [each for each in left if each.info["status"] != psutil.STATUS_ZOMBIE]):
            break
        time.sleep(0.05)
    for each in left:
        each.kill()
    return left


def test_an_objective_that_keeps_a_pool_of_its_own(tmp_path):
    body = """
        pools = []
        def fun(x):
            if not pools:
                pools.append(concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
                print(os.getpid(), pools[0].submit(os.getpid).result(), file=open(sys.argv[1], "a"))
            return pools[0].submit(sum, x).result()
        if __name__ == "__main__":
            solve(fun, eval_timeout=60, max_evals=100)
    """
    output_of(start_python(script(tmp_path, body), tmp_path / "pids"))
    assert not survivors(tmp_path / "pids")


@posix
def test_a_simulator_that_reads_the_terminal(tmp_path):
    body = """
        def fun(x):
            subprocess.run("stty -echo; stty -echo </dev/tty; cat", shell=True, stderr=subprocess.DEVNULL)
            return x[0]
        if __name__ == "__main__":
            os.close(os.open(sys.argv[1], os.O_RDWR))  # It becomes the terminal of this session.
            solve(fun, eval_timeout=20, max_evals=50)
    """
    ours, theirs = os.openpty()
    try:
        command = [sys.executable, script(tmp_path, body), os.ttyname(theirs)]
        subprocess.run(command, stdin=theirs, start_new_session=True, check=True, timeout=300)
    finally:
        os.close(ours), os.close(theirs)


@posix
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_a_worker_that_holds_the_gil_ends_with_its_parent(ending, tmp_path):
    body = """
        def fun(x):
            print(os.getpid(), file=open(sys.argv[1], "a"))
            print("busy", flush=True)
            re.match("(a*)*b", "a" * 100)
        if __name__ == "__main__":
            signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
            solve(fun, eval_timeout=600)
    """
    (tmp_path / "temporary").mkdir()
    with start_python(script(tmp_path, body), tmp_path / "pids", TMPDIR=tmp_path / "temporary") as parent:
        assert parent.stdout.readline() == "busy\n"
        parent.send_signal(getattr(signal, ending))
        parent.wait(60)
    assert not survivors(tmp_path / "pids") and not list((tmp_path / "temporary").iterdir())
