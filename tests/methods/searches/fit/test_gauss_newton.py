"""Whole fits by the default, against known answers and SciPy. Most share one of two shapes."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxcc

DIM = 100
RNG = np.random.default_rng(0)
TRUE, ORDER = RNG.uniform(0.5, 2, DIM), RNG.permutation(DIM)
MATRIX, WANTED = RNG.normal(size=(DIM, DIM)) / 10 + np.eye(DIM), RNG.normal(size=DIM)
CHAIN = np.eye(DIM, dtype=bool) | np.eye(DIM, dtype=bool)[ORDER]


def fit(residuals, x0=1.0, lower=-10, upper=10, **keywords):
    keywords = {"max_evals": 1000, "target": 1e-20} | keywords
    return jaxcc.minimize(residuals, lower, upper, x0=np.full(DIM, x0), residuals=True, jit=False, **keywords)


def misfits_of(model):
    return lambda x: model(x) - model(TRUE)


def chain(x):
    return 3 * x + np.sin(x[ORDER])


def hinged(x):
    return 3 * x + np.maximum(x[ORDER], 0) ** 2 / 2


def test_a_sparse_fit_takes_fewer_evaluations_than_one_plain_jacobian():
    result = fit(misfits_of(chain))
    assert result.success and result.nfev < DIM
    assert_allclose(result.x, TRUE)
    assert_array_equal(result.pattern, CHAIN)
    assert result.diagnostics["jacobian_evals"] <= 4 and not result.diagnostics["only_sum"]


def test_a_dense_fit_loses_little_to_the_groupings():
    result = fit(lambda x: MATRIX @ (x - TRUE), target=1e-12)
    assert result.success and result.nfev < 1.2 * DIM and result.pattern.all()


def test_a_variable_at_zero_hides_no_other():
    assert_array_equal(fit(misfits_of(lambda x: x * (3 + x[ORDER])), x0=0.0).pattern, CHAIN)


def test_rounding_that_couples_all_residuals_is_no_part_of_the_pattern():
    result = fit(misfits_of(lambda x: np.fft.ifft(np.fft.fft(chain(x))).real))
    assert_array_equal(result.pattern, CHAIN)


def test_a_pattern_that_is_wrong_elsewhere_is_learned_again():
    result = fit(misfits_of(hinged), x0=-1.0)
    assert result.success and result.nfev < 2 * DIM
    assert_array_equal(result.pattern, CHAIN)


def test_a_wrong_pattern_does_not_bias_a_fit_that_leaves_residuals():
    def residuals(x):
        return np.append(3 * x[:70] + np.maximum(x[ORDER[:70] % 70], 0) ** 2 / 2 - 4 * TRUE[:70], x[:30] - 1)

    exact = scipy.optimize.least_squares(residuals, TRUE, ftol=1e-14, xtol=1e-14)
    assert fit(residuals, x0=-1.0, max_evals=400).fun <= 2 * exact.cost * (1 + 1e-9)


def test_a_few_residuals_that_read_everything_do_not_spoil_the_rest():
    result = fit(misfits_of(lambda x: np.append(chain(x)[3:], [x.sum(), WANTED @ x, x @ x])))
    assert result.success and result.nfev < 2 * DIM and result.diagnostics["jacobian_evals"] <= 4


def test_wide_residuals_are_measured_where_the_least_depends_on_them():
    def residuals(x):
        return np.append(x[1:] - TRUE[1:], np.append(0, WANTED[1:]) @ np.sin(x) - 3)

    exact = scipy.optimize.least_squares(residuals, np.ones(DIM), ftol=1e-15, xtol=1e-15)
    assert fit(residuals, target=2 * exact.cost * (1 + 1e-8), max_evals=2000).success


def test_bounds_hold_at_every_point_and_give_the_bounded_least():
    exact, norm = scipy.optimize.nnls(MATRIX, WANTED)
    result = fit(lambda x: MATRIX @ x - WANTED, lower=0, target=norm**2 + 1e-12, keep_evaluations=True)
    assert result.nfev < 3 * DIM and result.evaluations.x.min() >= 0
    assert_allclose(result.x, exact, atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_it_starts_on_the_edge_of_where_the_model_fails(bad):
    def residuals(x):
        return np.where(x > 2.5, bad, misfits_of(chain)(x))

    result = fit(residuals, x0=2.5)
    assert result.success and result.nfev < 2 * DIM


def test_a_start_that_fails_is_left():
    assert fit(lambda x: np.nan if (x == 1).all() else misfits_of(chain)(x)).success


def test_far_from_the_start_with_no_bounds():
    result = fit(lambda x: misfits_of(chain)(x - 1000), lower=None, upper=None, spread=1.0, target=1e-16)
    assert result.success and result.nfev < 2 * DIM


@pytest.mark.long
def test_whole_numbers_and_log_scales():
    is_whole = np.arange(DIM) % 2 == 0
    true = np.where(is_whole, (4 * TRUE).round(), TRUE)
    result = fit(lambda x: chain(x) - chain(true), lower=0.01, integrality=is_whole, log_scale=~is_whole)
    assert result.success and result.nfev < 2 * DIM
    assert_array_equal(result.x[is_whole], true[is_whole])


@pytest.mark.long
def test_in_float32_and_in_full_rounds():
    sizes = []

    def of_rows(points):
        sizes.append(len(points))
        return np.array([misfits_of(chain)(x) for x in points], np.float32)

    result = jaxcc.minimize(
        of_rows, -10, 10, DIM, residuals=DIM, vectorized=True, batch_size=8, dtype="float32", target=1e-8
    )
    assert result.success and set(sizes) == {8} and len(sizes) < 25


@pytest.mark.long
def test_hops_find_the_frequencies_where_scipy_sticks():
    times, true, x0 = np.linspace(0, 10, 100), np.array([1, 2, 3.3, 7.1]), np.array([1.0, 1, 1, 5])

    def residuals(x):
        return x[:2] @ np.sin(x[2:, None] * times) - true[:2] @ np.sin(true[2:, None] * times)

    assert scipy.optimize.least_squares(residuals, x0, bounds=(0, 10)).cost > 1
    for seed in range(5):
        assert jaxcc.minimize(
            residuals, 0, 10, x0=x0, residuals=True, jit=False, target=1e-16, seed=seed
        ).success


@pytest.mark.long
def test_hops_do_not_swap_the_answer_for_its_twin():
    times, x0 = np.linspace(-5, 5, 100), np.array([1.0, 0.5, 1, 0])
    data = 2 * np.exp(-(times**2)) + np.random.default_rng(0).normal(0, 0.05, 100)

    def residuals(x):  # Only the squares of the height and of the rate matter.
        return x[0] ** 2 * np.exp(-((x[2] * (times - x[1])) ** 2)) + x[3] - data

    exact = scipy.optimize.least_squares(residuals, x0, ftol=1e-14, xtol=1e-14).x
    for seed in range(5):
        result = jaxcc.minimize(residuals, -3, 3, x0=x0, residuals=True, jit=False, max_evals=5000, seed=seed)
        assert_allclose(result.x, exact, atol=1e-6)


@pytest.mark.long
def test_many_variables_step_by_conjugate_gradients():
    order = np.random.default_rng(0).permutation(600)
    result = jaxcc.minimize(
        lambda x: 3 * x + np.sin(x[order]) - 20,
        x0=np.zeros(600),
        spread=1,
        residuals=True,
        jit=False,
        target=1e-20,
    )
    assert result.success and result.nfev < 100


@pytest.mark.long
def test_past_the_room_for_a_jacobian_a_sparse_one_serves_and_a_dense_one_leaves_the_sum():
    little_room = jaxcc.portfolio(settings={"fit.most_entries": 0, "fit.entries_a_line": 5})
    sparse = fit(misfits_of(chain), algorithm=little_room, max_evals=10_000)
    assert sparse.nfev < DIM and "sum" not in sparse.message
    with pytest.warns(RuntimeWarning, match="only their sum of squares"):
        dense = fit(
            lambda x: (x - TRUE) + (x - TRUE).mean(), algorithm=little_room, max_evals=10_000, target=1e-8
        )
    assert dense.success and dense.diagnostics["only_sum"] and "only their sum of squares" in dense.message


@pytest.mark.long
def test_past_the_room_for_a_pattern_only_the_sum_is_used():
    no_room = jaxcc.portfolio(settings={"fit.most_entries": 0, "fit.entries_a_line": 0, "fit.most_pairs": 0})
    with pytest.warns(RuntimeWarning, match="only their sum of squares"):
        result = fit(lambda x: x - TRUE, algorithm=no_room, target=1e-8)
    assert result.success and result.pattern is None
