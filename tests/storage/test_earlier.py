"""The names and identities of earlier formats are read as the present ones."""

import json

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import DATA, plan_of

import jaxcc
from jaxcc.storage import checkpoint, earlier
from jaxcc.storage.identity import algorithm_identity, check_same


def identity_in(name):
    saved = json.loads(str(np.load(DATA / name)["header"]))["identity"]
    return {key: value for key, value in saved.items() if key.startswith(("algorithm", "members", "stages"))}


@pytest.mark.parametrize("version", [2, 3, 4])
def test_an_earlier_default_is_the_default_but_not_with_other_choices(version):
    saved = identity_in(f"format-{version}/portfolio.npz")
    check_same(saved, algorithm_identity(plan_of(jaxcc.auto())), "it")
    assert earlier.last_format_like(saved) == version
    for plan, message in [
        (plan_of(jaxcc.auto(without=["blocks"])), "methods"),
        (plan_of(jaxcc.auto(settings={"hops.rise": 1})), "settings.rise"),
        (plan_of(jaxcc.auto(), batch_size=64), "batch_size"),
    ]:
        with pytest.raises(ValueError, match=message):
            check_same(saved, algorithm_identity(plan), "it")


def test_a_local_search_that_was_replaced_matches_only_its_successor():
    def identity(search):
        return algorithm_identity(plan_of(jaxcc.decc(local_search=search)))

    wanted = identity(jaxcc.coordinate_search())
    saved = json.loads(json.dumps(wanted).replace("coordinate-search", "coordinates"))
    check_same(saved, wanted, "it")
    assert (earlier.last_format_like(saved), earlier.last_format_like(wanted)) == (4, None)
    with pytest.raises(ValueError, match="stages"):
        check_same(saved, identity(jaxcc.evolution_strategy()), "it")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "constraints"),
    [("format-2/cc-rdg3", ()), ("format-2/described", LinearConstraint([1, 1, 1, 1], ub=20))],
)
def test_a_search_that_has_not_changed_keeps_every_array(name, constraints, tmp_path):
    path = DATA / f"{name}.npz"
    before = checkpoint.load(path)
    jaxcc.AskTell.load(path, constraints=constraints).save(tmp_path / "new.npz")
    after = checkpoint.load(tmp_path / "new.npz")
    for key in before.arrays.keys() - {"search.ranking.lower", "search.ranking.upper"}:
        np.testing.assert_array_equal(after.arrays[key], before.arrays[key], err_msg=key)
