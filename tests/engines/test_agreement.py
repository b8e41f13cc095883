"""Every engine and driver runs the one definition of each algorithm.

Each pair of a part and a way of running costs a compilation. So the matrix gives each way all the parts, in
as few algorithms as hold them, and spreads the options over those.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import WITNESS, as_on_an_accelerator, assert_same, sphere

import jaxcc


class Jitter:
    """A user's optimiser, written with no thought of groups at once."""

    def init(self, population):
        return 0.5

    def ask(self, step, key, group):
        return step * 0.99, group.population + step * jax.random.normal(key, group.population.shape)

    def tell(self, step, group, trials, values):
        population = jnp.where(values <= group.values, trials, group.population)
        return step, group._replace(population=population, values=jnp.minimum(values, group.values))


@dataclasses.dataclass(frozen=True)
class Case:
    algorithm: object
    dim: int = 5
    options: dict = dataclasses.field(default_factory=dict)

    def keywords(self, **more):
        return {"algorithm": self.algorithm, "lower": -5, "upper": 5, "dim": self.dim, **self.options, **more}


TWO_SIZES = jaxcc.uniform_sizes([3, 7])  # Neither divides 10.
CASES = {
    "decc": Case("decc"),
    "decc-dml": Case("decc-dml"),
    "decc-g": Case("decc-g"),
    "mlcc": Case("mlcc"),
    "cc-rdg3": Case("cc-rdg3"),
    "shade-qn": Case("shade-qn"),
    "mirrored-es": Case("mirrored-es"),
    "portfolio": Case("portfolio"),
    "groups": Case(jaxcc.decc_ml(sizes=TWO_SIZES), 10),
    "long visits": Case(jaxcc.mlcc(sizes=jaxcc.record_sizes([3, 7])), 10),
    "learned groups": Case("cc-rdg3", 13),
    "split": Case(jaxcc.decc_dml(sizes=TWO_SIZES), 10, {"batch_size": 16, "count": "trials"}),
    "split and noisy": Case(jaxcc.decc_ml(sizes=TWO_SIZES), 10, {"batch_size": 16, "noisy": True}),
    "padded": Case(jaxcc.mlcc(sizes=jaxcc.record_sizes([3, 7])), 10, {"batch_size": 64}),
    "lean": Case("mirrored-es", 130, {"batch_size": 64}),
    "default": Case("auto", 6, {"batch_size": 50}),
    "at once": Case(jaxcc.decc(sizes=2, at_once="all"), 7, {"batch_size": 70}),
    "sizes at once": Case(jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([1, 5]), at_once="all"), 11),
    "some at once": Case(jaxcc.decc_g(sizes=3, at_once=3, grouping=jaxcc.delta_grouping()), 11),
    "a user's at once": Case(
        jaxcc.mlcc(sizes=2, at_once="all", grouping=jaxcc.fixed_groups([[0, 5, 2, 7]]), optimizer=Jitter()),
        11,
    ),
    "shade at once": Case(jaxcc.shade_qn(at_once="all", local_search=None), 11),
}
# The cases that each way of running takes.
MATRIX = {
    "fused": ["decc-dml", "decc-g", "mlcc", "cc-rdg3", "shade-qn", "mirrored-es", "portfolio"],
    "vmap": ["decc-g", "long visits"],
    "rounds": ["groups", "split and noisy"],
    "solver": ["decc", "decc-g", "learned groups", "split", "padded", "at once"],
    "accelerator's solver": ["groups", "split", "split and noisy", "padded", "lean", "default"],
    "fused at once": ["some at once", "shade at once"],
    "vmap at once": ["sizes at once", "a user's at once"],
}
# Exact in any order of evaluation, and with declared structure.
RIDGE = jaxcc.Terms(lambda x: jnp.abs(x - 0.3), reduce="max")


def cases_of(way, *values):
    def marks(name):
        same_worker = pytest.mark.xdist_group(name)  # It then compiles the stepwise engine once.
        return [same_worker] if name == "decc" else [same_worker, pytest.mark.long]

    return [pytest.param(name, *values, marks=marks(name), id=name) for name in MATRIX[way]]


def rugged(rows):
    xp = rows.__array_namespace__()
    return sphere(xp.cumsum(rows - 1, axis=1)) - xp.cos(3 * rows).sum(axis=1)


def key_of(seed):
    """That of the run of an `AskTell` with this seed."""
    return jax.random.fold_in(jax.random.key(seed), 0)


@pytest.mark.parametrize("name", cases_of("fused"))
def test_the_fused_engine_evaluates_and_counts_the_points_of_the_stepwise_one(name):
    seen = []
    for engine in ("stepwise", "fused"):
        witness = WITNESS.watch(lambda x: np.where(x[:, 0] > 4, np.nan, sphere(x - 1) + x[:, 0] * x[:, 3]))
        result = jaxcc.minimize(witness, **CASES[name].keywords(max_evals=1003, engine=engine))
        assert 953 < result.nfev == len(WITNESS.points) <= 1003
        assert result.fun == np.nanmin(WITNESS.values)
        # Finite differences magnify rounding, until the paths part.
        seen.append(WITNESS.points[: {"shade-qn": 300, "portfolio": 800}.get(name)])
    np.testing.assert_allclose(*seen, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", cases_of("vmap"))
def test_vmap_takes_the_path_of_the_loop(name):
    options = CASES[name].keywords(max_evals=20_003)
    loop = jaxcc.minimize(RIDGE, runs=5, **options)
    assert_same(jaxcc.minimize(RIDGE, runs=5, batching="vmap", **options), loop)
    assert_same(jaxcc.minimize(RIDGE, runs=2, **options), jax.tree.map(lambda leaf: leaf[:2], loop))
    assert len(set(loop.fun)) == 5


@pytest.mark.parametrize("name", cases_of("rounds"))
def test_shared_rounds_take_each_runs_own_path_wherever_they_pause(name, tmp_path):
    def on_host(x):
        return np.abs(np.asarray(x) - 0.3).max(axis=-1)

    def ridge(x, key=None):
        exact = jax.pure_callback(on_host, x[0], x, vmap_method="expand_dims")
        return exact if key is None else exact + jax.random.randint(key, (), 0, 4) / 64

    options = CASES[name].keywords(max_evals=6003, runs=3)
    together = options | {"batching": "vmap", "engine": "fused", "checkpoint": tmp_path / "c"}
    assert jaxcc.minimize(ridge, callback=lambda result: result.nit.min() > 3, **together).nfev.max() < 5000
    shared = jaxcc.minimize(ridge, **together)
    alone = jaxcc.minimize(ridge, **options)
    assert_same((shared.nfev, shared.nit), (alone.nfev, alone.nit))
    np.testing.assert_allclose(shared.x, alone.x, rtol=1e-9)


@pytest.mark.parametrize("name", cases_of("solver"))
def test_the_solver_asks_what_ask_tell_asks(name):
    options = CASES[name].keywords(max_evals=4003)
    solver, search = jaxcc.solver(**options), jaxcc.AskTell(**options)
    state = solver.init(key_of(seed=0))
    while not search.done:
        (points, state), theirs = solver.ask(state), search.ask()
        assert points.shape == (solver.batch_size, options["dim"]) and abs(points).max() <= 5
        np.testing.assert_array_equal(np.asarray(points)[: state.wanted], theirs)
        values = np.full(len(points), -np.inf)  # Were padding read, it would win.
        values[: len(theirs)] = rugged(theirs)
        search.tell(values[: len(theirs)])
        state = solver.tell(state, values)
        ours, expected = solver.result(state), search.result()
        assert (state.done, ours.nfev, ours.fun) == (search.done, expected.nfev, expected.fun)
    assert_same(jax.tree.leaves(ours), jax.tree.leaves(expected))
    assert state.wanted == 0
    assert_same(solver.tell(state, np.zeros(solver.batch_size)).run, state.run)


@pytest.mark.parametrize("name", cases_of("accelerator's solver"))
def test_an_accelerators_vmapped_solver_asks_what_ask_tell_asks(name):
    def objective(rows):
        # A re-evaluation averages equal values. Were they not exact, rounding would pass for a gain.
        return (64 * rugged(rows)).round() / 64 if "noisy" in options else rugged(rows)

    def one_round(state, _):
        points, state = solver.ask(state)
        return solver.tell(state, objective(points)), (state.wanted, points)

    def one_run(key):
        state, asked = jax.lax.scan(one_round, solver.init(key), length=20_000 // solver.batch_size)
        return state.done, solver.result(state), *asked

    options, seeds = CASES[name].keywords(max_evals=6003), range(3)
    with as_on_an_accelerator():
        solver = jaxcc.solver(**options)
        done, result, wanted, points = jax.device_get(
            jax.jit(jax.vmap(one_run))(jnp.stack([*map(key_of, seeds)]))
        )
    assert done.all()
    last_round = 60 if name == "default" else None  # Its differences magnify rounding.
    for seed in seeds:
        search = jaxcc.AskTell(seed=seed, **options)
        for count, batch in zip(wanted[seed, :last_round], points[seed], strict=False):
            if count:
                theirs = search.ask()
                np.testing.assert_allclose(batch[:count], theirs, atol=1e-4)
                # Rounding could swap two of a strategy's ranks, so both are told one set of values.
                search.tell(objective(batch[:count] if name == "lean" else theirs))
        if last_round is None:
            assert search.done
            assert (result.nfev[seed], result.nit[seed]) == (search.result().nfev, search.result().nit)


@pytest.mark.parametrize(
    ("name", "batching"), cases_of("fused at once", "loop") + cases_of("vmap at once", "vmap")
)
def test_with_groups_at_once_the_engines_agree_and_resume(name, batching, tmp_path):
    options, results = CASES[name].keywords(max_evals=20_003, runs=2), []
    unbroken = jaxcc.minimize(RIDGE, engine="stepwise", **options)
    for way in ({"engine": "stepwise"}, {"engine": "fused", "batching": batching}):
        saved = options | way | {"checkpoint": tmp_path / way["engine"]}
        jaxcc.minimize(RIDGE, callback=lambda _: True, **saved)
        results.append(jaxcc.minimize(RIDGE, **saved))
    for result in results:
        assert (result.fun < 0.5).all() and (result.nfev > 19_950).all()
        np.testing.assert_allclose(result.history.best[:, :30], unbroken.history.best[:, :30], rtol=1e-6)
        np.testing.assert_array_equal(result.fun, abs(result.x - 0.3).max(axis=1))
