import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcc


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.adam(0.01),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)),
    ],
    ids=["lbfgs", "adam", "backtracking"],
)
@pytest.mark.long
def test_points_and_gradients_are_counted_and_inside_the_box(optimizer):
    points, gradients = [], []

    def on_host(x):
        points.append(np.array(x).reshape(-1, 4))
        return np.sum((np.array(x) - [0, 3, 1.5, 1.2]) ** 2, axis=-1)

    @jax.custom_vjp
    def watched(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    def backward(x, weight):
        jax.debug.callback(lambda: gradients.append(1))
        return (weight * 2 * (x - jnp.array([0, 3, 1.5, 1.2])),)

    watched.defvjp(lambda x: (watched(x), x), backward)
    result = jaxcc.minimize(watched, 1, 2, 4, algorithm="decc", refine=optimizer, max_evals=1503)
    seen = np.concatenate(points)
    assert 1 <= seen.min() <= seen.max() <= 2
    assert 1453 < len(seen) == result.nfev <= 1503
    assert 0 < len(gradients) == result.njev
    assert result.fun == pytest.approx(2, abs=1e-4)


def test_lbfgs_solves_rosenbrock_when_maximising_too():
    result = jaxcc.minimize(
        lambda x: -rosenbrock(x),
        -2,
        2,
        30,
        algorithm=jaxcc.decc(refine=optax.lbfgs()),
        maximize=True,
        max_evals=5000,
    )
    assert result.fun > -1e-12
    assert (np.diff(result.history.best) >= 0).all()


@pytest.mark.long
def test_nan_gradients_do_no_harm():
    result = jaxcc.minimize(
        lambda x: jnp.sum(x**2 + jnp.sqrt(x - x)), -5, 5, 3, algorithm="decc", refine=optax.lbfgs()
    )
    assert result.fun < 1e-6
    assert result.njev > 0


def test_refine_needs_a_jax_objective():
    with pytest.raises(ValueError, match="refine needs gradients"):
        jaxcc.AskTell(jaxcc.decc(refine=optax.adam(0.1)), -1, 1, 3)


@pytest.mark.long
def test_a_long_line_search_does_not_pass_the_budget():
    def misleading(x):  # Its gradient points uphill, so every line search takes all its steps.
        return 2 * jax.lax.stop_gradient(x.sum()) - x.sum()

    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=300, decrease_factor=0.99)
    algorithm = jaxcc.decc(refine=optax.chain(optax.sgd(1e-3), search))
    result = jaxcc.minimize(misleading, -5, 5, 20, algorithm=algorithm, max_evals=1000)
    assert result.njev > 0 and 500 < result.nfev <= 1000
