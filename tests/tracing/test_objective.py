"""Compiled code is reused only for the same function of the same data."""

import dataclasses
import functools
import gc
import random
import sys
import types
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import Jaxpr
from support import WITNESS, bowl, compilations

import jaxcc
from jaxcc.tracing.problems import objective_of

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"algorithm": "decc", "max_evals": 6000}
BOX = {"lower": -5, "upper": 5, "dim": 2}
CENTRE, TABLE = 0.0, np.zeros(2)


@dataclasses.dataclass
class Model:
    y: np.ndarray

    def loss(self, x):
        return bowl(x, self.y)


def from_global(x):
    return bowl(x, CENTRE)


def pull(total, entry):
    return total + (entry - CENTRE) ** 2, None


def changing(kind, monkeypatch):
    """An objective, its args, and a function that moves its optimum without touching either."""
    model, frame, array = Model(np.zeros(2)), pd.DataFrame({"y": [0.0, 0.0]}), np.zeros(2)
    number = types.SimpleNamespace(y=0.0)

    def move(centre):
        model.y, array[:], frame.loc[:, "y"], number.y = np.full(2, centre), centre, centre, centre
        monkeypatch.setattr(sys.modules[__name__], "CENTRE", centre)

    fun, *args = {
        "attribute": [model.loss],
        "global": [from_global],
        "global in a scan": [lambda x: jax.lax.scan(pull, 0.0, x)[0]],
        "global in a jit": [jax.jit(from_global)],
        "closure changed in place": [lambda x: bowl(x, array)],
        "dataclass in args": [lambda x, model: bowl(x, model.y), model],
        "DataFrame in args": [lambda x, frame: bowl(x, frame["y"].to_numpy()), frame],
        "number in args": [lambda x, number: bowl(x, number.y), number],
        "terms": [jaxcc.Terms(lambda x: (x - CENTRE) ** 2)],
        "finish": [
            jaxcc.Structure(
                jaxcc.Terms(jnp.square),
                jaxcc.Terms(jnp.positive),
                finish=lambda squares, total: squares - 2 * array[:1].sum() * total + jnp.sum(array**2),
            )
        ],
    }[kind]
    return fun, tuple(args), move


KINDS = ["attribute", "global", "global in a scan", "global in a jit", "closure changed in place"]
KINDS += ["dataclass in args", "DataFrame in args", "number in args"]


@pytest.mark.parametrize(
    ("kind", "engine"),
    [
        *((kind, "stepwise") for kind in [*KINDS, "terms", "finish"]),
        ("attribute", "fused"),
        ("terms", "fused"),
    ],
)
def test_a_changed_objective_gives_the_new_answer(kind, engine, monkeypatch):
    fun, args, move = changing(kind, monkeypatch)
    for centre in (1.0, 3.0):
        move(centre)
        result = jaxcc.minimize(fun, args=args, engine=engine, **BOX, **OPTIONS)
        np.testing.assert_allclose(result.x, centre, atol=1e-3)
        assert result.fun == pytest.approx(float(bowl(result.x, centre)), abs=1e-12)


def test_run_step_and_a_problem_see_the_change_too():
    model, key = Model(np.zeros(2)), jax.random.key(0)
    problem, algorithm = jaxcc.Problem(model.loss, **BOX), jaxcc.decc()
    for centre in (1.0, 3.0):
        model.y = np.full(2, centre)
        np.testing.assert_allclose(jaxcc.run(algorithm, problem, key, 6000).x, centre, atol=1e-3)
        state, _ = algorithm.step(algorithm.init(key, problem), problem)
        assert float(state.fun) == pytest.approx(float(bowl(state.x, centre))) == float(problem(state.x))


@pytest.mark.parametrize("engine", ["stepwise", "fused"])
def test_new_data_in_a_new_function_compiles_nothing_and_is_freed(engine):
    references = []
    for centre in (1.0, 3.0):
        data = np.full(2, centre)
        fun = functools.partial(bowl, centre=data)
        with compilations() as compiled:
            jaxcc.minimize(fun, engine=engine, **BOX, **OPTIONS)
        references += [weakref.ref(fun), weakref.ref(data)]
    del fun, data
    gc.collect()
    assert (compiled, [reference() for reference in references]) == ([], [None] * 4)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit, jax.checkpoint])
def test_no_copy_of_dropped_data_stays_on_the_device(wrap):
    def solve():
        data = jnp.ones((12_345, 2))
        jaxcc.minimize(wrap(lambda x: jnp.sum(jax.nn.relu(data - x))), **BOX, algorithm="decc", max_evals=50)

    solve()
    gc.collect()
    gc.collect()  # The first frees the function, and so lets go of its compiled code.
    assert [array for array in jax.live_arrays() if array.shape == (12_345, 2)] == []


def test_a_new_objective_compiles_only_itself():
    jaxcc.minimize(from_global, **BOX, **OPTIONS)
    with compilations() as compiled:
        jaxcc.minimize(lambda x: jnp.sum(jnp.cosh(x - 0.123)), **BOX, **OPTIONS)
    assert set(compiled) - {"jit(cosh)", "jit(_reduce_sum)"} == {"jit(checked)", "jit(_of_rows)"}


def from_table(x):
    return bowl(x, TABLE)


def add_entry(number, carry):
    return carry[0], carry[1] + (carry[0][number] - jnp.asarray(TABLE)[number]) ** 2


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "fun",
    [from_table, jax.jit(from_table), lambda x: jax.lax.fori_loop(0, 2, add_entry, (x, 0.0))[1]],
    ids=["plain", "jit", "fori_loop"],
)
def test_an_array_changed_in_place_is_read_again_at_any_depth(fun, x64, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "TABLE", np.zeros(2))
    with jax.enable_x64(x64):
        users_own_trace = jax.make_jaxpr(lambda x: from_table(x))(np.zeros(2))
        for centre in ([2, 3], [-2, -3], [2, 3]):
            TABLE[:] = centre
            np.testing.assert_allclose(jaxcc.minimize(fun, **BOX, **OPTIONS).x, centre, atol=1e-2)
        del users_own_trace


def test_a_32_bit_copy_is_not_read_in_64_bit_mode():
    centre = np.array([0.1, 0.2])
    with jax.enable_x64(False):
        users_own_trace = jax.make_jaxpr(lambda x: bowl(x, centre))(np.zeros(2))
    if jax.make_jaxpr(lambda: centre)().consts[0] is not users_own_trace.consts[0]:
        pytest.skip("this JAX keeps the modes apart")
    with pytest.raises(ValueError, match="32-bit copy"):
        objective_of(jaxcc.Problem(lambda x: bowl(x, centre), **BOX))


def test_a_kept_program_whose_array_has_changed_is_not_used_again():
    def program(centre):
        return objective_of(jaxcc.Problem(jax.jit(lambda x: bowl(x, centre)), **BOX)).program

    kept = program(centre := np.ones(2))
    assert kept == program(np.ones(2))
    centre *= -1
    assert kept != program(np.ones(2))


def test_old_traces_are_dropped_and_the_users_compiled_code_is_not(monkeypatch):
    def count_after(traces):
        for _ in range(traces):
            objective_of(problem, twice=False)
        gc.collect()
        return sum(type(each) is Jaxpr for each in gc.get_objects())

    monkeypatch.setattr("jaxcc.tracing.fresh._TRACES_KEPT", 10)
    helper = jax.jit(from_global)
    problem = jaxcc.Problem(lambda x: helper(x) + jax.lax.scan(pull, 0.0, x)[0] + jnp.linalg.norm(x), **BOX)
    helper(np.ones(2))
    before = count_after(10)
    assert count_after(30) - before < 10  # Each trace makes about ten.
    with compilations() as compiled:
        helper(np.ones(2))
    assert compiled == []


def test_random_draws_are_never_frozen():
    def add_draw(total, entry):
        return total + entry * rng.normal(), None

    rng = np.random.default_rng(0)
    for fun in (
        lambda x: bowl(x, rng.normal(size=2)),
        lambda x: bowl(x, 0) + rng.normal(),
        jax.jit(lambda x: bowl(x, rng.normal(size=2))),
        lambda x: bowl(x, 1 if rng.random() < 1e-9 else 0),
        lambda x: bowl(x, 1 if np.random.rand() < 1e-9 else 0),
        lambda x: bowl(x, 1 if random.random() < 1e-9 else 0),
        lambda x: jax.lax.scan(add_draw, 0.0, x)[0],
    ):
        with pytest.raises(TypeError, match="draws random numbers"):
            objective_of(jaxcc.Problem(fun, **BOX))
    with warnings.catch_warnings(action="error"):
        objective_of(jaxcc.Problem(lambda x: bowl(x, np.random.default_rng(0).normal(size=2)), **BOX))


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_matrix_products_have_full_precision_unless_the_user_chose(chosen, expected):
    matrix = np.ones((3, 2), np.float32)
    for fun in (lambda x: jnp.sum(matrix @ x), jaxcc.Terms(lambda x: jnp.sum(matrix @ x), [[0, 1]])):
        with jax.default_matmul_precision(chosen):
            objective = objective_of(jaxcc.Problem(fun, **BOX, dtype="float32"))
        assert (
            f"precision = [{expected}, {expected}]" in jax.jit(objective.of_columns).lower(matrix.T).as_text()
        )


def test_a_changed_derivative_rule_is_another_program():
    def with_slope(slope):
        fun = jax.custom_jvp(lambda x: jnp.sum(x))
        fun.defjvp(lambda primals, tangents: (jnp.sum(primals[0]), slope * jnp.sum(tangents[0])))
        return objective_of(jaxcc.Problem(fun, **BOX), gradient=True).program

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def test_the_logarithm_lowers_for_a_tpu_with_no_bitcast():
    from jaxcc.problem.numerics import log

    texts = {
        name: jax.export.export(jax.jit(log), platforms=[name])(np.ones(3)).mlir_module()
        for name in ("tpu", "cpu")
    }
    assert ("bitcast_convert" in texts["tpu"], "bitcast_convert" in texts["cpu"]) == (False, True)


def test_only_the_users_python_counts_as_a_callback():
    def library_calls(x):
        matrix = jnp.where(x > 0, jnp.outer(x, x), 0) + jnp.eye(2)
        return (
            jnp.linalg.solve(matrix, x)[0] + jax.nn.softplus(jnp.fft.fft(x).real).sum() + x.at[0].max(1.0)[0]
        )

    first, again, watched = (
        objective_of(jaxcc.Problem(fun, **BOX)).program for fun in (library_calls, library_calls, WITNESS)
    )
    assert (first == again, first.callbacks, len(watched.callbacks)) == (True, (), 1)
