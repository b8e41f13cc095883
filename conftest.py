import gc
import os
import sys
import tempfile
import time
import types
from pathlib import Path

import hypothesis
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxcc

jax.config.update("jax_enable_x64", True)
matplotlib.use("agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=50
)
hypothesis.settings.load_profile("seeded")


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


def _quick_compilation():
    """XLA's flags for programs that take longer to compile than to run. The docs' tests do without them."""
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__[:2] == (0, 10):  # XLA aborts on a flag that it does not know.
        # The older emitters compile twice as fast, and the other worker needs the second core.
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    return " ".join(flags)


def _share_one_cache(config):
    """Compiling is most of the suite's time, so its processes share a cache while they last."""
    if "JAXCC_TEST_CACHE" not in os.environ:
        temporary = tempfile.TemporaryDirectory(prefix="jaxcc-tests-")
        config.add_cleanup(temporary.cleanup)
        os.environ["JAXCC_TEST_CACHE"] = temporary.name
    folder = os.environ["JAXCC_TEST_CACHE"]
    for name in ("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR", "HYPOTHESIS_STORAGE_DIRECTORY"):
        os.environ[name] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jaxcc.enable_cache(folder)


def pytest_configure(config):
    _choose_the_device(config)
    gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
    if config.getoption("markexpr") != "gpu":
        os.environ.setdefault("XLA_FLAGS", _quick_compilation())
    _share_one_cache(config)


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
