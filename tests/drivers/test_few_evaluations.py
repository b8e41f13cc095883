"""The default when evaluations are dear, by an outside counter."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from support import long_case

import jaxcc

CENTRE = np.linspace(-3, 4, 10)
BALL = optimize.NonlinearConstraint(lambda x: x @ x, 0, 9)


def bowl(x):
    return np.sum((x - CENTRE) ** 2, axis=-1)


def seen_by(objective, **keywords):
    """The result, and the batches that the objective got."""
    batches = []

    def of_rows(rows):
        batches.append(rows.copy())
        return [objective(x) for x in rows]

    return jaxcc.minimize(of_rows, -5, 5, 10, vectorized=True, **keywords), batches


@pytest.mark.parametrize(
    "keywords",
    [{}, long_case({"batch_size": 8}), long_case({"constraints": BALL}), long_case({"noisy": True})],
)
def test_any_budget_is_taken_and_x0_comes_first(keywords):
    x0 = np.full(10, 0.5)
    for budget in 1, 2, 3, 7, 8, 9, 13, 24, 49:
        result, batches = seen_by(bowl, x0=x0, max_evals=budget, **keywords)
        points = np.concatenate(batches)
        assert 1 <= len(points) == result.nfev <= budget and (points[0] == x0).all()
        assert result.fun == pytest.approx(bowl(result.x))
        if not keywords:
            assert len(points) == budget and result.fun == bowl(points).min()


def test_a_bowl_is_solved_at_once_whatever_the_budget():
    for budget in 17, 30, 350, 400:
        result, _ = seen_by(bowl, x0=np.zeros(10), max_evals=budget, target=1e-8)
        assert result.success and result.nfev <= 22


def test_a_larger_budget_begins_with_the_same_points():
    short, long = (np.concatenate(seen_by(optimize.rosen, max_evals=budget)[1]) for budget in (200, 500))
    np.testing.assert_array_equal(short[:150], long[:150])


def test_a_good_start_on_rosenbrocks_function_is_polished():
    result, _ = seen_by(optimize.rosen, x0=np.full(10, 1.01), max_evals=300)
    assert result.fun < 1e-8


def test_a_descent_pays_for_no_padding_and_no_wide_line_search():
    _, batches = seen_by(optimize.rosen, x0=np.zeros(10), max_evals=300)
    sizes = [len(batch) for batch in batches]
    assert sizes[:4] == [1, 16, 4, 1] and set(sizes[4:-3]) == {1, 10} and sizes.count(10) > 18
    assert len(np.unique(np.concatenate(batches), axis=0)) == 300


@pytest.mark.parametrize(
    ("objective", "goal"),
    [
        (lambda x: float(np.float32(1 + bowl(x) + np.sum(np.cumsum(x - CENTRE) ** 2))) - 1, 1e-3),
        (lambda x: np.sum(np.cumsum((x - CENTRE) * np.geomspace(1, 1e4, 10)) ** 2), 1e-6),
        (lambda x: np.nan if x[0] > -1 else optimize.rosen(x - CENTRE + 1) ** 0.5, 10),
    ],
    ids=["float32 inside", "mixed scales", "a start that fails"],
)
def test_awkward_objectives_need_few_evaluations_too(objective, goal):
    assert seen_by(objective, x0=np.zeros(10), max_evals=590)[0].fun < goal


@pytest.mark.long
def test_batches_are_filled_for_a_batch_size_and_for_workers(tmp_path):
    _, batches = seen_by(optimize.rosen, batch_size=8, max_evals=400)
    assert {len(batch) for batch in batches[:-1]} == {8}

    sizes = []

    def recording_map(call, points):
        sizes.append(len(points := list(points)))
        return map(call, points)

    whole = jaxcc.minimize(optimize.rosen, -5, 5, 10, workers=recording_map, max_evals=800)
    assert set(sizes[:-1]) == {16}

    # A run keeps its batches if it resumes with other workers.
    same = {"lower": -5, "upper": 5, "dim": 10, "max_evals": 800, "checkpoint": tmp_path / "run.npz"}
    with ThreadPoolExecutor(2) as pool:
        part = jaxcc.minimize(optimize.rosen, workers=pool.map, callback=lambda so_far: True, **same)
    resumed = jaxcc.minimize(optimize.rosen, jit=False, **same)
    assert part.nfev < resumed.nfev == whole.nfev and resumed.fun == whole.fun


def test_a_start_that_raises_is_skipped_but_fifty_failures_end_the_run():
    def fails_at_zero(x):
        return bowl(x) + 0 / float(x[0])

    keywords = {"x0": np.zeros(10), "on_error": "skip", "max_evals": 300}
    result = jaxcc.minimize(fails_at_zero, -5, 5, **keywords)
    assert result.failures.raised == 1 and result.fun < 1e-8
    with pytest.raises(ZeroDivisionError) as caught:
        jaxcc.minimize(lambda x: 1 // 0, -5, 5, **keywords)
    assert "all 50 points" in "".join(caught.value.__notes__)


def test_a_given_best_point_is_not_paid_for_again():
    given = np.random.default_rng(0).uniform(-5, 5, (20, 10))
    result, batches = seen_by(bowl, evaluated=(given, bowl(given)), max_evals=21)
    assert result.fun < 1e-8
    assert not (np.concatenate(batches)[:, None] == given).all(axis=2).any()
