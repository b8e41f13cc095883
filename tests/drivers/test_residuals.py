"""`residuals` through every interface: what a result holds, what is counted, and the errors."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import as_on_an_accelerator, long_case
from worker_objectives import DATA, TIMES, decay

import jaxcc
from jaxcc.cli.main import main
from jaxcc.problem.packing import pack_start
from jaxcc.problem.residuals import UNCOUNTED, as_jacobian, as_residuals, batch_residuals

COUNT, X0 = len(TIMES), np.array([1.0, 1.0, 1.0])
EXACT = scipy.optimize.least_squares(decay, X0, ftol=1e-15, xtol=1e-15, gtol=1e-15)
TARGET = 2 * EXACT.cost * (1 + 1e-9)
BOX = {"lower": 0, "upper": 5, "x0": X0}


def compiled_decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - DATA


def jacobian_of(x):
    return np.column_stack([np.exp(-x[1] * TIMES), -x[0] * TIMES * np.exp(-x[1] * TIMES), np.ones(COUNT)])


def fit(fun=decay, **keywords):
    return jaxcc.minimize(fun, **BOX | {"residuals": True, "jit": False, "max_evals": 300} | keywords)


def assert_consistent(result):
    for x, residuals, fun in zip(
        *np.atleast_2d(result.x, result.residuals), np.ravel(result.fun), strict=True
    ):
        assert_allclose(residuals, decay(x), atol=1e-13)
        assert fun == pytest.approx(residuals @ residuals)


def assert_solved(result, most=60):
    assert_consistent(result)
    assert np.all(result.success) and np.all(result.nfev <= most)
    assert_allclose(result.x - EXACT.x, 0, atol=1e-4)


class Counted:
    def __init__(self, fun=decay):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)


# Reading.


def test_residuals_are_flattened_in_the_order_of_their_leaves():
    tree = {"b": [1, 2.5], "a": np.ma.masked_less([[3, -1]], 0), "c": pd.Series([4.0]), "d": jnp.ones(1)}
    assert_array_equal(as_residuals(tree), [3, np.nan, 1, 2.5, 4, 1])


@pytest.mark.parametrize(
    ("returned", "words"),
    [(None, "real numbers"), ("1", "real numbers"), (np.ones(2, complex), "imaginary"), ([], "at least one")],
)
def test_what_is_no_residual_is_refused(returned, words):
    with pytest.raises(ValueError, match=words):
        as_residuals(returned)


def test_a_batch_is_a_list_of_points_or_leaves_of_rows():
    rows = np.arange(6.0).reshape(2, 3)
    assert_array_equal(batch_residuals({"a": rows[:, 0], "b": rows[:, 1:]}, 2, 3), rows)
    assert_array_equal(batch_residuals([np.nan, {"a": rows[1]}], 2, UNCOUNTED), [[np.nan] * 3, rows[1]])
    with pytest.raises(ValueError, match="a row of residuals for each of the 2 points"):
        batch_residuals(rows.T, 2, 3)


def test_a_jacobian_may_be_sparse_or_nested_as_jax_gives_it():
    x0 = {"v": np.array([1.0, 2.0]), "s": 3.0}
    flat, packing = pack_start(x0, integers=False)

    def residuals(p):
        return {"grid": jnp.outer(p["v"], p["v"]) * p["s"], "one": p["s"] ** 2}

    matrix = jax.jacobian(lambda x: as_residuals(residuals(packing.unpack(x))))(flat)
    assert_array_equal(as_jacobian(jax.jacobian(residuals)(x0), packing, (5, 3)), matrix)
    assert_array_equal(as_jacobian(scipy.sparse.csr_array(np.asarray(matrix)), None, (5, 3)), matrix)
    assert_array_equal(as_jacobian(matrix.tolist(), None, (5, 3)), matrix)
    with pytest.raises(ValueError, match=r"Jacobian, of shape \(5, 3\)"):
        as_jacobian(matrix.T, None, (5, 3))


# Ways to call.


@pytest.mark.parametrize("start", [X0, None])
def test_every_call_of_a_python_objective_is_counted_and_kept(start):
    fun = Counted()
    result = fit(fun, x0=start, dim=3, target=TARGET, keep_evaluations=True)
    assert_solved(result)
    assert_array_equal(result.evaluations.x, fun.points)
    assert_array_equal(result.evaluations.residuals, list(map(decay, fun.points)))
    assert result.nfev == len(fun.points) and result.evaluations.constraints is None


def test_ask_and_tell_takes_the_path_of_minimize_through_a_save(tmp_path):
    search = jaxcc.AskTell(**BOX, residuals=COUNT, max_evals=300)
    while not search.done:
        points = search.ask()
        search.tell(decay(points[-1]), rows=len(points) - 1)
        assert_consistent(search.result())
        if search.result().nfev < 12:
            search.save(tmp_path / "fit.npz")
            search = pickle.loads(pickle.dumps(jaxcc.AskTell.load(tmp_path / "fit.npz")))
        if len(points) > 1:
            search.tell(list(map(decay, points[:-1])))
    assert_array_equal(search.result().history.best, fit().history.best)


def test_a_vectorized_objective_may_return_a_pytree():
    def of_rows(points):
        rows = np.array(list(map(decay, points)))
        return {"early": rows[:, :4].reshape(-1, 2, 2), "late": rows[:, 4:]}

    assert_array_equal(fit(of_rows, vectorized=True).history.best, fit().history.best)


@pytest.mark.parametrize(
    "way", [{}, long_case({"engine": "fused"}), long_case({"runs": 3, "batching": "vmap"})], ids=str
)
def test_a_compiled_objective(way):
    problem = jaxcc.Problem(compiled_decay, **BOX, residuals=True)
    assert problem(X0) == pytest.approx(np.sum(decay(X0) ** 2))
    assert_solved(jaxcc.minimize(problem, jit=True, target=TARGET, max_evals=300, **way))


@pytest.mark.long
@pytest.mark.parametrize("hardware", [jax.checking_leaks, as_on_an_accelerator])
def test_a_solver_learns_a_pattern_for_each_run_under_vmap(hardware):
    def residuals(x, shift):
        return {"chain": 3 * x + jnp.sin(jnp.roll(x, shift)) - 1}

    def run(key, shift):
        def one_round(state, _):
            points, state = solver.ask(state)
            return solver.tell(state, jax.vmap(residuals, (0, None))(points, shift)), None

        return solver.result(jax.lax.scan(one_round, solver.init(key), length=25)[0])

    with hardware():
        solver = jaxcc.solver("auto", -5, 5, 40, residuals=40, target=1e-20)
        results = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2), jnp.array([1, 7]))
    assert results.success.all()
    for pattern, shift in zip(results.pattern, (1, 7), strict=True):
        assert_array_equal(pattern, np.eye(40) + np.roll(np.eye(40), shift, axis=0))


@pytest.mark.long
def test_workers():
    assert_solved(fit(workers=2, target=TARGET), most=100)


@pytest.mark.parametrize(
    "way",
    [
        {"jac": jacobian_of},
        {"fun": lambda x: (decay(x), jacobian_of(x)), "jac": True},
        {"fun": compiled_decay, "jac": "autodiff", "jit": True},
    ],
    ids=["function", "returned", "autodiff"],
)
def test_jac_is_the_jacobian(way):
    result = fit(**way, target=TARGET)
    assert_solved(result, most=30)
    assert result.njev > 5 and not result.diagnostics["jac_refused"]


def test_a_wrong_jacobian_is_refused():
    with pytest.warns(RuntimeWarning, match="differences took its place"):
        assert_solved(fit(jac=lambda x: jacobian_of(x)[:, ::-1], target=TARGET), most=100)


@pytest.mark.parametrize(
    ("algorithm", "way"),
    [
        ("decc", {}),
        long_case("decc-g", {"jit": True, "engine": "fused"}),
        long_case("mirrored-es", {"jit": True}),
        long_case("decc", {"jit": True, "refine": optax.lbfgs()}),
    ],
)
def test_other_algorithms_see_the_sum(algorithm, way):
    fun = compiled_decay if way else decay
    result = fit(fun, algorithm=algorithm, **way)
    of_sum = fit(lambda x: (fun(x) ** 2).sum(), algorithm=algorithm, residuals=False, **way)
    assert_consistent(result)
    assert_allclose(result.history.best, of_sum.history.best, rtol=1e-6)
    assert result.pattern is None and of_sum.residuals is None


@pytest.mark.long
def test_under_noise_the_residuals_are_a_draw_at_the_answer():
    rng = np.random.default_rng(0)
    result = fit(lambda x: decay(x) + rng.normal(0, 1e-3, COUNT), noisy=True, max_evals=3000)
    assert result.fun == pytest.approx(np.sum(decay(result.x) ** 2), abs=5e-3) and result.pattern is None
    assert_allclose(result.residuals, decay(result.x), atol=5e-3)


@pytest.mark.parametrize(
    "constraint",
    [NonlinearConstraint(lambda x: x @ x, 0, 4), long_case(LinearConstraint(np.ones(3), 3, 3))],
    ids=["ball", "plane"],
)
def test_constraints(constraint):
    exact = scipy.optimize.minimize(
        lambda x: np.sum(decay(x) ** 2), X0, bounds=[(0, 5)] * 3, constraints=constraint, tol=1e-14
    )
    result = fit(constraints=constraint, target=exact.fun + 1e-6, keep_evaluations=True)
    assert result.success and result.feasible and result.evaluations.constraints.shape == (result.nfev, 1)
    assert_allclose(result.x, exact.x, atol=1e-2)
    assert_consistent(result)


# Saved work.


def test_a_resume_takes_the_same_path_and_refuses_another_length(tmp_path):
    def stops(x):
        if len(fun.points) == 7:
            raise KeyboardInterrupt
        return decay(x)

    fun, path = Counted(stops), tmp_path / "fit.npz"
    with pytest.raises(KeyboardInterrupt):
        fit(fun, checkpoint=path)
    with pytest.raises(ValueError, match=f"returned 3 residual.*there were {COUNT}"):
        fit(lambda x: x, checkpoint=path)
    assert_array_equal(fit(checkpoint=path).history.best, fit().history.best)


@pytest.mark.parametrize("form", ["record", "residuals", "sums"])
def test_going_on_from_evaluated_points(form):
    record, fun = fit(max_evals=6, keep_evaluations=True).evaluations, Counted()
    given = {"record": record, "residuals": (record.x, record.residuals), "sums": (record.x, record.fun)}[
        form
    ]
    result = fit(fun, evaluated=given, target=TARGET)
    assert_solved(result)
    assert result.nfev == len(fun.points)
    assert (fun.points[0] == record.x[record.fun.argmin()]).all() == (form == "sums")


@pytest.mark.parametrize("fun", [decay, compiled_decay])
def test_a_study(fun, tmp_path):
    problem = jaxcc.Problem(fun, **BOX, residuals=True, name="decay")
    for runs in (1, 2):
        done = jaxcc.study(
            ["auto"], [problem], runs=runs, max_evals=300, target=TARGET, out=tmp_path / "study"
        )
    assert (done.cells[0].fun <= TARGET).all() and (done.cells[0].nfev < 60).sum() == 2


def test_the_command_line_goes_on_from_its_own_file(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    model = "import jaxcc, worker_objectives\nproblem = jaxcc.Problem(worker_objectives.decay, 0, 5, 3)"
    (tmp_path / "a_decay.py").write_text(model)
    line = "run a_decay.py:problem --no-jit --x0 1,1,1 --keep-evaluations --json --out out --max-evals"
    assert main(f"{line} 6".split()) == 2 and "residuals" in capfd.readouterr().err
    assert main(f"{line} 6 --residuals".split()) == 0
    capfd.readouterr()
    assert main(f"{line} 60 --residuals --evaluated out/evaluations.csv".split()) == 0
    assert_allclose(json.loads(capfd.readouterr().out)["residuals"], [EXACT.fun], atol=1e-6)
    table = pd.read_csv("out/evaluations.csv")
    assert_allclose((table.filter(like="residual") ** 2).sum(axis=1), table["fun"])


# Mistakes.


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_a_length_that_changes_is_an_error_with_the_result_so_far(on_error):
    fun = Counted(lambda x: decay(x)[: COUNT - (len(fun.points) > 6)])
    with pytest.raises(ValueError, match=f"returned {COUNT - 1} residual.*there were {COUNT}") as raised:
        fit(fun, on_error=on_error)
    assert raised.value.result.nfev == 6
    assert_consistent(raised.value.result)


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan])
def test_a_residual_that_is_not_finite_fails_its_point(bad):
    fun = Counted(lambda x: np.append(decay(x)[1:], bad) if len(fun.points) % 5 == 0 else decay(x))
    result = fit(fun, target=TARGET, keep_evaluations=True)
    assert_solved(result, most=150)
    assert np.isnan(result.evaluations.fun[4::5]).all()


@pytest.mark.parametrize("way", [{"jit": False}, {"jit": "auto"}, {"vectorized": True}], ids=str)
def test_a_vector_without_the_keyword_is_an_error_that_names_it(way):
    with pytest.raises(ValueError, match="residuals=True"):
        fit(lambda x: x - 1, residuals=False, **way)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxcc.AskTell(**BOX, residuals=True), "give the number of residuals"),
        (lambda: jaxcc.solver(**BOX, residuals=True), "give the number of residuals"),
        (lambda: fit(maximize=True), "leave out maximize"),
        (lambda: fit(residuals="yes"), "True, False or their number"),
        (lambda: fit(residuals=-2), "True, False or their number"),
        (lambda: fit(compiled_decay, residuals=4, jit=True), "where there were 4"),
        (lambda: fit(lambda x: np.nan), "has not shown its residuals"),
        (lambda: fit(residuals=COUNT, evaluated=([X0], [[1.0, 2.0]])), "evaluated have 2 residual"),
        (lambda: jaxcc.minimize(jaxcc.suites.cec2008(1, 3), residuals=True), "no residuals"),
    ],
)
def test_mistakes(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
