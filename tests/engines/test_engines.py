"""Which engine a call gets, and that a user's own search runs on each."""

import dataclasses
import types

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import WITNESS, assert_same, plan_of, sphere

import jaxcc
from jaxcc.drivers.task import Work
from jaxcc.engines.choice import choose_engine
from jaxcc.engines.hardware import Hardware
from jaxcc.tracing.problems import objective_of


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "stepwise"),
        ({"max_evals": 4_000_000}, "fused"),
        ({"batching": "vmap"}, "fused"),
        ({"fun": jaxcc.Terms(jnp.square)}, "fused"),
        ({"fun": jaxcc.Terms(jnp.square), "algorithm": "auto", "max_evals": 100_000}, "stepwise"),
        ({"fun": jaxcc.Terms(jnp.square), "algorithm": "auto", "max_evals": 500_000}, "fused"),
        ({"refine": optax.sgd(0.1)}, "fused"),
        ({"engine": "fused"}, "fused"),
        ({"engine": "stepwise", "max_evals": 10**9}, "stepwise"),
    ],
)
def test_minimize_takes_the_engine_that_its_manual_says(options, expected, monkeypatch):
    def running(work, *_):
        raise LookupError(work.engine)

    monkeypatch.setattr(Work, "running", running)
    settings = {"fun": sphere, "algorithm": "decc", "max_evals": 3_999_999, "devices": 1} | options
    with pytest.raises(LookupError, match=expected):
        jaxcc.minimize(lower=-1, upper=1, dim=100, **settings)


@pytest.mark.parametrize(
    ("platform", "fun", "expected"),
    [("cpu", sphere, "stepwise"), ("gpu", sphere, "fused"), ("gpu", WITNESS, "stepwise")],
)
def test_wide_batches_stay_on_an_accelerator_unless_the_objective_calls_back(platform, fun, expected):
    hardware = Hardware([types.SimpleNamespace(platform=platform)], "vmap", [], runs=25)
    plan, objective = (
        plan_of(jaxcc.portfolio(), 10, batch_size=64),
        objective_of(jaxcc.Problem(fun, -1, 1, 10)),
    )
    assert choose_engine("auto", plan, objective, 10_000, hardware, np.inf) == expected


@dataclasses.dataclass(frozen=True)
class Halving:
    """Tries half of the context vector, and sorts, which no single kernel can."""

    generations: int = 3

    def init(self, context):
        return 0

    def ask(self, memory, key, context):
        return memory + 1, jnp.stack([context.x / 2, jnp.sort(context.x) * 1e9], axis=1)

    def tell(self, memory, context, points, values):
        return memory


@pytest.mark.parametrize("options", [{"engine": "stepwise"}, {"batching": "vmap"}])
def test_a_users_whole_vector_search(options, tmp_path):
    settings = {"algorithm": jaxcc.decc(local_search=Halving()), "max_evals": 1000, **options}
    result = jaxcc.minimize(WITNESS.watch(sphere), -5, 5, 3, **settings)
    batches = [batch.reshape(-1, 3) for batch in WITNESS.batches]
    assert [len(batch) for batch in batches[:5]] == [50, 2, 2, 2, 50]
    np.testing.assert_array_equal(batches[3][0], batches[0][sphere(batches[0]).argmin()] / 8)
    assert abs(np.concatenate(batches)).max() == 5
    jaxcc.minimize(WITNESS, -5, 5, 3, checkpoint=tmp_path / "c", callback=lambda _: True, **settings)
    assert_same(jaxcc.minimize(WITNESS, -5, 5, 3, checkpoint=tmp_path / "c", **settings), result)
