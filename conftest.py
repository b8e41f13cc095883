import gc
import os
import sys
import tempfile
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxcc

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")


def pytest_addoption(parser):
    parser.addoption("--rehearse", action="store_true", help="Run the tests marked gpu on the CPU.")


def _choose_the_device(config):
    """For this process and those that it starts. No back end has started yet."""
    if config.getoption("markexpr") == "gpu" and not config.getoption("rehearse"):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Several processes share the card.
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_exclude_nondeterministic_ops"
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")


def pytest_configure(config):
    _choose_the_device(config)
    gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
    if config.getoption("markexpr") == "not long":  # Their programs take longer to optimise than to run.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    # Compiling is most of the suite's time, so its processes share one cache, which lasts one session.
    if "JAXCC_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxcc-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCC_TEST_CACHE"] = folder.name
    os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["JAXCC_TEST_CACHE"]
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jaxcc.enable_cache(os.environ["JAXCC_TEST_CACHE"])


@pytest.fixture(autouse=True)
def _doctest_setting(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(jax=jax, jaxcc=jaxcc, jnp=jnp, np=np)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(scope="session")
def cec2013_dir():
    folder = Path(
        os.environ.get("JAXCC_CEC2013_DIR") or Path(__file__).parents[1] / "shared" / "data" / "cec2013"
    )
    if not folder.is_dir():
        pytest.skip("the official CEC 2013 files are not part of the project; set JAXCC_CEC2013_DIR")
    return folder


@pytest.fixture
def clock(monkeypatch):
    """A clock for jaxcc that moves only when a test adds to its `now`."""
    fake = types.SimpleNamespace(now=0.0, sleep=time.sleep)
    fake.monotonic = lambda: fake.now
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxcc.") and getattr(module, "time", None) is time:
            monkeypatch.setattr(module, "time", fake)
    return fake
