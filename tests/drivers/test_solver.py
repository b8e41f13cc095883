"""The pure solver, against outside counters, under JAX's transformations."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import assert_same, output_of, sphere, start_python

import jaxcc

pytestmark = pytest.mark.xdist_group("solver")
KEY = jax.random.fold_in(jax.random.key(0), 0)  # That of AskTell's run.
BOX = {"lower": -5, "upper": 5, "dim": 7}
long = pytest.mark.long


def rugged(x):
    return sphere(np.cumsum(x - 1, axis=1)) - np.cos(3 * x).sum(axis=1)


def finished(solver, key, objective):
    def one_round(state):
        points, state = solver.ask(state)
        return solver.tell(state, objective(points))

    return solver.result(jax.lax.while_loop(lambda state: ~state.done, one_round, solver.init(key)))


@long
def test_the_default_under_vmap_and_scan_counts_only_what_it_wanted():
    def run(key, centre):
        def one_round(state, _):
            points, state = solver.ask(state)
            values = jnp.where(jnp.arange(64) < state.wanted, sphere(points - centre), jnp.inf)
            return solver.tell(state, values), (state.wanted, values.min())

        return jax.lax.scan(one_round, solver.init(key), length=300)

    solver, centres = jaxcc.solver(batch_size=64, max_evals=8000, **BOX), jnp.arange(3.0)
    states, (wanted, least) = jax.jit(jax.vmap(run))(jax.random.split(KEY, 3), centres)
    result = solver.result(states)
    assert result.success.all() and (result.nfev > 8000 - 64).all()
    assert_same((result.nfev, result.fun), (wanted.sum(axis=1), least.min(axis=1)))
    np.testing.assert_allclose(result.x, np.tile(centres, (7, 1)).T, atol=1e-4)


@long
def test_one_vmap_solves_problems_with_their_own_bounds_and_starts():
    def solve(shift):
        x0 = {"w": jnp.zeros((2, 2)) + shift, "n": shift}
        solver = jaxcc.solver(
            "decc",
            shift - 1,
            {"w": shift + 1, "n": jnp.inf},
            x0=x0,
            spread=0.5,
            integrality={"w": False, "n": True},
            maximize=True,
            max_evals=10_000,
        )
        return finished(solver, KEY, lambda p: p["w"].sum(axis=(1, 2)) - (p["n"] - 3 * shift - 0.2) ** 2)

    result = jax.vmap(solve)(jnp.array([1.0, 4, 20]))
    assert result.x["n"].tolist() == [3, 12, 60]
    np.testing.assert_allclose(result.x["w"][:, 0, 1], [2, 5, 21], atol=1e-3)


@pytest.mark.parametrize(
    "described",
    [
        lambda t: {"lower": -t, "upper": t, "dim": 2},
        lambda t: {"lower": [-t, -2], "upper": jnp.ones(2) * t, "x0": [t - 1, 1.0]},
        lambda t: {"bounds": [(-t, t), (-2, 2)], "max_evals": (500 * t).astype(int), "target": t},
        lambda t: {"bounds": {"a": (-t, t)}, "x0": {"a": np.ones(2)}},
        lambda t: {"lower": t, "upper": 9, "x0": t * jnp.ones(2), "log_scale": True, "spread": t},
        lambda t: {
            "lower": 0,
            "upper": t,
            "dim": 2,
            "constraints": NonlinearConstraint(lambda x: x * t, 0, 1),
        },
    ],
)
def test_what_may_be_traced(described):
    def first_points(t):
        solver = jaxcc.solver("decc", **described(t))
        return jax.tree.leaves(solver.ask(solver.init(KEY))[0])

    assert [leaf.shape for leaf in jax.eval_shape(jax.vmap(first_points), jnp.arange(2.0, 5))] == [(3, 50, 2)]


@long
def test_constraints_log_scales_and_noise_with_the_values_told_or_not():
    def solve(constraint, tell):
        def one_round(carry):
            state, key = carry
            (points, state), (key, noise_key) = solver.ask(state), jax.random.split(key)
            values = sphere(points - 2) + 0.001 * jax.random.normal(noise_key, (50,))
            return solver.tell(state, values, points.sum(axis=1) if tell else None), key

        options = {"log_scale": True, "noisy": True, "max_evals": 20_000, "constraint_tol": 1e-9}
        solver = jaxcc.solver("decc", 0.01, 9, 2, constraints=constraint, **options)
        return solver.result(jax.lax.while_loop(lambda c: ~c[0].done, one_round, (solver.init(KEY), KEY))[0])

    for result in (
        solve(LinearConstraint([1, 1], ub=2), False),
        solve(NonlinearConstraint(None, -np.inf, 2), True),
    ):
        assert result.success and result.x.sum() <= 2 + 1e-9 and 0 < result.stderr < 0.001
        np.testing.assert_allclose(result.x, 1, atol=0.05)


def test_a_state_is_saved_as_any_pytree_is(tmp_path):
    def after(state, rounds):
        for _ in range(rounds):
            state = solver.tell(state, rugged(solver.ask(state)[0]))
        return state

    solver = jaxcc.solver("decc", -5, 5, 5, max_evals=4003)
    state = after(solver.init(KEY), 3)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    loaded = jax.tree.unflatten(jax.tree.structure(state), np.load(tmp_path / "state.npz").values())
    for copy in (loaded, pickle.loads(pickle.dumps(state))):
        assert_same(after(copy, 3), after(state, 3))


@long
def test_runs_or_points_may_be_sharded():
    program = """
        import json, jax, jax.numpy as jnp, jaxcc
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        solver, keys = jaxcc.solver("decc", -5, 5, 4, batch_size=52), jax.random.split(jax.random.key(0), 4)
        def run(key, place=lambda points: points):
            def one_round(state, _):
                points, state = solver.ask(state)
                return solver.tell(state, jnp.abs(place(points) - 0.3).max(axis=1)), None
            return solver.result(jax.lax.scan(one_round, solver.init(key), length=20)[0]).fun
        found = [jax.jit(jax.vmap(run))(keys)]
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((4,), ("i",), (kind,))
            split = NamedSharding(mesh, P("i"))
            with jax.set_mesh(mesh):
                found.append(jax.jit(jax.vmap(run))(jax.device_put(keys, split)))
                place = jax.lax.with_sharding_constraint if kind == AxisType.Auto else jax.reshard
                found.append(jax.jit(jax.vmap(lambda key: run(key, lambda x: place(x, split))))(keys))
        mapped = jax.shard_map(jax.vmap(run), mesh=mesh, in_specs=P("i"), out_specs=P("i"), check_vma=False)
        found.append(jax.jit(mapped)(jax.device_put(keys, split)))
        print(json.dumps([each.tolist() for each in found]))
    """
    plain, *sharded = json.loads(
        output_of(start_python(program, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1"))
    )
    assert sharded == [plain] * 5 and len(set(plain)) == 4


def test_mistakes_are_explained_when_traced():
    solver = jaxcc.solver("decc", **BOX, constraints=NonlinearConstraint(None, [0, 0], 1))
    state, rows = jax.eval_shape(solver.init, KEY), np.zeros((50, 2))
    for arguments, message in [
        ((np.zeros(49), rows), r"needs 50 real values.* shape \(49,\)"),
        ((rows, rows), r"shape \(50, 2\)"),
        ((np.zeros(50), rows.T), r"must have shape \(50, 2\)"),
        ((np.zeros(50),), "needs constraint_values"),
    ]:
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(solver.tell, state, *arguments)
    with pytest.raises(ValueError, match=r"under jax\.vmap"):
        solver.ask(jax.eval_shape(jax.vmap(solver.init), jax.random.split(KEY, 2)))
    with pytest.raises(ValueError, match="another algorithm"):
        jaxcc.solver("decc", -1, 1, 3).ask(state)
    with pytest.raises(TypeError, match="expected a state"):
        solver.tell(np.zeros(50), state)
    for options in ({"refine": optax.lbfgs()}, {"algorithm": jaxcc.decc(refine=optax.lbfgs())}):
        with pytest.raises(ValueError, match="refine needs gradients"):
            jaxcc.solver(**BOX, **options)
