"""A study's unfinished runs carry on: those of an earlier portfolio, and those under noise."""

import json

import numpy as np
import pytest
from support import DATA, sphere

import jaxcc
from jaxcc.storage import checkpoint, earlier_portfolio


@pytest.mark.parametrize("version", [2, 3])
def test_an_earlier_portfolio_is_known_by_its_arrays(version, tmp_path):
    arrays = dict(np.load(DATA / f"format-{version}" / "portfolio.npz"))
    header = json.loads(str(arrays["header"])) | {"identity": {}}  # As a study wrote it.
    np.savez(tmp_path / "run.npz", **arrays | {"header": json.dumps(header)})
    assert earlier_portfolio.format_of(checkpoint.load(tmp_path / "run.npz").header["identity"]) == version


@pytest.mark.long
def test_a_noisy_run_that_stops_within_a_race_takes_the_same_path(tmp_path):
    def objective(x):
        seen.append(x.copy())
        if len(seen) == stop:
            seen.pop()
            raise RuntimeError("stopped")
        return sphere(x)

    def solve(name):
        problem = jaxcc.Problem(objective, -5, 5, 3, noisy=True, name="p")
        jaxcc.study(["auto"], [problem], runs=1, max_evals=400, jit=False, out=tmp_path / name)

    seen, stop = [], None
    solve("whole")
    whole, seen, stop = seen, [], 56
    with pytest.raises(RuntimeError, match="stopped"):
        solve("cut")
    stop = None
    solve("cut")
    np.testing.assert_array_equal(seen, whole)
