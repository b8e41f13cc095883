"""Runs that are too short to earn back XLA's optimising."""

import gc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import assert_same, sphere

import jaxcc
from jaxcc.compiling.options import tracing
from jaxcc.drivers.task import Work

ALONE = jaxcc.portfolio(without=["quasi_newton", "coordinates"])


def is_brief(monkeypatch, **options):
    def running(work, *_):
        raise LookupError(work.plan.is_brief)

    with monkeypatch.context() as patch, pytest.raises(LookupError) as raised:
        patch.setattr(Work, "running", running)
        jaxcc.minimize(sphere, -1, 1, 10, **options)
    return raised.value.args[0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, True),
        ({"max_evals": 400_000}, False),
        ({"constraints": LinearConstraint(np.ones((80, 10)), 0, 1)}, False),
        ({"runs": 11}, False),
        ({"engine": "fused"}, False),
        ({"jac": "autodiff"}, False),
        ({"algorithm": "decc-ml"}, False),
    ],
)
def test_the_call_alone_says_whether_a_run_is_brief(options, expected, monkeypatch):
    assert is_brief(monkeypatch, **options) is expected


def test_a_resumed_run_keeps_its_code_until_its_budget_outgrows_it(monkeypatch, tmp_path):
    options = {"algorithm": ALONE, "max_evals": 3000}
    whole = jaxcc.minimize(sphere, -1, 1, 10, **options)
    options["checkpoint"] = tmp_path / "brief"
    assert jaxcc.minimize(sphere, -1, 1, 10, callback=lambda _: True, **options).nfev < whole.nfev
    assert is_brief(monkeypatch, **options)
    assert not is_brief(monkeypatch, **options | {"max_evals": 10**6})
    assert_same(jaxcc.minimize(sphere, -1, 1, 10, **options).x, whole.x)

    options["checkpoint"] = tmp_path / "long"
    with monkeypatch.context() as patch:
        patch.setattr("jaxcc.drivers.task._MOST_BRIEF_RUNS", 0)
        jaxcc.minimize(sphere, -1, 1, 10, callback=lambda _: True, **options)
    assert not is_brief(monkeypatch, **options)


@pytest.mark.parametrize("was_on", [False, True])
def test_a_trace_leaves_the_garbage_collector_as_it_was(was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(ZeroDivisionError), tracing():
            assert not gc.isenabled()
            raise ZeroDivisionError
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
