import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from jaxcc.suites import cec2008, cec2010, cec2013
from jaxcc.tracing.partial import build_cache, restrict
from jaxcc.tracing.problems import objective_of

WIDTH = 12


@jax.jit
def visit(objective, cache, context, variables, points):
    focus = restrict(objective, cache, context, variables)
    whole = jnp.tile(context[:, None], points.shape[1]).at[variables].set(points, mode="drop")
    return (
        focus.evaluate(points),
        objective.of_columns(whole),
        focus.close(points[:, 0]),
        whole[:, 0],
    )


def descend(problem, centre, moving, scales):
    """Bring some variables ever closer to `centre`, through one cache. Returns the values on the way."""
    rng, context, seen = np.random.default_rng(0), np.array(centre), []
    objective = objective_of(problem)
    cache = jax.jit(build_cache)(objective, context)
    for scale in scales:
        for group in np.array_split(rng.permutation(moving), -(-len(moving) // WIDTH)):
            variables = np.pad(group, (0, WIDTH - len(group)), constant_values=problem.dim).astype(np.int32)
            points = np.take(centre, variables, mode="clip")[:, None] + scale * rng.uniform(-1, 1, (WIDTH, 3))
            partial, whole, cache, context = visit(objective, cache, context, variables, points)
            # Griewank's 1 - product cannot be finer than rounding near 1, by either route.
            np.testing.assert_allclose(
                partial, whole, rtol=1e-11, atol=2e-15 * (problem.name == "cec2008:f5")
            )
            seen.append(float(whole[0]))
    return seen


@pytest.mark.parametrize(
    ("function", "dim"),
    [*((function, 101) for function in range(1, 8)), (3, 2), (7, 2), (3, 20_000), (2, 1500)],
)
def test_partial_matches_whole_over_thirty_decades(function, dim):
    problem = cec2008(function, dim)
    centre = np.zeros(dim) if problem.x_opt is None else np.array(problem.x_opt)
    moving = np.unique(np.r_[np.arange(min(dim, 20)), np.linspace(0, dim - 1, 15).astype(int)])
    seen = descend(problem, centre, moving, [1e6 if function < 6 else 1, *10.0 ** np.arange(3, -18, -2)])
    if function < 6:
        assert max(seen) > 5e5
    if function < 7:
        assert min(seen) < 1e-25


@pytest.mark.parametrize("name", ["2010:6", "2010:13", "2010:14", "2010:19", "2013:7", "2013:13"])
def test_partial_matches_whole_on_blocks(name, request):
    function = int(name[5:])
    problem = (
        cec2010(function) if name < "2013" else cec2013(function, request.getfixturevalue("cec2013_dir"))
    )
    seen = descend(problem, np.array(problem.x_opt), np.arange(0, problem.dim, 17), [30, 1e-3, 1e-9, 1e-17])
    assert max(seen) > 1e6
    assert min(seen) < 1e-25


@settings(max_examples=15)
@given(
    groups=st.lists(
        st.lists(st.integers(0, 149), min_size=1, max_size=WIDTH, unique=True), min_size=1, max_size=6
    ),
    seed=st.integers(0, 2**16),
)
def assert_any_visits_match_whole_evaluation(objective, context, groups, seed):
    """Groups may come in any order and overlap, and each visit leaves its cache to the next."""
    rng, cache = np.random.default_rng(seed), jax.jit(build_cache)(objective, context)
    for group in groups:
        variables = np.pad(group, (0, WIDTH - len(group)), constant_values=len(context)).astype(np.int32)
        partial, whole, cache, context = visit(
            objective, cache, context, variables, rng.uniform(-1, 1, (WIDTH, 3))
        )
        np.testing.assert_allclose(partial, whole, rtol=1e-11)


@pytest.mark.parametrize("reduce", ["sum", "product", "max"])
@pytest.mark.parametrize("shape", [(200,), (3, 2), (300, 3), (9, 20)])
def test_any_declared_terms_match_numpy(reduce, shape):
    rng = np.random.default_rng(1)
    variables, weights = (
        rng.integers(150, size=shape),
        rng.uniform(0, 0.1, shape[0]),
    )  # With repeats and gaps.
    terms = jaxcc.Terms(lambda x, weight: 1 + weight * jnp.sum(x), variables, data=weights, reduce=reduce)
    problem, x = jaxcc.Problem(terms, -1, 1, 150), rng.uniform(-1, 1, 150)
    expected = {"sum": np.sum, "product": np.prod, "max": np.max}[reduce](
        1 + weights * x[variables].reshape(shape[0], -1).sum(axis=1)
    )
    assert problem(x) == pytest.approx(expected)
    descend(problem, x, np.arange(150), [0.5, 0.5])
    assert_any_visits_match_whole_evaluation(objective_of(problem), x)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda: jaxcc.Terms(jnp.sum, [[0, 5]]), "0 to 4"),
        (lambda: jaxcc.Terms(jnp.sum, [0.5]), "integers"),
        (lambda: jaxcc.Terms(jnp.add, data=np.ones(4)), "each of the 5 terms"),
        (lambda: jaxcc.Terms(jnp.abs, [[0, 1]]), "one number"),
        (lambda: jaxcc.Terms(jnp.abs, reduce="mean"), "reduce must be"),
    ],
)
def test_bad_terms_are_explained(terms, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.Problem(terms(), 0, 1, 5)(np.zeros(5))
