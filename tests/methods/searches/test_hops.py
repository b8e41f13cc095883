"""The default among many local minima, and the published model that it is shown on."""

import runpy

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import pdist
from support import ROOT, lennard_jones

import jaxcc

long = pytest.mark.long


@pytest.mark.parametrize("keywords", [{}, pytest.param({"batching": "vmap", "batch_size": 64}, marks=long)])
def test_the_best_point_outlives_the_hops_that_leave_it(keywords):
    def check(result):
        np.testing.assert_allclose(jax.vmap(lennard_jones)(result.x), result.fun, rtol=1e-10)
        bests.append(result.fun)

    bests, box = [], optimize.Bounds(np.full((13, 3), -2), 2)
    options = {"jac": "autodiff", "max_evals": 10_000, "runs": 2, "callback": check}
    result = jaxcc.minimize(lennard_jones, bounds=box, **options, **keywords)
    assert result.x.shape == (2, 13, 3) and len(bests) > 20
    assert (np.diff(bests, axis=0) <= 0).all()


@pytest.mark.parametrize(
    ("rings", "radius", "energy"), [((5, 10), 1300, 366.94157), ((5, 12, 18), 2000, 737.88309)]
)
def test_the_wind_model_gives_the_studys_own_values(rings, radius, energy):
    circles = [
        radius * (n + 1) / len(rings) * np.exp(2j * np.pi * np.arange(k) / k) for n, k in enumerate(rings)
    ]
    places, model = np.concatenate([[0], *circles]), runpy.run_path(ROOT / "examples" / "wind_farm.py")
    assert model["yearly_energy"](np.column_stack([places.real, places.imag])) == pytest.approx(
        energy, abs=1e-4
    )


def test_the_saved_layout_is_feasible_and_passes_the_studys_best():
    places = np.loadtxt(ROOT / "docs" / "data" / "wind16.csv", delimiter=",", skiprows=1)
    model = runpy.run_path(ROOT / "examples" / "wind_farm.py")
    assert places.shape == (16, 2) and np.hypot(*places.T).max() < 1300 + 1e-6
    assert pdist(places).min() > 260 - 1e-6
    assert model["BEST_KNOWN"] < model["yearly_energy"](places) == pytest.approx(423.314, abs=1e-3)
