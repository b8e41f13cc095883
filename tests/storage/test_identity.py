"""Saved work is continued only with what made it."""

import dataclasses
import functools
import json
import shutil
import types

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from support import DATA, bowl, output_of, plan_of, sphere, start_python

import jaxcc
from jaxcc.cycle.first_state import state_shapes
from jaxcc.cycle.setup import Goal
from jaxcc.drivers.task import Task
from jaxcc.methods.algorithm import prepare
from jaxcc.methods.recipes import RECIPES
from jaxcc.problem.problem import description_of
from jaxcc.storage import names
from jaxcc.storage.identity import algorithm_identity, entry

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"lower": -5, "upper": 5, "dim": 2, "algorithm": "decc", "max_evals": 200}


class Slotted:
    __slots__ = ("_hidden",)

    def __init__(self, hidden):
        self._hidden = hidden


MAKERS = {
    "Series": lambda n: pd.Series([1.0, n]),
    "labels": lambda n: pd.Series([1.0], index=[n]),
    "DataFrame": lambda n: pd.DataFrame({"name": ["a", "b"], "y": [1, n]}),
    "namespace": lambda n: types.SimpleNamespace(y=np.full(3, n)),
    "private slot": Slotted,
    "key": lambda n: {str(n): 1},
    "set": lambda n: {"a", "b", n},
    "bytes": bytes,
    "mask": lambda n: np.ma.array([1, 1, 1], mask=np.arange(3) == n),
    "sparse": lambda n: scipy.sparse.csr_array(np.eye(2) * n),
    "generator": np.random.default_rng,
    "partial": lambda n: functools.partial(bowl, centre=n),
    "closure": lambda n: lambda: n,
    "nesting": lambda n: [[1, 2][:n], [1, 2][n:]],
}


@pytest.mark.parametrize("kind", MAKERS)
def test_a_digest_tells_values_apart(kind):
    assert entry(MAKERS[kind](1)) == entry(MAKERS[kind](1)) != entry(MAKERS[kind](2))


@pytest.mark.long
def test_digests_are_the_same_in_another_process():
    program = "import test_identity as t, json; print(json.dumps(t.digests()))"
    process = start_python(program, PYTHONPATH=f"{DATA.parent}:{DATA.parent / 'storage'}", JAX_ENABLE_X64="1")
    assert json.loads(output_of(process)) == digests()


def digests():
    problem = jaxcc.Problem(lambda x: jax.nn.relu(x.at[0].add(1)).sum() + jax.numpy.sort(x)[0], -1, 1, 3)
    refined = algorithm_identity(plan_of(jaxcc.decc(refine=optax.lbfgs())))
    return [[entry(make(1)) for make in MAKERS.values()], refined, Task.of(problem, False, None).identity()]


def test_other_keys_are_refused(tmp_path):
    options = OPTIONS | {"dim": None, "jit": False, "checkpoint": tmp_path / "c"}
    jaxcc.minimize(lambda p: 0, x0={"a": 0.0, "b": 0.0}, **options)
    with pytest.raises(ValueError, match=r"form x0\['a'\]"):
        jaxcc.minimize(lambda p: 0, x0={"a": 0.0, "c": 0.0}, **options)


def test_refiners_and_users_parts_differ_by_all_that_they_hold():
    def part(step, _hidden=0):
        @dataclasses.dataclass(frozen=True)
        class Mine:
            _hidden: int
            init = tell = None

            def ask(self):
                return step

        return Mine(_hidden)

    def variants():
        refiners = [optax.adam(0.1), optax.adam(1e-6), optax.lbfgs(), optax.lbfgs(memory_size=3)]
        refiners += [optax.sgd(lambda step: 0.1), optax.sgd(lambda step: 0.2)]
        algorithms = [jaxcc.decc(refine=refiner) for refiner in refiners]
        algorithms += [jaxcc.decc(optimizer=mine) for mine in (part(1), part(2), part(1, 1))]
        return [json.dumps(algorithm_identity(plan_of(algorithm))) for algorithm in algorithms]

    assert len(set(variants())) == 9
    assert variants() == variants()


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.parametrize("batch_size", [None, 200])
def test_every_part_and_array_has_a_saved_name_of_its_own(name, batch_size):
    goal, problem = Goal(10**6), jaxcc.Problem(sphere, -1, 1, 130)
    plan, setup = prepare(RECIPES[name](refine=optax.sgd(0.1)), description_of(problem), goal, batch_size)
    state = state_shapes(plan, setup)
    saved = names.state_names(state, plan)
    assert len(set(saved)) == len(jax.tree.leaves(state))
    assert [key for key in algorithm_identity(plan) if "code" in key and "refine" not in key] == []
    # A field that is renamed in the code needs a new format, and its old name in `storage/earlier.py`.
    pinned = (DATA / "saved-names.txt").read_text().split()
    assert [each for each in saved if each not in pinned] == []


@pytest.mark.parametrize(
    "way",
    [{"residuals": 7}, {"residuals": 10**5}, {"residuals": 7, "constraints": {"type": "eq", "fun": sum}}],
)
def test_a_fits_arrays_have_their_saved_names(way):
    plan, setup = prepare(jaxcc.auto(), description_of(jaxcc.Problem(sphere, -1, 1, 130, **way)), Goal(10**6))
    saved = names.state_names(state_shapes(plan, setup), plan)
    pinned = (DATA / "saved-names.txt").read_text().split()
    own = [each for each in saved if each.startswith(("stages.hops.", "search.residuals"))]
    assert "search.residuals" in own and [each for each in own if each not in pinned] == []


def misfit(p, wanted):
    return bowl(p["slope"], wanted) + p["base"] ** 2


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("jit", [True, False])
def test_saved_work_on_a_users_function_resumes_and_stays_on_its_engine(jit, version, tmp_path):
    path = shutil.copy(DATA / f"format-{version}" / f"{'function' if jit else 'python'}.npz", tmp_path)
    options = {
        "x0": {"slope": np.zeros(3), "base": 1.0},
        "lower": -5,
        "upper": 5,
        "checkpoint": path,
        "jit": jit,
    }
    options |= {"algorithm": "decc", "max_evals": 3000}
    before = np.load(path)["ledger.best"][0]
    with pytest.raises(ValueError, match="other problem data" if jit else "the problem has changed"):
        jaxcc.minimize(misfit, args=(np.zeros(3),), **options)
    # Under another JAX than that of the files, only values can tell.
    with pytest.raises(ValueError, match=r"other problem function|the problem has changed"):
        jaxcc.minimize(lambda p, wanted: 2 * misfit(p, wanted), args=(np.ones(3),), **options)
    result = jaxcc.minimize(misfit, args=(np.ones(3),), **options)
    assert (result.nfev, result.fun < before) == (3000, True)
    header = json.loads(str(np.load(path)["header"]))
    assert (header["format"], header["engine"]) == (5, "fused" if jit and version == 1 else "stepwise")
    if jit:
        with pytest.raises(ValueError, match="made with engine"):
            jaxcc.minimize(
                misfit, args=(np.ones(3),), engine="stepwise" if version == 1 else "fused", **options
            )
