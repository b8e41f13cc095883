"""Whether RDG2 finds the groups of CEC 2010. The tests have one function of each structure."""

import numpy as np
import pytest

import jaxcc


@pytest.mark.parametrize("function", [1, 2, 4, 5, 7, 8, 9, 10, 12, 13, 14, 15, 17, 18, 19, 20])
def test_rdg2_recovers_the_true_groups(function):
    problem = jaxcc.suites.cec2010(function)
    found = jaxcc.find_groups(problem)
    assert sorted(group.tolist() for group in found.groups) == sorted(
        group.tolist() for group in problem.groups
    )
    assert len(found.separable) + sum(map(len, found.groups)) == 1000
    assert found.nfev < 6 * 1000 * np.log2(1000)  # Two tests of three points for each level of halving.
