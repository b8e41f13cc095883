"""What DECC-ML and the default would launch on a GPU. benchmarks/quality has the rarer cases."""

import pytest
from launches import launches_and_waits, needs_the_gpu_compiler


@pytest.mark.long
@needs_the_gpu_compiler
@pytest.mark.parametrize(
    ("name", "dtype", "loop", "most_launches", "most_waits"),
    [
        ("decc-ml", "float32", "visit", 14, 0),
        ("solver:auto", "float32", "round", 110, 1),
        ("long-solver:auto", "float32", "round", 215, 2),
    ],
)
def test_launches_and_host_waits_of_the_hot_loop(name, dtype, loop, most_launches, most_waits):
    launches, waits = launches_and_waits(name, dtype, loop)
    assert 10 < launches <= most_launches
    assert waits <= most_waits
