"""Published figures, and the rule by which a mean agrees with one."""

import numpy as np
import pytest

from jaxcc.reports.published import published_means
from jaxcc.reports.statistics import agrees


@pytest.mark.parametrize(
    ("problem", "values", "published", "verdict"),
    [
        ("cec2008:f1", [0, 0], 2e-8, True),
        ("cec2008:f1", [0, 0], 4e-8, False),
        ("cec2008:f2", [10, 10], 29, True),
        ("cec2008:f2", [10, 10.1], 3, False),
        ("cec2008:f5", [0] * 24 + [0.01], 0, False),
        ("cec2008:f5", [0] * 24 + [0.01], 1e-5, True),
        ("cec2008:f5", [0] * 4 + [0.01], 1e-5, False),
        ("cec2008:f5", [0] * 25, 1e-5, False),
        ("cec2008:f7", [-990, -990], -1000, True),
        ("cec2008:f7", [-970, -980], -1000, False),
    ],
)
def test_the_rule_of_agreement(problem, values, published, verdict):
    assert agrees(problem, np.array(values), published) == verdict


def test_figures_apply_only_to_the_official_instance_and_budget():
    assert published_means("cec2008:f3", 1000, 5_000_000)["decc-ml"].mean == 1099
    assert not published_means("cec2008:f3:i1", 1000, 5_000_000)
    assert not published_means("cec2008:f3", 1000, 1_000_000)
