"""What would go wrong only on an accelerator. The CPU traces and runs an accelerator's forms."""

import json
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worker_objectives
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import (
    ROOT,
    WITNESS,
    as_on_an_accelerator,
    assert_same,
    bowl,
    output_of,
    ridge,
    sphere,
    start_python,
)

import jaxcc
from jaxcc.cli.main import main
from jaxcc.compiling.jaxprs import equations
from jaxcc.engines import memory, sharded, starts
from jaxcc.methods.searches.descent import quadratic
from jaxcc.problem import indexing

long = pytest.mark.long
SIZES = jaxcc.uniform_sizes([3, 7])
# With overlapping terms, enough of them for a tree of totals, and terms that are taken one at a time.
CHAIN = jaxcc.Terms(lambda x: jnp.abs(x[0] - x[1]), np.arange(1100)[:, None] + [0, 1])
BLOCKS = jaxcc.Terms(lambda x: jnp.abs(x).max(), np.arange(0, 48, 8)[:, None] + np.arange(16))


@pytest.fixture(autouse=True)
def _accelerator():
    with as_on_an_accelerator():
        yield


def is_deterministic(scatter):
    """By XLA's rule. It sorts or serialises any other scatter, when it is asked for equal bits."""
    name, is_whole = scatter.primitive.name, scatter.outvars[0].aval.dtype.kind in "iu"
    is_associative = name in ("scatter-min", "scatter-max") or (name != "scatter" and is_whole)
    return scatter.params["unique_indices"] or is_associative


SCATTERING = {
    "decc-ml": lambda: (jaxcc.decc_ml(sizes=SIZES), jaxcc.Problem(CHAIN, -5, 5, 1101)),
    "blocks": lambda: (jaxcc.decc_ml(sizes=SIZES), jaxcc.Problem(BLOCKS, -5, 5, 56)),
    "at once": lambda: (jaxcc.decc(sizes=7, at_once="all"), jaxcc.Problem(BLOCKS, -5, 5, 56)),
    "decc-g": lambda: (jaxcc.decc_g(), jaxcc.Problem(ridge, -5, 5, 12)),
    "shade-qn": lambda: (jaxcc.shade_qn(), jaxcc.Problem(ridge, -5, 5, 12)),
    "default": lambda: (jaxcc.auto(), jaxcc.Problem(ridge, -5, 5, 12)),
    "constrained": lambda: (
        jaxcc.auto(),
        jaxcc.Problem(ridge, -5, 5, 6, constraints=LinearConstraint(np.ones(6), 3, 9, keep_feasible=True)),
    ),
}


@pytest.mark.parametrize("name", ["decc-ml", *(pytest.param(x, marks=long) for x in [*SCATTERING][1:])])
def test_every_scatter_is_deterministic(name):
    algorithm, problem = SCATTERING[name]()
    solve = jax.vmap(lambda key: jaxcc.run(algorithm, problem, key).fun)
    steps = equations(jax.make_jaxpr(solve)(jax.random.split(jax.random.key(0))).jaxpr)
    scatters = [each for each in steps if each.primitive.name.startswith("scatter")]
    assert scatters and all(map(is_deterministic, scatters))


@long
@pytest.mark.parametrize("name", [*SCATTERING][:-1])
def test_indices_that_are_declared_unique_are_so(name, monkeypatch):
    (algorithm, problem), repeats, put_unique = SCATTERING[name](), [], indexing._put_unique

    def watched(array, indices, rows):
        jax.debug.callback(lambda seen: repeats.append(seen.size - len(np.unique(seen))), indices)
        return put_unique(array, indices, rows)

    monkeypatch.setattr(indexing, "_put_unique", watched)
    result = jaxcc.run(algorithm, problem, jax.random.key(0), 12_000)
    assert result.fun == pytest.approx(problem(result.x))
    assert repeats and not any(repeats)


@pytest.mark.parametrize("length", [7, 300_000])
def test_writing_rows_with_padding_and_repeats(length):
    indices, wanted = np.array([5, length, 2, length, 0]), np.zeros(length)
    wanted[[5, 2, 0]] = 5, 2, 0
    assert_same(indexing.put(jnp.zeros(length), indices, 1.0 * indices), wanted)
    twice = np.tile(indices, 2)
    assert_same(indexing.put_with_repeats(jnp.zeros(length), twice, 1.0 * twice), wanted)


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxcc.decc_ml(sizes=SIZES),
        pytest.param(jaxcc.decc_g(), marks=long),
        pytest.param(jaxcc.decc(sizes=3, at_once=4), marks=long),
    ],
    ids=["decc-ml", "decc-g", "at once"],
)
def test_a_single_run_evaluates_only_what_it_counts(algorithm):
    problem = jaxcc.Problem(WITNESS.watch(sphere), -5, 5, 20)
    result = jaxcc.minimize(problem, algorithm=algorithm, max_evals=5003, batching="vmap")
    assert len(WITNESS.points) == result.nfev > 4900


def network(weights, inputs):
    return jnp.mean((jnp.tanh(inputs @ weights[:960].reshape(30, 32)) @ weights[960:]) ** 2)


def test_a_thousand_seeds_of_a_network_go_in_waves_that_fit_a_card(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda _: 60e9)
    with mock.patch.object(sharded, "compiled_for", side_effect=InterruptedError) as compile_it:
        options = {"args": np.ones((4096, 30)), "algorithm": "decc", "runs": 1000, "batching": "vmap"}
        with pytest.raises(InterruptedError):
            jaxcc.minimize(network, -1, 1, 992, **options)
    waves, hidden_layer = compile_it.call_args.args[-1], 50 * 4096 * 32 * 8
    assert waves.total * waves.runs >= 1000
    assert 15e9 < waves.runs * hidden_layer < 30e9


@long
@pytest.mark.parametrize("by_width", [False, True])
def test_waves_take_the_path_of_the_loop(by_width, monkeypatch):
    options = {"algorithm": jaxcc.decc_ml(sizes=SIZES), "runs": 19, "max_evals": 3003, "engine": "fused"}
    loop = jaxcc.minimize(ridge, -5, 5, 10, **options)
    monkeypatch.setattr(memory, "memory_limit", lambda _: 650_000)
    monkeypatch.setattr(sharded, "FEWEST_FOR_SUBSETS", 2 if by_width else 256)
    with mock.patch.object(sharded, "_wave_by_wave", wraps=sharded._wave_by_wave) as advance:
        assert_same(jaxcc.minimize(ridge, -5, 5, 10, batching="vmap", **options), loop)
    waves = advance.call_args.args[1]
    assert waves.total > 1 and waves.runs > 1 and waves.by_width == by_width


def test_an_objective_that_cannot_fit_is_refused_with_an_estimate():
    def huge(x):
        return jnp.sort(jnp.arange(1e6)[:, None] * x[0] + jnp.arange(1e6), axis=0)[7].sum()

    with pytest.raises(MemoryError, match=r"the objective makes, would need about [\d,]{5,}\.\d GB"):
        jaxcc.minimize(huge, -1, 1, 2, algorithm="decc", batching="vmap")


@long
def test_with_constraints_only_the_rounds_that_need_it_factorise(monkeypatch):
    counts = {"least_step": 0, "lstsq": 0}

    def counting(name, function):
        def note():
            counts[name] += 1

        return lambda *given: (jax.debug.callback(note), function(*given))[1]

    monkeypatch.setattr(quadratic, "least_step", counting("least_step", quadratic.least_step))
    monkeypatch.setattr(jnp.linalg, "lstsq", counting("lstsq", jnp.linalg.lstsq))
    limit = NonlinearConstraint(lambda x: x[:4] ** 2, 0, 1)
    options = {"constraints": limit, "runs": 2, "max_evals": 12_000, "batching": "vmap", "batch_size": 24}
    result, rounds = jaxcc.minimize(bowl, -5, 5, 48, args=2.0, **options), 12_000 / 24
    np.testing.assert_allclose(result.fun, 4, atol=1e-3)
    assert 0 < counts["lstsq"] < rounds / 10
    assert 0 < counts["least_step"] < rounds * 2 / 3


@long
def test_seeds_start_together_and_as_they_would_alone():
    options = {"algorithm": "decc", "runs": 5, "max_evals": 500, "engine": "fused"}
    loop = jaxcc.minimize(ridge, -5, 5, 4, **options)
    with mock.patch.object(starts.FreshStarts, "of_run", side_effect=AssertionError):
        assert_same(jaxcc.minimize(ridge, -5, 5, 4, batching="vmap", **options), loop)


@long
@pytest.mark.parametrize(("own", "seen"), [(None, 0), ("true", 1)])
def test_workers_share_the_memory_of_a_card(own, seen, monkeypatch):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setenv(name, own) if own else monkeypatch.delenv(name, raising=False)
    options = {"jit": False, "workers": 2, "algorithm": "decc", "max_evals": 50}
    assert jaxcc.minimize(worker_objectives.preallocated_on_import, 0, 1, 2, **options).fun == seen
    assert os.environ.get(name) == own


@pytest.mark.parametrize(("flags", "dtype"), [([], "float32"), (["--no-jit"], "float64")])
def test_the_command_line_asks_a_tpu_for_float32(flags, dtype, capsys):
    command = ["run", "cec2008:f1", "--dim", "4", "--algorithm", "decc", "--max-evals", "100", "--json"]
    with mock.patch("jax.default_backend", return_value="tpu"):
        assert main([*command, *flags]) == 0
    assert json.loads(capsys.readouterr().out)["dtype"] == dtype


@long
def test_plain_pytest_chooses_the_cpu_whatever_the_machine_has():
    test = ROOT / "tests" / "test_on_a_gpu.py"
    program = f"import sys, pytest; sys.exit(pytest.main(['-n0', '-k', 'noise', {str(test)!r}]))"
    assert "it needs a GPU" in output_of(start_python(program, JAX_PLATFORMS="cuda"))
