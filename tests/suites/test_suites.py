import collections
import csv

import jax
import numpy as np
import pytest
from support import DATA

import jaxcc
from jaxcc.suites import cec2008, cec2010, cec2013

OFFICIAL = collections.defaultdict(dict)
for row in csv.DictReader((DATA / "suite_values.csv").read_text().splitlines()):
    OFFICIAL[row["suite"], int(row["function"]), int(row["dim"])][int(row["point"])] = float(row["value"])


@pytest.mark.parametrize(("suite", "function", "dim"), OFFICIAL)
def test_official_values(suite, function, dim, request):
    if suite == "cec2013":
        problem = cec2013(function, data_dir=request.getfixturevalue("cec2013_dir"))
    else:
        problem = cec2008(function, dim=dim) if suite == "cec2008" else cec2010(function)
    i = np.arange(1, dim + 1)
    for k, value in OFFICIAL[suite, function, dim].items():
        point = problem.upper * (2 * ((7919 * i**2 + 104729 * i * k + k) % 10007) / 10007 - 1) * (k > 0)
        assert problem(point) == pytest.approx(value, rel=1e-9)
    assert (problem.x_opt is None) == ((suite, function) in [("cec2008", 7), ("cec2013", 14)])
    if problem.x_opt is not None:
        assert problem(problem.x_opt) == 0
    point[dim // 2] = np.nan
    assert np.isnan(problem(point))
    for length in (1, dim + 1):
        with pytest.raises(ValueError, match=f"{dim} variables"):
            problem(np.zeros(length))


@pytest.mark.parametrize(
    ("function", "first", "last"),
    [
        (1, 97.24993590965357, -52.37253286863172),
        (2, -26.887898840676314, -99.9569896430567),
        (3, -75.42752833631761, 85.15693733816968),
        (4, 3.8465943598559065, -4.98355304166747),
        (5, 540.1551421766105, 549.8571514888881),
        (6, 27.007757108830525, 27.492857574444407),
    ],
)
def test_official_shifts_are_exact(function, first, last):
    shift = np.array(cec2008(function, dim=1200).x_opt)
    assert (shift[0], shift[999]) == (first, last)
    np.testing.assert_array_equal(shift[:7], cec2008(function, dim=7).x_opt)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: cec2008(1, 2, instance=n),
        lambda n: cec2008(7, 2, instance=n),
        lambda n: cec2010(9, instance=n),
    ],
)
def test_seeded_instances_are_repeatable_and_fresh(make):
    values = [float(problem(problem.upper / 3)) for problem in map(make, (0, 1, 2, 1))]
    assert len(set(values)) == 3
    assert values[1] == values[3]


def test_facts_of_the_suites(cec2013_dir):
    assert (cec2008(3, 10).bias, cec2008(3, 10).protocol.max_evals) == (390, 50_000)
    assert (cec2010(1).protocol.max_evals, cec2010(1).protocol.checkpoints) == (3_000_000, (4, 20, 100))
    assert [len(cec2010(function).groups) for function in (1, 4, 9, 14, 19)] == [0, 1, 10, 20, 1]
    overlapping = cec2013(13, cec2013_dir).groups
    assert {len(np.intersect1d(*overlapping[block : block + 2])) for block in range(19)} == {5}


@pytest.mark.parametrize("function", range(1, 8))
def test_float32_stays_float32_and_close(function):
    single, double = cec2008(function, 100, dtype="float32"), cec2008(function, 100)
    with jax.numpy_dtype_promotion("strict"):
        value = single(single.upper / 3)
    assert value.dtype == np.float32
    assert value == pytest.approx(float(double(single.upper / 3)), rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cec2008(8),
        lambda: cec2008(1, 1),
        lambda: cec2008(1, 5, instance=-1),
        lambda: cec2010(0),
        lambda: cec2013(16),
    ],
)
def test_bad_numbers_are_refused(make):
    with pytest.raises(ValueError, match="must be at"):
        make()


def test_a_problem_is_a_pytree():
    problem = cec2008(1, 4)
    copy = jax.jit(lambda same: same)(problem)
    assert isinstance(copy, jaxcc.Problem)
    assert (copy.name, copy.dim, copy(problem.x_opt + 1)) == ("cec2008:f1", 4, 4)
