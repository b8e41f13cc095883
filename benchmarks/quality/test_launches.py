"""What the rarer methods and float64 would launch on a GPU."""

import pytest
from launches import launches_and_waits, needs_the_gpu_compiler


@needs_the_gpu_compiler
@pytest.mark.parametrize(
    ("name", "dtype", "loop", "most_launches", "most_waits"),
    [
        ("decc-ml", "float64", "visit", 14, 0),
        ("undeclared:decc-ml", "float32", "visit", 12, 0),
        ("decc-ml-at-once", "float32", "pass", 350, 12),
        ("shade-qn", "float32", "visit", 48, 1),
        ("solver:decc-ml", "float32", "round", 40, 0),
        ("solver:mirrored-es", "float32", "round", 35, 0),
        ("long-solver:auto", "float64", "round", 230, 2),
    ],
)
def test_launches_and_host_waits_of_the_hot_loop(name, dtype, loop, most_launches, most_waits):
    launches, waits = launches_and_waits(name, dtype, loop)
    assert 10 < launches <= most_launches
    assert waits <= most_waits
