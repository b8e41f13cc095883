import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import WITNESS, sphere

import jaxcc
from jaxcc.methods.cooperative.weighting import weight_ranges

KEYS = jax.random.split(jax.random.key(0), 4000)


def survey_of(population, links=None):
    return jaxcc.Survey(
        population, population[:, 0], jnp.full(len(population), -1) if links is None else links
    )


def listed(groups):
    return [
        groups.order[a:b].tolist()
        for a, b in zip(groups.edges[: groups.total], groups.edges[1:], strict=False)
    ]


GROUPINGS = {
    "random": jaxcc.random_grouping(),
    "delta": jaxcc.delta_grouping(),
    "learned": jaxcc.rdg2(largest=4),
    "fixed": jaxcc.fixed_groups([[0]]),
}
SPLITS = {name: jax.jit(grouping.split) for name, grouping in GROUPINGS.items()}


@pytest.mark.parametrize("dim", [1, 7, 1009])
@pytest.mark.parametrize("name", GROUPINGS)
@settings(max_examples=20)
@given(seed=st.integers(0, 2**16), size=st.integers(4, 100), linked=st.floats(0, 1))
def test_every_variable_is_in_exactly_one_group(name, dim, seed, size, linked):
    rng = np.random.default_rng(seed)
    population = rng.integers(3, size=(dim, 4)).astype(float)  # With many ties.
    links = rng.integers(-1, int(linked * (dim - 1)) + 1, dim, np.int32)
    memory, survey = GROUPINGS[name].init(rng.permutation(population)), survey_of(population, links)
    _, groups = SPLITS[name](memory, jax.random.key(seed), survey, min(size, dim))
    groups = listed(jax.device_get(groups))
    assert sorted(np.concatenate(groups)) == list(range(dim))
    assert all(0 < len(group) <= size for group in groups)


def test_random_grouping_is_jax_permutation():
    _, groups = jaxcc.random_grouping().split(None, KEYS[0], survey_of(jnp.zeros((12, 4))), 5)
    assert listed(groups) == [
        part.tolist() for part in np.split(jax.random.permutation(KEYS[0], 12), [5, 10])
    ]


def test_delta_grouping_orders_by_mean_change():
    before, change = jnp.ones((5, 2)), jnp.array([[3, -3], [0, 0], [1, -1], [0, 9], [2, 2]])
    memory, groups = jaxcc.delta_grouping().split(before, KEYS[0], survey_of(before + change), 2)
    assert listed(groups) == [[1, 2], [4, 0], [3]]
    np.testing.assert_array_equal(memory, before + change)


@pytest.mark.long
def test_fixed_groups_of_unequal_sizes_with_contribution():
    known = [[0, 5, 2], [7], [1, 3]]
    algorithm = jaxcc.cooperative(
        grouping=jaxcc.fixed_groups(known), sizes=2, allocation=jaxcc.contribution(), generations=3
    )
    weights = np.where(np.isin(np.arange(8), known[2]), 1e9, 1)
    result = jaxcc.minimize(
        WITNESS.watch(lambda x: sphere(x * weights)), -1, 2, 8, algorithm=algorithm, max_evals=2450
    )
    visits = [np.flatnonzero(np.ptp(batch, axis=0)).tolist() for batch in WITNESS.batches[1::4]]
    assert sorted(visits[:4]) == [[0, 2, 5], [1, 3], [4, 6], [7]]
    best = np.minimum.accumulate([values.min() for values in WITNESS.returned])
    gains = -np.diff(best[::4])
    records = gains[:4].copy()
    assert records.max() > 0
    for visit, gain in zip(visits[4:], gains[4:], strict=True):
        assert visit == visits[records.argmax()]
        records[records.argmax()] = (records.max() + gain) / 2
    search = jaxcc.AskTell(algorithm, -1, 2, 8, max_evals=2450)
    while not search.done:
        search.tell(sphere(search.ask() * weights))
    assert search.result().fun == result.fun
    batch = jaxcc.minimize(
        lambda x: sphere(x * weights), -1, 2, 8, algorithm=algorithm, max_evals=2450, runs=2, batching="vmap"
    )
    assert batch.fun[0] == pytest.approx(result.fun)


def test_uniform_sizes_change_only_after_a_cycle_with_no_gain():
    policy = jaxcc.uniform_sizes()
    memory, first = jax.vmap(policy.choose, (None, 0, None))(policy.init(jnp.inf), KEYS, 3.0)
    _, kept = jax.vmap(policy.choose, (0, 0, None))(memory, KEYS[::-1], 2.0)
    _, redrawn = jax.vmap(policy.choose, (0, 0, None))(memory, KEYS[::-1], 3.0)
    np.testing.assert_array_equal(kept, first)
    assert stats.chisquare(np.bincount(5 * first + redrawn, minlength=25)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("before", "after", "record"),
    [(10, 3, 0.7), (-10, -18, 0.8), (0, -1, 0), (np.inf, 1, 0), (1e-300, -1e5, 1e6)],
)
def test_mlcc_draws_sizes_by_their_record(before, after, record):
    policy = jaxcc.record_sizes([5, 10])
    memory, choice = policy.choose(policy.init(jnp.array(jnp.inf)), KEYS[0], jnp.float64(before))
    memory, choices = jax.vmap(policy.choose, (None, 0, None))(memory, KEYS, jnp.float64(after))
    assert memory.records[0, choice] == pytest.approx(record)
    assert (choices == choice).mean() == pytest.approx(1 / (1 + np.exp(7 * (1 - record))), abs=0.02)


def test_mlcc_records_start_again_when_all_are_small():
    policy = jaxcc.record_sizes([5])
    memory, _ = policy.choose(policy.init(jnp.array(jnp.inf)), KEYS[0], jnp.array(1.0))
    assert policy.choose(memory, KEYS[1], jnp.array(0.99999))[0].records[0] == 1


def test_weight_ranges_are_the_widest_that_stay_in_the_box():
    x, group_of = jnp.array([2.0, -4, 0, 1, 0, 0]), jnp.array([0, 0, 1, 1, 2, 2])
    least, most = weight_ranges(x, jnp.full(6, -5.0), jnp.full(6, 10.0), group_of, 3)
    np.testing.assert_allclose([least, most], [[-2.5, -5, 1], [1.25, 10, 1]])


@pytest.mark.parametrize(
    ("name", "nfev"), [("decc-g", 50 * (1 + 50 * (3 + 1 + 9))), ("decc-nw", 50 * (1 + 50 * (9 + 1)))]
)
def test_the_long_visit_algorithms_make_fifty_cycles(name, nfev):
    result = jaxcc.minimize(
        WITNESS.watch(lambda x: sphere(x - 1)), -5, 5, 5, algorithm=name, max_evals=20_000, count="trials"
    )
    assert (result.nit, result.nfev) == (50, nfev)
    if name == "decc-g":
        best = np.minimum.accumulate([values.min() for values in WITNESS.returned])
        ends = np.array([13 * cycle + 4 + 3 * target for cycle in range(50) for target in (1, 2, 3)])
        assert result.diagnostics["weighting_attempts"] == 150
        assert result.diagnostics["weighting_successes"] == (best[ends] < best[ends - 3]).sum() > 0
        assert result.diagnostics["size_evals"].tolist() == [50 * 50 * 3]


def test_shade_remembers_weighted_means_and_archives_beaten_parents():
    population = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (6, 50)))
    values, optimizer = sphere(population.T), jaxcc.shade()
    group = jaxcc.Group(
        population, values, -jnp.ones((6, 1)), jnp.ones((6, 1)), jnp.int32(6), 0, 9, population / 2
    )
    asked, trials = jax.jit(optimizer.ask)(optimizer.init(population), KEYS[0], group)
    told, after = jax.jit(optimizer.tell)(asked, group, trials, sphere(trials.T))
    gains, scales = np.maximum(values - sphere(trials.T), 0), np.array(asked.scales)
    expected = (gains * scales**2).sum() / (gains * scales).sum(), np.average(asked.rates, weights=gains)
    np.testing.assert_allclose(told.means[0], expected, rtol=1e-5)
    np.testing.assert_array_equal(told.means[1:], 0.5)
    np.testing.assert_array_equal(after.notes[:, gains > 0], population[:, gains > 0])
    np.testing.assert_array_equal(after.population, np.where(gains > 0, trials, population))
    assert abs(trials).max() <= 1
    many = jax.jit(jax.vmap(lambda key: optimizer.ask(optimizer.init(population), key, group)[0].scales))(
        KEYS[:400]
    ).ravel()
    cauchy = stats.cauchy(0.5, 0.1)
    assert (
        stats.kstest(
            many[many < 1], lambda f: (cauchy.cdf(f) - cauchy.cdf(0)) / (cauchy.cdf(1) - cauchy.cdf(0))
        ).pvalue
        > 1e-3
    )


def test_a_restart_keeps_the_best_point():
    result = jaxcc.minimize(WITNESS.watch(lambda x: np.round(sphere(x - 1), 1)), -5, 5, 5, max_evals=30_000)
    assert result.diagnostics["restarts"] > 0
    assert result.fun == WITNESS.values.min() == np.round(sphere(result.x - 1), 1)


@pytest.mark.parametrize("function", [1, 4, 13, 15, 20], ids=["none", "one", "ten", "twenty", "a chain"])
@pytest.mark.long
def test_rdg2_recovers_the_true_groups(function):
    problem = jaxcc.suites.cec2010(function)
    found = jaxcc.find_groups(problem)
    assert sorted(group.tolist() for group in found.groups) == sorted(
        group.tolist() for group in problem.groups
    )
    assert len(found.separable) + sum(map(len, found.groups)) == 1000
    assert found.nfev < 6 * 1000 * np.log2(1000)  # Two tests of three points for each level of halving.


def test_rdg3_cuts_a_chain_and_counts_its_points():
    chain = jaxcc.Problem(WITNESS.watch(lambda x: sphere(x[:, :9] * x[:, 1:10]) + sphere(x)), -1, 2, 12)
    found = jaxcc.find_groups(chain, jaxcc.rdg3(4))
    assert [group.tolist() for group in found.groups] == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]]
    assert found.separable.tolist() == [10, 11]
    assert found.nfev == len(WITNESS.points)
    assert found.plot().get_title() == "3 groups, 2 separable variables"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxcc.fixed_groups([[0, 1], [1]]), "variable 1 is listed twice"),
        (lambda: jaxcc.fixed_groups([0, 1]), "list of one or more"),
        (
            lambda: jaxcc.minimize(sphere, 0, 1, 3, algorithm=jaxcc.decc(grouping=jaxcc.fixed_groups([[3]]))),
            "0 to 2",
        ),
        (lambda: jaxcc.uniform_sizes([]), "at least one"),
        (lambda: jaxcc.decc(members=3), "at least 4"),
        (lambda: jaxcc.decc(optimizer=jaxcc.sansde), "call it"),
        (lambda: jaxcc.decc(generations=2, cycles=2), "not both"),
        (lambda: jaxcc.sansde(differences=3), "at most 2"),
    ],
)
def test_bad_parts_are_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("size", [1, 7])
def test_a_grouping_that_ignores_the_size_loses_no_variable(size):
    class Stubborn:
        def init(self, population):
            return None

        def split(self, memory, key, survey, _):
            return memory, jaxcc.cut(jnp.arange(7), size)

    search = jaxcc.AskTell(jaxcc.decc(grouping=Stubborn(), sizes=3), -1, 1, 7)
    moved = []
    while search.result().nit == 0:
        moved.append(np.flatnonzero(np.ptp(points := search.ask(), axis=0)))
        search.tell(sphere(points))
    assert np.concatenate(moved[1:-1:2]).tolist() == list(range(7))


def test_a_part_that_changes_a_shape_is_named():
    class Transposing:
        init, tell = jaxcc.sansde().init, jaxcc.sansde().tell

        def ask(self, memory, key, group):
            return memory, group.population.T

    with pytest.raises(ValueError, match="optimizer's ask must return the shapes"):
        jaxcc.minimize(sphere, -1, 1, 3, algorithm=jaxcc.decc(optimizer=Transposing()))
