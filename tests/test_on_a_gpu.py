"""`pytest -m gpu`: jaxcc on a real GPU. With `--rehearse`, the CPU runs the accelerator's forms instead."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import ROOT, as_on_an_accelerator, assert_same, bowl, output_of, start_python

import jaxcc
from jaxcc.compiling.kept import forget_all

pytestmark = pytest.mark.gpu
RUNS = 25


@pytest.fixture
def on_gpu(request):
    """`minimize` as it comes on a machine with a GPU."""

    def rehearsed(*arguments, **options):
        with as_on_an_accelerator():
            return jaxcc.minimize(*arguments, batching="vmap", **options)

    if request.config.getoption("rehearse"):
        return rehearsed
    if jax.default_backend() != "gpu":
        pytest.skip("it needs a GPU: run `pytest -m gpu` on a machine that has one")
    return jaxcc.minimize


def on_cpu(*arguments, **options):
    return jaxcc.minimize(*arguments, devices=jax.devices("cpu")[:1], **options)


def rastrigin(x, shift, xp=jnp):
    return ((x - shift) ** 2 + 20 * xp.sin(np.pi * (x - shift)) ** 2).sum(axis=-1)


@pytest.mark.usefixtures("on_gpu")
def test_the_snippets_of_the_readme():
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    printed = list(map(float, output_of(start_python("\n".join(snippets), PYTHONPATH=str(ROOT))).split()))
    assert printed and max(printed) < 0.1


@pytest.mark.parametrize("name", ["decc-ml", "decc", "decc-nw", "decc-g", "mlcc"])
def test_the_papers_algorithms_agree_with_the_cpu(name, on_gpu):
    """Rounding soon takes a run onto another path. So runs are compared early on, and only in bulk later."""
    problem = jaxcc.suites.cec2008(4, dim=100)
    options = {"algorithm": name, "runs": RUNS, "max_evals": 30_000, "count": "trials"}
    here, there = on_gpu(problem, **options), on_cpu(problem, **options)
    np.testing.assert_allclose(here.fun, rastrigin(here.x, np.asarray(problem.x_opt), np), 1e-9)
    early, cpu_early = (each.history.best[each.history.evals <= 1000] for each in (here, there))
    assert np.isfinite(early).any() and np.isclose(early, cpu_early, 1e-6).mean() > 0.9
    assert stats.mannwhitneyu(here.fun, there.fun).pvalue > 1e-3


def test_a_single_run_evaluates_what_it_counts(on_gpu):
    seen = []

    def counted(x):
        jax.debug.callback(lambda _: seen.append(1), x[0])
        return bowl(x, 1)

    assert on_gpu(counted, -5, 5, 20, algorithm="decc-g", max_evals=3000).nfev == len(seen)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_default_with_constraints(dtype, on_gpu):
    limits = [LinearConstraint(np.arange(8) >= 4, 4, 4), NonlinearConstraint(lambda x: x[:4] ** 2, 0, 1)]
    result = on_gpu(bowl, -5, 5, 8, args=2.0, constraints=limits, runs=4, max_evals=8000, dtype=dtype)
    assert result.feasible.all()
    np.testing.assert_allclose(result.x, 1, atol=0.02)


def test_the_default_with_noise(on_gpu):
    def noisy(x, key):
        return bowl(x, 2) + 0.1 * jax.random.normal(key)

    result = on_gpu(noisy, -5, 5, 8, noisy=True, runs=4, max_evals=20_000)
    true = ((result.x - 2) ** 2).sum(axis=1)
    assert (true < 0.05).all() and (abs(result.fun - true) < 5 * result.stderr).all()


@pytest.mark.parametrize("name", ["decc-ml", "auto"])
def test_the_same_bits_twice_and_after_a_resume(name, on_gpu, tmp_path):
    def solve(**more):
        return on_gpu(rastrigin, -5, 5, 30, args=0.3, algorithm=name, runs=4, max_evals=10_000, **more)

    whole = solve()
    forget_all()
    assert_same(solve(), whole)
    assert solve(checkpoint=tmp_path / "c", callback=lambda now: now.nit.min() > 1).nfev.max() < 9000
    assert_same(solve(checkpoint=tmp_path / "c"), whole)


def test_runs_that_go_in_waves(on_gpu, monkeypatch):
    rows = np.random.default_rng(0).normal(size=(4096, 10))

    def misfit(x):
        return jnp.abs(rows @ (x - 1)).mean()

    monkeypatch.setattr("jaxcc.engines.memory.memory_limit", lambda _: 20e6)
    result = on_gpu(misfit, -5, 5, 10, algorithm="decc", runs=10, max_evals=20_000)
    assert len(set(result.fun)) == 10 and result.fun.max() < 0.1
