import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import NAMES, assert_same, bowl, compilations, output_of, sphere, start_python

import jaxcc

BOX = {"lower": -5, "upper": 5, "dim": 2}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [0, 3], "upper": [1, 2]}, "above the upper bound at index 1"),
        ({"upper": [1, np.inf]}, "infinite.*index 1"),
        ({"lower": np.nan}, "NaN"),
        ({"lower": -1e308, "upper": 1e308}, "overflows float64"),
        ({"upper": 1e39, "dtype": "float32"}, "overflows float32"),
        ({"lower": [0, 0, 0]}, "dim gives 2, lower gives 3"),
        ({"dim": None}, "pass dim"),
        ({"dim": 0}, "dim must be at least 1"),
        ({"upper": None}, "both lower and upper"),
        ({"bounds": [(0, 1), (0, 1)]}, "not both"),
        ({"lower": None, "upper": None, "bounds": [(0, 1), (0, None)]}, "infinite.*index 1"),
        ({"lower": None, "upper": None, "bounds": (0, 1)}, "pair a variable"),
        ({"x0": [0, 6]}, r"x0\[1\] = 6.0 is outside"),
        ({"x0": [np.nan, 0]}, r"x0\[0\] is NaN"),
        ({"x0": [0, 0, 0]}, "has 2 variables"),
        ({"x0": {"a": 0.0, "steps": np.array([1])}}, "'steps'.*int"),
        ({"x0": {"a": 0.0, "b": 9.0}}, r"outside.*x0\['b'\]"),
        ({"x0": {"a": 0.0, "b": 0.0}, "lower": {"a": -1}}, "match the form of x0"),
        ({"seed": -1}, "seed"),
        ({"seed": 2**70}, "seed"),
        ({"max_evals": 0}, "at least (1|50)"),
        ({"max_evals": 100.5}, "whole number"),
        ({"max_evals": np.inf}, "whole number"),
        ({"count": "some"}, "'all', 'trials'"),
        ({"dtype": "int32"}, "float32"),
        ({"target": np.nan}, "target"),
    ],
)
def test_bad_input_is_explained(name, options, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(sphere, algorithm=name, **BOX | options)
    with pytest.raises(ValueError, match=message):
        jaxcc.AskTell(name, **BOX | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "best"}, "choose from auto"),
        ({"runs": 0}, "runs"),
        ({"batching": "fast"}, "batching"),
        ({"devices": 99}, "devices must be at most"),
        ({"workers": 2, "jit": True}, "leave out jit=True"),
        ({"jit": "yes"}, "jit must be one of"),
        ({"jit": False, "workers": 2, "vectorized": True}, "not both"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(sphere, **BOX | options)


@pytest.mark.parametrize("name", NAMES)
def test_a_hopeless_size_is_refused_before_anything_is_allocated(name):
    with pytest.raises(MemoryError, match=r"need about [\d,.]+ GB of memory, and the limit is [\d,.]+ GB"):
        jaxcc.minimize(sphere, -1, 1, 10**11, algorithm=name)
    with pytest.raises(MemoryError, match="100,000,000 run"):
        jaxcc.minimize(sphere, -1, 1, 1000, algorithm=name, runs=10**8)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x, r"shape \(2,\)"),
        (lambda x: None, "None"),
        (lambda x: "1", "a str"),
        (lambda x: x[0] * 1j, "complex"),
    ],
)
def test_errors_say_what_the_objective_returned(function, message, jit):
    with pytest.raises(ValueError, match=f"returned.*{message}"):
        jaxcc.minimize(function, algorithm="decc", jit=jit, **BOX)


def assigns(x):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    "function",
    [lambda x: np.linalg.norm(x), lambda x: math.sin(x[0]), lambda x: 1 if x[0] > 0 else 2, assigns],
)
def test_a_numpy_objective_is_called_as_plain_python(function, capsys):
    options = {"algorithm": "decc", "max_evals": 200, **BOX}
    assert_same(jaxcc.minimize(function, **options), jaxcc.minimize(function, jit=False, **options))
    (line,) = capsys.readouterr().err.splitlines()
    assert "plain Python, which is slower, since JAX cannot trace the objective" in line
    with pytest.raises(TypeError, match="jit=False"):
        jaxcc.minimize(function, jit=True, **options)


@dataclasses.dataclass
class Layer:
    weights: np.ndarray
    bias: float


@pytest.mark.parametrize("jit", [True, False])
def test_parameters_come_back_in_their_form(jit):
    def cost(p):
        return (
            ((p["layer"].weights - 1) ** 2).sum()
            + (p["layer"].bias - 9) ** 2
            + ((p["more"][0] + 9) ** 2).sum()
        )

    x0 = {"layer": Layer(np.zeros((2, 2)), 0.0), "more": [np.zeros(2)]}
    box = {"lower": {"layer": -3, "more": [np.array([-1, -2])]}, "upper": {"layer": Layer(3, 4), "more": 0}}
    goal = {"max_evals": 30_000, "target": 5**2 + 8**2 + 7**2 + 0.005}
    found = jaxcc.minimize(cost, x0=x0, algorithm="decc", jit=jit, runs=2, **goal, **box).x
    assert (type(found["layer"]), type(found["more"])) == (Layer, list)
    np.testing.assert_allclose(found["layer"].weights, np.ones((2, 2, 2)), atol=0.1)
    np.testing.assert_allclose(found["layer"].bias, [4, 4], atol=0.01)
    np.testing.assert_allclose(found["more"][0], [[-1, -2]] * 2, atol=0.01)


@pytest.mark.parametrize("engine", ["stepwise", "fused"])
def test_new_data_compiles_nothing_and_a_program_is_checked_once(engine, monkeypatch):
    monkeypatch.setattr("jaxcc.tracing.direct._passed", [])
    traces, checks = [], []

    def counted(x, centre, power, label):
        (traces if isinstance(x, jax.core.Tracer) else checks).append(label)
        return sum(bowl(x, centre) for _ in range(power))

    for centre in ([1.0, 2.0], [-3.0, 0.5]):
        with compilations() as compiled:
            result = jaxcc.minimize(
                counted, args=(np.array(centre), 2, "text"), algorithm="decc", engine=engine, **BOX
            )
        np.testing.assert_allclose(result.x, centre, atol=1e-3)
    assert (compiled, len(traces), len(checks)) == ([], 4, 8)
    assert f"nfev: {result.nfev:,}" in repr(result)


def test_float32_bounds_are_rounded_inwards():
    problem = jaxcc.Problem(sphere, 0.7, 1.1, 1, dtype=jnp.float32)
    assert 0.7 <= float(problem.lower[0]) < float(problem.upper[0]) <= 1.1


def test_float64_without_x64_gives_the_line_to_add():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            jaxcc.minimize(sphere, dtype="float64", **BOX)
        with pytest.raises(ValueError, match="overflows the int32"):
            jaxcc.minimize(sphere, max_evals=3e9, **BOX)
        assert jaxcc.minimize(sphere, algorithm="decc", runs=2, **BOX).fun.dtype == np.float32


def test_import_changes_nothing_and_starts_nothing():
    program = """
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        import jaxcc
        assert before[0] == dict(os.environ)
        assert before[1].items() <= jax.config.values.items()
        assert not {"matplotlib", "scipy.stats", "optax", "click"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)  # An error once a back end has started.
        print(len(jax.devices("cpu")))
    """
    assert output_of(start_python(program)) == "3\n"
