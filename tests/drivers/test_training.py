"""Training: noise that a round shares, the mean, single points, and a state that stays small."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import assert_same, long_case, output_of, sphere, start_python
from training import minibatch_loss, noisy_solver, trained

import jaxcc
from jaxcc.cli.main import main

X0 = {"bias": np.zeros(2), "weights": np.zeros((2, 3))}


@pytest.mark.long
@pytest.mark.parametrize("width", [4, 7, 256])
def test_a_plain_scan_ends_the_run_and_every_generation_is_one_round(width):
    solver = noisy_solver(width=width, rounds=600)
    state, (wanted, points, means) = trained(
        solver, jax.random.key(0), 600, watch=lambda now: (now.wanted, solver.ask(now)[0], solver.mean(now))
    )
    result, pairs = solver.result(state), (width - 2) // 2
    assert result.success and sphere(result.x - 1) < 0.01 + 2 / pairs**1.5  # From 10.
    assert np.sum((wanted > 0) & (wanted < width)) <= 1
    centres = (points[:, :pairs] + points[:, pairs : 2 * pairs]) / 2
    is_generation = np.isclose(centres, means[:, None]).all(axis=(1, 2)) & points.std(axis=1).all(axis=1)
    assert is_generation.sum() * width == result.diagnostics["strategy_evals"] > 0.8 * result.nfev


def states_of(solver, rounds):
    """The state after each round. From Python, all budgets share the compiled `ask` and `tell`."""
    key, loss = jax.random.key(0), jax.jit(minibatch_loss)
    states = [solver.init(key)]
    for noise_key in jax.random.split(jax.random.fold_in(key, 1), rounds):
        points, state = solver.ask(states[-1])
        states.append(solver.tell(state, loss(points, noise_key)))
    return states[1:]


@pytest.mark.xdist_group("noisy solver")
def test_the_result_is_the_mean_until_the_last_contest():
    solver = noisy_solver()
    *before, last = states_of(solver, 200)
    for state in before[3:]:
        result = solver.result(state)
        np.testing.assert_array_equal(result.x, solver.mean(state))
        assert np.isnan(result.stderr)
    result = solver.result(last)
    assert result.stderr > 0 and sphere(result.x - 1) < sphere(solver.mean(last) - 1) + 0.02


@pytest.mark.xdist_group("noisy solver")
def test_too_few_shared_rounds_give_no_standard_error():
    solver = noisy_solver(rounds=30)
    result = solver.result(states_of(solver, 30)[-1])
    assert result.success and np.isnan(result.stderr)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "decc"},
        long_case({}),
        pytest.param({"engine": "fused"}, marks=pytest.mark.long),
        pytest.param({"batching": "vmap", "batch_size": 10}, marks=pytest.mark.long),
        pytest.param({"algorithm": "decc", "batch_size": 10}, marks=pytest.mark.long),
    ],
)
def test_all_points_of_a_batch_share_a_key_and_no_two_batches_do(options):
    def note(words):
        batches.append(np.array(words).reshape(-1, 2))
        return np.zeros(words.shape[:-1])

    def objective(x, key):
        return sphere(x) + jax.pure_callback(note, x[0], jax.random.key_data(key), vmap_method="expand_dims")

    batches = []
    jaxcc.minimize(objective, -5, 5, 2, noisy="shared", max_evals=1000, **options)
    assert all((batch == batch[0]).all() for batch in batches) and len(batches) >= 20
    _, repeats = np.unique([batch[0] for batch in batches], axis=0, return_counts=True)
    assert repeats.max() == (
        5 if options.get("algorithm") == "decc" and "batch_size" in options else 1
    )  # The members' batch comes in five parts.


@pytest.mark.long
def test_shared_noise_on_the_command_line_and_in_a_study(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(
        "import jax, jaxcc\n"
        "f = jaxcc.Problem(lambda x, key: (x**2).sum() + 1e3 * jax.random.normal(key), -5, 5, 3)\n"
    )
    box = ["--max-evals", "3000", "--json"]
    for words, is_solved in (("m.py:f --noisy shared", True), ("--noisy m.py:f", False)):
        assert main(["run", *words.split(), *box, "--out", f"run-{is_solved}"]) == 0
        json.loads(capsys.readouterr().out)
        assert (sphere(np.loadtxt(f"run-{is_solved}/best.txt")) < 1e-2) == is_solved
    settings = {"runs": 1, "max_evals": 1000, "out": "study"}
    jaxcc.study(["auto"], [jaxcc.Problem(minibatch_loss, -5, 5, 3, noisy="shared", name="p")], **settings)
    with pytest.raises(ValueError, match="noisy shared, not True"):
        jaxcc.study(["auto"], [jaxcc.Problem(minibatch_loss, -5, 5, 3, noisy=True, name="p")], **settings)


def test_a_python_objective_has_no_key_to_share():
    with pytest.raises(ValueError, match="pass noisy=True"):
        jaxcc.minimize(sphere, -5, 5, 3, noisy="shared", jit=False)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "decc"},
        {"algorithm": "mirrored-es", "bounds": (-3, 3)},
        pytest.param({"log_scale": True, "bounds": (0.01, 9)}, marks=pytest.mark.long),
        pytest.param(
            {"constraints": LinearConstraint(np.ones(8), 5, 5, True), "bounds": (-3, 3)},
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_spread_of_zero_freezes_a_leaf(options):
    x0, spread = jax.tree.map(lambda leaf: leaf + 0.3, X0), {"bias": 0, "weights": 0.5}
    options = dict(options)
    lower, upper = options.pop("bounds", (None, None))
    search = jaxcc.AskTell(lower=lower, upper=upper, x0=x0, spread=spread, max_evals=3000, **options)
    while not search.done:
        points = search.ask()
        assert (points["bias"] == 0.3).all()
        search.tell(sphere(points["bias"] - 1) + sphere(points["weights"] - 1).sum(axis=1))
    assert (search.result().x["bias"] == 0.3).all() and search.result().x["weights"].min() > 0.6


@pytest.mark.parametrize(
    ("algorithm", "dim"),
    [
        ("mirrored-es", 6),
        ("decc", 6),
        long_case("mirrored-es", 40_000),
        pytest.param("mirrored-es", 200, marks=pytest.mark.long),
    ],
)
def test_a_point_is_its_row_of_the_batch(algorithm, dim):
    @jax.jit
    def rows_of(state):
        return jax.lax.map(lambda row: solver.point(state, row)["w"], jnp.arange(24), batch_size=5)

    solver = jaxcc.solver(algorithm, -2, 2, x0={"w": np.zeros((2, dim // 2))}, batch_size=24)
    state = solver.init(jax.random.key(0))
    for _ in range(5):
        points = solver.ask(state)[0]["w"]
        np.testing.assert_allclose(rows_of(state), points, atol=1e-12)
        state = solver.tell(state, sphere(points - 1).sum(axis=1))
    with pytest.raises(ValueError, match="from 0 to 23"):
        solver.point(state, 24)


@pytest.mark.long
def test_each_device_can_draw_its_own_rows():
    program = """
        import jax, jax.numpy as jnp, numpy as np, jaxcc
        from jax.sharding import PartitionSpec as P

        solver = jaxcc.solver("mirrored-es", x0=np.zeros(500), spread=1.0, batch_size=16)
        loss, mesh = lambda x: jnp.sum((x - 1) ** 2), jax.sharding.Mesh(jax.devices(), "rows")

        def own_values(state, rows):
            assert rows.shape == (4,)
            return jax.lax.map(lambda row: loss(solver.point(state, row)), rows)

        specs = dict(mesh=mesh, in_specs=(P(), P("rows")), out_specs=P("rows"), check_vma=False)
        spread = jax.jit(jax.shard_map(own_values, **specs))
        state = solver.init(jax.random.key(0))
        for _ in range(8):
            values = spread(state, jnp.arange(16))
            np.testing.assert_allclose(values, jax.vmap(loss)(solver.ask(state)[0]), rtol=1e-5)
            state = solver.tell(state, np.asarray(values))
        print(len(values.devices()))
    """
    assert output_of(start_python(program, JAX_NUM_CPU_DEVICES="4")).strip() == "4"


@pytest.mark.parametrize(
    ("algorithm", "noisy", "dim"),
    [("mirrored-es", False, 5000), ("mirrored-es", True, 5000), ("auto", True, 100_000)],
)
def test_the_state_has_at_most_24_numbers_a_variable(algorithm, noisy, dim):
    solver = jaxcc.solver(algorithm, x0=np.zeros(dim), spread=1, noisy=noisy, batch_size=1024)
    assert (
        sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(solver.init, jax.random.key(0)))) <= 24 * dim
    )


@pytest.mark.long
@pytest.mark.parametrize("engine", ["stepwise", "fused"])
def test_minimize_evaluates_a_wide_batch_in_pieces(engine):
    def note(points):
        sizes.append(points.nbytes)
        return sphere(points - 1)

    sizes, x0 = [], np.zeros(300_000)
    result = jaxcc.minimize(
        lambda x: jax.pure_callback(note, x[0], x, vmap_method="expand_dims"),
        x0=x0,
        spread=0.1,
        algorithm="mirrored-es",
        batch_size=256,
        max_evals=820,
        engine=engine,
    )
    assert sum(sizes) == result.nfev * x0.nbytes and max(sizes) < 128 * x0.nbytes
    assert result.fun == pytest.approx(sphere(result.x - 1)) and result.fun < len(x0) - 10


@pytest.mark.long
@pytest.mark.xdist_group("noisy solver")
def test_orbax_saves_and_restores_the_state(tmp_path):
    checkpointer = pytest.importorskip("orbax.checkpoint").StandardCheckpointer()
    solver = noisy_solver()
    state = states_of(solver, 10)[-1]
    checkpointer.save(tmp_path / "state", state)
    checkpointer.wait_until_finished()
    restored = checkpointer.restore(tmp_path / "state", solver.init(jax.random.key(1)))
    assert_same(*(solver.ask(solver.tell(each, jnp.arange(64.0)))[0] for each in (restored, state)))
