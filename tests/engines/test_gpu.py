"""What XLA's real GPU compiler makes of 25 vmapped runs. Nothing is run, so no GPU is needed."""

import importlib.util
import json
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(
        not (importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("ptxas")),
        reason="needs the packages jax-cuda13-plugin and jax-cuda13-pjrt, and ptxas on the path",
    ),
]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("name", "loop", "most_launches", "most_waits"),
    [
        ("decc-ml", "visit", 27, 0),
        ("decc-ml-at-once", "pass", 350, 12),
        ("shade-qn", "visit", 48, 1),
        ("solver:auto", "round", 180, 1),
        ("long-solver:auto", "round", 330, 2),
    ],
)
def test_launches_and_host_waits_of_the_hot_loop(name, loop, most_launches, most_waits, dtype, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    printed = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "speed" / "gpu.py", dtype, name],
        capture_output=True,
        text=True,
    )
    assert printed.returncode == 0, printed.stderr
    launches, waits = json.loads(printed.stdout)[name][loop]
    assert 10 < launches <= most_launches
    assert waits <= most_waits
