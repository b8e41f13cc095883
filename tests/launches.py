"""What XLA's real GPU compiler makes of 25 vmapped runs. Nothing is run, so no GPU is needed."""

import importlib.util
import json
import shutil

import pytest
from support import ROOT, output_of, start_python

needs_the_gpu_compiler = pytest.mark.skipif(
    not (importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("ptxas")),
    reason="needs the packages jax-cuda13-plugin and jax-cuda13-pjrt, and ptxas on the path",
)


def launches_and_waits(name, dtype, loop):
    script = ROOT / "benchmarks" / "speed" / "gpu.py"
    equal_bits = "--xla_gpu_exclude_nondeterministic_ops"  # It must cost nothing.
    printed = output_of(start_python(script, dtype, name, JAX_PLATFORMS="cpu", XLA_FLAGS=equal_bits))
    return json.loads(printed)[name][loop]
