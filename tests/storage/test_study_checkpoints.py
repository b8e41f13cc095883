"""A study's unfinished runs carry on."""

import numpy as np
import pytest
from support import sphere

import jaxcc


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
    stop, told = None, len(seen)
    solve("cut")
    del seen[told]  # The call that checks the best point.
    np.testing.assert_array_equal(seen, whole)
