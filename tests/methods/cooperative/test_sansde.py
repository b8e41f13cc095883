import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats
from support import sphere

import jaxcc
from jaxcc.parts.draws import derive_key


def random_group(width=7, members=50, size=None, generations=100):
    population = np.random.default_rng(0).uniform(-1, 2, (width, members))
    bounds = jnp.full((width, 1), -1.0), jnp.full((width, 1), 2.0)
    values = jnp.asarray(sphere(population.T))
    return jaxcc.Group(
        jnp.asarray(population), values, *bounds, jnp.int32(size or width), 0, generations, None
    )


@pytest.mark.parametrize("differences", [1, 2])
def test_a_generation_matches_the_oracle(differences):
    def plateaus(rows):
        return np.round(sphere(rows))  # So that there are ties.

    optimizer, group, key = jaxcc.sansde(differences=differences), random_group(), jax.random.key(3)
    parents = np.array(group.population.T)
    group = group._replace(values=jnp.asarray(plateaus(parents)))
    memory = optimizer.init(group.population)
    drawn = jax.device_get(jax.jit(optimizer.draw)(memory, key, group))
    expected = oracle.generation(parents, plateaus(parents), plateaus, drawn, [-1] * 7, [2] * 7, differences)
    memory, trials = jax.jit(optimizer.ask)(memory, key, group)
    _, after = jax.jit(optimizer.tell)(memory, group, trials, plateaus(np.array(trials.T)))
    for ours, theirs in zip((trials.T, after.population.T, after.values), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)
    assert (plateaus(expected[0]) == plateaus(parents)).any()


def test_a_cycle_matches_the_oracle():
    problem, algorithm, optimizer = jaxcc.suites.cec2008(3, dim=13), jaxcc.decc(sizes=5), jaxcc.sansde()
    shift = np.array(problem.x_opt)

    def rosenbrock(x):
        z = x - shift + 1
        return np.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2)

    def draw(batch, size):
        group, key = random_group(width=5, size=size), derive_key(before.progress.seed, 0, jnp.uint32(batch))
        return jax.device_get(jax.jit(optimizer.draw)(optimizer.init(group.population), key, group))

    before = algorithm.init(jax.random.key(1), problem, max_evals=10_000)
    after, info = algorithm.step(before, problem)
    groups = np.split(np.array(after.search.groups.order), [5, 10])
    population, x, best, count = oracle.cycle(
        np.array(before.population.T), rosenbrock, groups, draw, problem.lower, problem.upper
    )
    np.testing.assert_allclose(after.population.T, population, atol=1e-9)
    np.testing.assert_allclose(after.x, x, atol=1e-9)
    assert info.fun == pytest.approx(best, rel=1e-10)
    assert (info.nfev, info.group_size, after.nit) == (count, 5, 1)
    assert "scan" in str(jax.make_jaxpr(algorithm.step)(before, problem))


@pytest.mark.parametrize(
    ("carry", "visit", "learns"), [(False, 100, True), (False, 6, False), (True, 6, True)]
)
def test_learning_follows_the_rule(carry, visit, learns):
    optimizer, group = jaxcc.sansde(carry=carry), random_group()
    ask, tell, memory = jax.jit(optimizer.ask), jax.jit(optimizer.tell), optimizer.init(group.population)
    choices, rates, gains = [], [], []
    for generation in range(24):
        group = group._replace(generation=generation % visit, generations=visit)
        memory, trials = ask(memory, jax.random.key(generation), group)
        choices.append(memory.learning.choices)
        rates.append(memory.learning.rates)
        gains.append(group.values - sphere(trials.T))
        memory, group = tell(memory, group, trials, sphere(trials.T))
    choices, rates, gains = map(np.array, (choices, rates, gains))
    odds, mean_rate = [0.5, 0.5], 0.5
    if learns:
        for option in range(2):
            first, second = (
                ((gains[taken] >= 0).sum() + 1) / (taken.sum() + 2)
                for taken in (choices[:, option], ~choices[:, option])
            )
            odds[option] = first / (first + second)
        mean_rate = np.average(rates, weights=gains.clip(0))
        assert [g for g in range(1, 24) if (rates[g] != rates[g - 1]).any()] == [5, 10, 15, 20]
    np.testing.assert_allclose(memory.learning.odds, odds, rtol=1e-5)
    np.testing.assert_allclose(memory.mean_rate, mean_rate, rtol=1e-5)


def test_draws_have_the_stated_distributions():
    optimizer, group = jaxcc.sansde(), random_group(width=6, size=4)
    memory = optimizer.init(group.population)._replace(mean_rate=jnp.float32(0.1))
    drawn = jax.device_get(
        jax.jit(jax.vmap(lambda key: optimizer.draw(memory, key, group)))(
            jax.random.split(jax.random.key(0), 2000)
        )
    )
    normal = drawn.choices[:, 1]
    assert stats.kstest(drawn.scale[normal], stats.foldnorm(0.5 / 0.3, scale=0.3).cdf).pvalue > 1e-3
    assert stats.kstest(drawn.scale[~normal], stats.halfcauchy.cdf).pvalue > 1e-3
    assert stats.kstest(drawn.rates.ravel(), stats.truncnorm(-1, 9, 0.1, 0.1).cdf).pvalue > 1e-3
    assert all(len(set(offsets)) == 4 for offsets in np.transpose(drawn.offsets))
    assert all(stats.chisquare(np.bincount(offset, minlength=50)).pvalue > 1e-3 for offset in drawn.offsets)
    # Each pattern of crossed variables is as likely as under coin flips with a random spare.
    patterns = (drawn.crossed[:, :4] * (2 ** np.arange(4))[:, None]).sum(axis=1).ravel()
    ones, rate = np.bitwise_count(np.arange(1, 16))[:, None].astype(int), drawn.rates.ravel().astype(float)
    expected = (rate**ones * (1 - rate) ** (4 - ones) + (ones == 1) * (1 - rate) ** 4 / 4).sum(axis=1)
    assert patterns.min() > 0
    assert stats.chisquare(np.bincount(patterns, minlength=16)[1:], expected).pvalue > 1e-3
