"""With whole numbers, a Python objective never gets the same point twice."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import assert_same

import jaxcc
from jaxcc.engines import call_log

pytestmark = [pytest.mark.xdist_group("repeats"), pytest.mark.filterwarnings("ignore:the objective's code")]
GRID = {"lower": 0, "upper": 9, "dim": 3, "integrality": True, "jit": False, "algorithm": "decc"}


class Counter:
    def __init__(self, stop_at=None):
        self.points, self.stop_at = [], stop_at

    def __call__(self, x):
        if len(self.points) == self.stop_at:
            self.stop_at = None
            raise KeyboardInterrupt
        self.points += map(tuple, np.atleast_2d(x))
        return ((x - 3) ** 2).sum(axis=-1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"vectorized": True},
        {"count": "trials", "max_evals": 200},
        pytest.param({"algorithm": "auto"}, marks=pytest.mark.long),
        pytest.param({"batch_size": 16}, marks=pytest.mark.long),
        pytest.param({"integrality": [1, 1, 0]}, marks=pytest.mark.long),
        pytest.param({"constraints": NonlinearConstraint(np.sum, 9, 9)}, marks=pytest.mark.long),
    ],
    ids=lambda options: "-".join(options),
)
def test_no_point_is_evaluated_twice(options):
    counter = Counter()
    result = jaxcc.minimize(counter, **GRID | {"max_evals": 1000} | options)
    assert len(set(counter.points)) == len(counter.points) == result.nfev <= 1000
    assert result.success and result.fun < 1e-3 and result.diagnostics["repeats"] > 0
    assert result.history.evals[-1] <= result.nfev and result.history.best[-1] == result.fun


def test_repeats_cost_no_budget():
    result = jaxcc.minimize(Counter(), max_evals=200, **GRID)
    assert 150 < result.nfev <= 200 < result.nfev + result.diagnostics["repeats"]
    assert result.message == "The budget of evaluations is spent."


def test_a_run_ends_when_it_has_seen_every_point_or_finds_no_new_one():
    small = jaxcc.minimize(Counter(), **GRID | {"lower": 2, "upper": [4, 4, 2]})
    assert (small.nfev, small.fun, small.success) == (9, 1, True) and "Every point" in small.message
    missed = jaxcc.minimize(Counter(), target=0, **GRID | {"lower": 2, "upper": [4, 4, 2]})
    assert not missed.success
    large = jaxcc.minimize(Counter(), **GRID)
    assert large.nfev < 1000 and large.success and "proposes only points" in large.message


@pytest.mark.parametrize("stop_at", [20, 130])
def test_a_checkpoint_remembers_the_points(stop_at, tmp_path):
    counter, options = Counter(stop_at), GRID | {"max_evals": 250}
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxcc.minimize(counter, checkpoint=tmp_path / "c", **options)
    assert caught.value.result.nfev == stop_at
    result = jaxcc.minimize(counter, checkpoint=tmp_path / "c", **options)
    assert len(set(counter.points)) == len(counter.points) - 1 == result.nfev  # A resume checks one again.
    assert_same(result, jaxcc.minimize(Counter(), **options))


def test_the_memory_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(call_log, "MOST_BYTES", 5000)
    counter = Counter()
    result = jaxcc.minimize(counter, checkpoint=tmp_path / "c", max_evals=300, **GRID)
    assert len(np.load(tmp_path / "c")["calls.0.values"]) < 30
    assert len(set(counter.points)) < len(counter.points) == result.nfev


@pytest.mark.long
def test_a_noisy_objective_gets_every_repeat():
    counter = Counter()
    result = jaxcc.minimize(counter, noisy=True, max_evals=1000, **GRID)
    assert len(set(counter.points)) < len(counter.points) == result.nfev
