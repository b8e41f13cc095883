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


@pytest.mark.parametrize(
    ("name", "dtype", "loop", "most_launches", "most_waits"),
    [
        ("decc-ml", "float32", "visit", 14, 0),
        ("decc-ml", "float64", "visit", 14, 0),
        ("undeclared:decc-ml", "float32", "visit", 12, 0),
        ("decc-ml-at-once", "float32", "pass", 350, 12),
        ("shade-qn", "float32", "visit", 48, 1),
        ("solver:decc-ml", "float32", "round", 40, 0),
        ("solver:mirrored-es", "float32", "round", 35, 0),
        ("solver:auto", "float32", "round", 110, 1),
        ("long-solver:auto", "float32", "round", 215, 2),
        ("long-solver:auto", "float64", "round", 230, 2),
    ],
)
def test_launches_and_host_waits_of_the_hot_loop(name, loop, most_launches, most_waits, dtype, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("XLA_FLAGS", "--xla_gpu_exclude_nondeterministic_ops")  # It must cost nothing.
    printed = subprocess.run(
        [sys.executable, ROOT / "benchmarks" / "speed" / "gpu.py", dtype, name],
        capture_output=True,
        text=True,
    )
    assert printed.returncode == 0, printed.stderr
    launches, waits = json.loads(printed.stdout)[name][loop]
    assert 10 < launches <= most_launches
    assert waits <= most_waits
