"""The value of a result is what the user's own function gives at its point, or the user is told."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint, rosen
from support import sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("the user's function")
SMALL = {"lower": -5, "upper": 5, "dim": 3, "algorithm": "decc", "max_evals": 500}


def decay(x):
    try:
        return solve_ivp(lambda t, y: -x[0] * y, (0, 1), [1.0]).y[0, -1] ** 2
    except Exception:
        return 1e10


def in_solver_loop(fun):
    return jaxcc.run(jaxcc.decc(), jaxcc.Problem(fun, -5, 5, 3), jax.random.key(0), 500)


DRIVERS = {
    "stepwise": lambda fun: jaxcc.minimize(fun, jit=True, **SMALL),
    "fused": lambda fun: jaxcc.minimize(fun, engine="fused", **SMALL),
    "run": in_solver_loop,
    "constraint": lambda fun: jaxcc.minimize(
        sphere, constraints=NonlinearConstraint(fun, 0, 1), jit=True, **SMALL
    ),
    "term": lambda fun: jaxcc.minimize(
        jaxcc.Problem(jaxcc.Structure(jaxcc.Terms(fun, np.array([[0, 1, 2]]))), -5, 5, 3), max_evals=500
    ),
}


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("fun", [decay, lambda x: sphere(x) + decay(x)], ids=["whole", "one term"])
def test_an_except_that_swallows_a_tracing_error(fun, driver):
    with pytest.raises(TypeError, match="jit=False"):
        DRIVERS[driver](fun)


def test_a_caught_error_that_changes_nothing_is_no_alarm():
    def logged(x):
        try:
            print(float(x[0]))
        except TypeError:
            print("traced")
        return sphere(x)

    with warnings.catch_warnings(action="error"):
        result = jaxcc.minimize(logged, **SMALL)
    assert result.fun == pytest.approx(sphere(result.x))


@pytest.mark.parametrize("driver", DRIVERS)
def test_an_index_out_of_range(driver):
    with pytest.raises(IndexError, match="3"):
        DRIVERS[driver](lambda x: (x[1] - 1) ** 2 + (x[2] - 2) ** 2 + (x[3] - 3) ** 2)


@pytest.mark.parametrize("dim", [3, 50])
def test_a_function_of_columns(dim):
    with pytest.raises(ValueError, match="points are rows"):
        jaxcc.minimize(rosen, **SMALL | {"dim": dim}, jit=False, vectorized=True, batch_size=50)


def test_a_function_that_picks_rows_of_a_square_batch():
    options = SMALL | {"vectorized": True, "batch_size": 3}
    with pytest.raises(ValueError, match="points are rows"):
        jaxcc.minimize(lambda x: x[0] ** 2 + x[1] ** 2 + x[2] ** 2, **options)
    result = jaxcc.minimize(lambda rows: sphere(rows) / len(rows[0]), **options)
    assert result.fun == sphere(result.x) / 3


def test_a_square_batch_of_rows_costs_no_more_evaluations():
    seen = []
    result = jaxcc.minimize(
        lambda rows: (seen.extend(rows), sphere(rows))[1], **SMALL, jit=False, vectorized=True, batch_size=3
    )
    assert len(seen) == result.nfev <= 500 and result.fun == sphere(result.x)


class Quantity(np.ndarray):
    """A stand-in for astropy's, in metres or centimetres. It converts when it subtracts."""

    def __new__(cls, value, unit):
        made = np.asarray(value, float).view(cls)
        made.unit = unit
        return made

    def __array_finalize__(self, source):
        self.unit = getattr(source, "unit", None)

    @property
    def metres(self):
        return np.asarray(self) * {"m": 1, "cm": 0.01}[self.unit]

    def __sub__(self, other):
        return self.metres - other.metres


@pytest.mark.parametrize("jit", [True, False])
def test_quantities_in_args_keep_their_units(jit):
    def gap(x, a, b):
        return sphere(x - (a - b))

    lengths = Quantity([1, 2, 3], "m"), Quantity([100, 200, 300], "cm")
    result = jaxcc.minimize(gap, args=lengths, jit=jit, **SMALL)
    assert result.fun == pytest.approx(sphere(result.x))


def test_bounds_in_two_units():
    with pytest.raises(ValueError, match="upper is in m, but lower is in cm"):
        jaxcc.minimize(sphere, Quantity(1, "cm"), Quantity(2, "m"), 3)
    with pytest.raises(ValueError, match="bounds is in m, but bounds is in cm"):
        jaxcc.AskTell(bounds=[(Quantity(1, "cm"), Quantity(2, "m"))])


@dataclasses.dataclass
class Box:
    width: float
    height: float
    depth: float
    volume: float = dataclasses.field(init=False)

    def __post_init__(self):
        self.volume = self.width * self.height * self.depth


@pytest.mark.parametrize("options", [{}, {"jit": False}, {"runs": 2}, {"jit": False, "vectorized": True}])
def test_a_derived_field_is_no_variable(options):
    def cost(box):
        return (box.volume - 2) ** 2 + box.width**2

    result = jaxcc.minimize(cost, 1, 3, x0=Box(2.0, 2.0, 2.0), algorithm="decc", max_evals=500, **options)
    np.testing.assert_allclose(result.fun, cost(Box(result.x.width, result.x.height, result.x.depth)))
    np.testing.assert_allclose(result.fun, cost(result.x))
