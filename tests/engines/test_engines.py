"""Every engine drives the one definition of each algorithm."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import ALGORITHMS, WITNESS, assert_same, sphere

import jaxcc
from jaxcc.engines.choice import choose_engine
from jaxcc.engines.hardware import choose_hardware
from jaxcc.tracing.objective import objective_of


@pytest.mark.long
@pytest.mark.parametrize("name", ALGORITHMS)
def test_the_engines_evaluate_the_same_points_and_count_them(name):
    seen = []
    for engine in ("stepwise", "fused"):
        witness = WITNESS.watch(lambda x: np.where(x[:, 0] > 4, np.nan, sphere(x - 1) + x[:, 0] * x[:, 3]))
        result = jaxcc.minimize(witness, -5, 5, 5, algorithm=name, max_evals=1003, engine=engine)
        assert 953 < result.nfev == len(WITNESS.points) <= 1003
        assert result.fun == np.nanmin(WITNESS.values)
        # Finite differences magnify rounding, until the paths part.
        seen.append(WITNESS.points[: {"shade-qn": 300, "portfolio": 800}.get(name)])
    np.testing.assert_allclose(*seen, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, "stepwise"),
        ({"evals": 4_000_000}, "fused"),
        ({"batching": "vmap"}, "fused"),
        ({"fun": jaxcc.Terms(jnp.square)}, "fused"),
        (
            {"fun": jaxcc.Terms(jnp.square), "algorithm": jaxcc.auto(), "evals": 100_000, "dim": 100},
            "stepwise",
        ),
        ({"fun": jaxcc.Terms(jnp.square), "algorithm": jaxcc.auto(), "evals": 500_000, "dim": 100}, "fused"),
        ({"algorithm": jaxcc.decc(refine=optax.sgd(0.1))}, "fused"),
        ({"engine": "fused"}, "fused"),
        ({"engine": "stepwise", "evals": 10**9}, "stepwise"),
    ],
)
def test_the_rule(change, expected):
    settings = {
        "engine": "auto",
        "algorithm": jaxcc.decc(),
        "fun": sphere,
        "evals": 3_999_999,
        "dim": 3,
        "batching": "loop",
    } | change
    objective = objective_of(jaxcc.Problem(settings.pop("fun"), -1, 1, 3))
    assert (
        choose_engine(
            objective=objective, hardware=choose_hardware(1, 1, settings.pop("batching")), **settings
        )
        == expected
    )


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
    with pytest.warns(UserWarning, match="could not compare the Python that it calls back"):
        assert_same(jaxcc.minimize(WITNESS, -5, 5, 3, checkpoint=tmp_path / "c", **settings), result)
