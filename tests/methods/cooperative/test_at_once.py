"""Groups at once, and wide batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import WITNESS, assert_same, output_of, sphere, start_python

import jaxcc
from jaxcc.tracing.partial import restrict_each
from jaxcc.tracing.problems import objective_of


def coupled(x):
    return sphere(x - 1) + 3 * (x.sum(axis=-1) - 11) ** 2


@pytest.mark.parametrize("engine", ["stepwise", pytest.param("fused", marks=pytest.mark.long)])
def test_rounds_follow_their_definition(engine):
    algorithm = jaxcc.decc(sizes=2, at_once=4, members=5)
    result = jaxcc.minimize(
        WITNESS.watch(coupled), -5, 5, 11, algorithm=algorithm, max_evals=600, engine=engine
    )
    points, values, used, merges = WITNESS.points, WITNESS.values, 5, 0
    assert 595 < len(points) == result.nfev <= 600
    assert result.fun == values.min() == coupled(result.x)
    for _ in range(4):
        for groups in (4, 2):
            # The best point so far is the frozen context, so no merge has made it worse.
            context, before = points[values[:used].argmin()], values[:used].min()
            visited = (
                points[used : used + 10 * groups]
                .reshape(2, groups, 5, 11)
                .swapaxes(0, 1)
                .reshape(groups, 10, 11)
            )
            used += 10 * groups
            moved = (visited != context).any(axis=1)
            assert moved.sum(axis=0).max() == 1
            assert moved.sum(axis=1).max() == 2
            best = coupled(visited).min(axis=1)
            winners = [group for group in np.argsort(best) if best[group] < before]
            if len(winners) > 1:
                for taken in (2, len(winners)):
                    merged = context.copy()
                    for group in winners[:taken]:
                        merged[moved[group]] = visited[group, coupled(visited[group]).argmin(), moved[group]]
                    np.testing.assert_array_equal(points[used], merged)
                    used, merges = used + 1, merges + 1
        used += 5
    assert merges >= 4


@pytest.mark.parametrize("reduce", ["sum", "max", "product"])
@pytest.mark.parametrize(("dim", "arity"), [(30, 0), (30, 2), (3000, 2), (40, 16)])
def test_declared_structure_gives_the_whole_values_with_no_subtraction(dim, arity, reduce):
    rng = np.random.default_rng(0)
    reads = (np.arange(dim)[:, None] + np.arange(arity)) % dim if arity else None
    offset = float(reduce == "product")
    objective = objective_of(
        jaxcc.Problem(jaxcc.Terms(lambda x: offset + jnp.sum(x**2), reads, reduce=reduce), -9, 9, dim)
    )
    variables = np.append(rng.permutation(dim)[:11], [dim] * 4).reshape(5, 3).astype(np.int32)
    context, points = 1e-14 * rng.random(dim), 1e-14 * rng.random((5, 3, 2))
    context[variables[1]] = 3  # Only that group's points are rid of these.
    found = jax.jit(lambda *given: restrict_each(objective, *given, 4)(points))(context, variables)
    for group, member in np.ndindex(4, 2):
        x = np.append(context, 0)
        x[variables[group]] = points[group, :, member]
        terms = offset + (x[:dim] ** 2 if reads is None else sphere(x[reads]))
        expected = {"sum": np.sum, "max": np.max, "product": np.prod}[reduce](terms)
        np.testing.assert_allclose(found[group, member], expected, rtol=1e-12)


def test_a_small_batch_size_changes_only_how_batches_are_handed_out(tmp_path):
    options = {"lower": -5, "upper": 5, "dim": 5, "algorithm": "decc", "max_evals": 600}
    search = jaxcc.AskTell(batch_size=7, **options)
    while not search.done:
        points = search.ask()
        assert len(points) in (7, 1)
        if search.result().nfev % 5 == 2:
            search.save(tmp_path / "c")
            search = jaxcc.AskTell.load(tmp_path / "c")
        search.tell(sphere(points))
    assert_same(search.result(), jaxcc.minimize(sphere, jit=False, **options))
    jaxcc.minimize(WITNESS.watch(sphere), batch_size=7, engine="fused", **options)
    assert max(map(len, WITNESS.batches)) == 7


@pytest.mark.parametrize("seed", range(6))
def test_many_tests_at_once_find_the_true_groups(seed):
    rng = np.random.default_rng(seed)
    links = rng.integers(40, size=(8 + 6 * seed, 2))
    _, labels = connected_components(
        coo_array((np.ones(len(links)), links.T), shape=(40, 40)), directed=False
    )
    search = jaxcc.AskTell(jaxcc.decc(grouping=jaxcc.rdg2()), -1, 2, 40, batch_size=60)
    while search.result().nit == 0:
        x = search.ask()
        search.tell(sphere(x) + (x[:, links[:, 0]] * x[:, links[:, 1]]).sum(axis=1))
    found = np.asarray(search._stepper.state().search.links)
    together = (found[:, None] == found) & (found >= 0) | np.eye(40, dtype=bool)
    np.testing.assert_array_equal(together, labels[:, None] == labels)


def test_a_large_objective_is_evaluated_in_pieces():
    objective = objective_of(jaxcc.Problem(lambda x: jnp.sort(jnp.outer(x, x).ravel())[5], -1, 1, 200))
    compiled = jax.jit(objective.of_columns).lower(jax.ShapeDtypeStruct((200, 50_000), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1.2e9 < 50_000 * 200**2 * 8


@pytest.mark.long
def test_one_run_of_a_costly_objective_uses_every_device():
    program = """
        import jax, jax.numpy as jnp, jaxcc, numpy as np
        used, put = set(), jax.device_put
        def noting_put(value, device=None):
            used.update((str(device), leaf.shape) for leaf in jax.tree.leaves(value))
            return put(value, device)
        jax.device_put = noting_put
        def costly(x):
            return jax.lax.fori_loop(0, 20_000, lambda _, z: z + 0 * jnp.sin(z), x) @ x
        result = jaxcc.minimize(costly, -1, 1, 4, algorithm="decc", max_evals=150)
        assert np.isclose(result.fun, (result.x**2).sum())
        print(len({device for device, shape in used if shape == (25, 4)}))
    """
    assert output_of(start_python(program, JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")) == "2\n"


@pytest.mark.long
def test_subsets_of_like_width_take_each_runs_own_path():
    problem = jaxcc.Problem(jaxcc.Terms(lambda x: jnp.abs(x - 0.3), reduce="max"), -5, 5, 10)
    options = {"algorithm": jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 10])), "max_evals": 3003, "runs": 257}
    assert_same(jaxcc.minimize(problem, batching="vmap", **options), jaxcc.minimize(problem, **options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxcc.decc(at_once=0), "at least 1"),
        (lambda: jaxcc.decc(at_once="some"), "'all', 'batch'"),
        (lambda: jaxcc.decc(at_once=2, allocation=jaxcc.contribution()), "needs at_once=1"),
        (lambda: jaxcc.AskTell("decc", 0, 1, 2, batch_size=0), "batch_size must be at least 1"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
