"""A quick part of the paper's Table IV. `jaxcc reproduce` runs all of it."""

import pytest

import jaxcc
from jaxcc.reports.published import published_means
from jaxcc.reports.statistics import agrees


@pytest.mark.parametrize(
    ("name", "function"), [("decc-ml", 4), ("decc", 4), ("decc-nw", 4), ("decc-g", 4), ("mlcc", 2)]
)
def test_means_agree_with_table_iv(name, function):
    problem = jaxcc.suites.cec2008(function, 100)
    # DECC-NW's mean on f4 is set by its few worst runs, so it needs all 25 of the protocol.
    result = jaxcc.minimize(problem, algorithm=name, runs=25 if name == "decc-nw" else 4, count="trials")
    assert agrees(problem.name, result.fun, published_means(problem.name, 100, 500_000)[name].mean), (
        result.fun
    )
