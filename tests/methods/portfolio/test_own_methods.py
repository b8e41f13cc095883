"""A researcher's own method in the portfolio, and a grouping that evaluates points."""

import dataclasses
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import ROOT, WITNESS, assert_same, sphere

import jaxcc

DG2 = runpy.run_path(str(ROOT / "examples" / "differential_grouping.py"))["DG2"]
BOX = {"lower": -5, "upper": 5, "dim": 6, "max_evals": 3000}


@dataclasses.dataclass(frozen=True)
class Rounding:
    """Tries the nearest whole numbers, which no built-in method would."""

    generations: int = 2
    gain: float | None = None

    def init(self, context):
        return 0

    def ask(self, memory, key, context):
        return memory + 1, jnp.round(context.x[:, None] + jax.random.normal(key, (len(context.x), 7)) / 4)

    def tell(self, memory, context, points, values):
        return memory

    def expected_gain(self, memory, context):
        return self.gain


def needle(x):
    return sphere(x - 1.3) - 10 * (x == 1).all(axis=-1)


MINE = jaxcc.portfolio(methods={"mine": Rounding()})


def test_it_takes_turns_and_its_points_are_counted():
    result = jaxcc.minimize(WITNESS.watch(needle), algorithm=MINE, **BOX)
    assert result.fun < -9 and result.nfev == len(WITNESS.points)
    assert result.diagnostics["mine_evals"] == 7 * sum(len(batch) == 7 for batch in WITNESS.batches) > 0
    assert result.diagnostics["strategy_evals"] > 0


def test_ask_tell_and_checkpoints_follow_minimize(tmp_path):
    whole, search = jaxcc.minimize(needle, algorithm=MINE, jit=False, **BOX), jaxcc.AskTell(MINE, **BOX)
    while not search.done:
        search.tell(needle(search.ask()))
        search.save(tmp_path / "c")
        search = jaxcc.AskTell.load(tmp_path / "c", algorithm=MINE) if search.result().nit == 9 else search
    assert_same(search.result(), whole)
    with pytest.raises(ValueError, match="generations 2, not 3"):
        jaxcc.AskTell.load(tmp_path / "c", algorithm=jaxcc.portfolio(methods={"mine": Rounding(3)}))


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {"runs": 2, "batching": "vmap"},
        {"engine": "fused", "dtype": "float32"},
        {"batch_size": 4},
        {"constraints": NonlinearConstraint(jnp.sum, -np.inf, 7)},
        {"noisy": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_works_with_the_other_features(options):
    def objective(x, key=None):
        return needle(x) + (0 if key is None else 0.01 * jax.random.normal(key))

    result = jaxcc.minimize(objective, algorithm=jaxcc.auto(methods={"mine": Rounding()}), **BOX, **options)
    assert np.all(result.fun < -9) and np.all(result.diagnostics["mine_evals"] > 0)


@pytest.mark.long
def test_it_works_in_a_solver_and_a_study(tmp_path):
    solver = jaxcc.solver(MINE, **BOX)

    def one_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, needle(points)), None

    keys = jax.random.split(jax.random.key(0), 2)
    states = jax.vmap(lambda key: jax.lax.scan(one_round, solver.init(key), length=200)[0])(keys)
    assert (solver.result(states).fun < -9).all()
    problem = jaxcc.Problem(needle, -5, 5, 6, name="needle")
    (cell,) = jaxcc.study([MINE], [problem], runs=2, max_evals=3000, out=tmp_path).cells
    assert (cell.fun < -9).all() and (cell.diagnostics["mine_evals"] > 0).all()


@pytest.mark.long
def test_an_expected_gain_earns_turns():
    def evals(gain):
        algorithm = jaxcc.portfolio(methods={"mine": Rounding(gain=gain)})
        return jaxcc.minimize(lambda x: sphere(x - 1.3), algorithm=algorithm, **BOX).diagnostics["mine_evals"]

    assert evals(1e9) > 2 * evals(None)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([Rounding()], "must be a dict"),
        ({"strategy": Rounding()}, "cannot name a method"),
        ({"mine": Rounding}, "call it to get one"),
        ({"mine": Rounding(0)}, "generations"),
    ],
)
def test_bad_methods_are_refused(methods, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcc.portfolio(methods=methods)


def test_auto_refuses_the_parts_of_other_recipes():
    with pytest.raises(TypeError, match=r"has no local_search.*shade_qn"):
        jaxcc.auto(local_search=Rounding())


@pytest.mark.parametrize("engine", ["stepwise", pytest.param("fused", marks=pytest.mark.long)])
def test_dg2_recovers_the_groups_and_its_evaluations_count(engine):
    blocks, tests = np.random.default_rng(0).permutation(12).reshape(3, 4), 12 * 13 // 2 + 1
    witness = WITNESS.watch(lambda x: sphere(np.diff(x[:, blocks]) ** 2 - 1).sum(axis=1))
    algorithm = jaxcc.cooperative(grouping=DG2(), sizes=4, generations=1)
    result = jaxcc.minimize(witness, -4, 5, 12, algorithm=algorithm, max_evals=1000, engine=engine)
    points = WITNESS.points
    assert result.nfev == len(points) and np.isin(points, (-4, 0.5)).all(axis=1).sum() == tests
    moved = {tuple(np.flatnonzero(np.ptp(batch, axis=0))) for batch in WITNESS.batches if len(batch) == 50}
    assert {group for group in moved if len(group) < 11} == set(map(tuple, np.sort(blocks)))
