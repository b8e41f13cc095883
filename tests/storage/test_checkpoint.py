import errno
import json
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import DATA, NAMES, assert_same, bowl, sphere, start_python

import jaxcc

OPTIONS = {
    "fun": bowl,
    "lower": -5,
    "upper": 5,
    "dim": 4,
    "args": (1.0,),
    "algorithm": "decc",
    "max_evals": 1000,
}


@pytest.fixture
def saved(tmp_path):
    jaxcc.minimize(checkpoint=tmp_path / "run.npz", **OPTIONS)
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fun": lambda x, centre: jnp.sum(abs(x - centre))}, "other problem function"),
        ({"args": (2.0,)}, "other problem data"),
        ({"upper": 6}, "other bounds"),
        ({"dim": 5}, "dim 4, not 5"),
        ({"dtype": "float32"}, "dtype float64, not float32"),
        ({"algorithm": "mlcc"}, "algorithm decc, not mlcc"),
        ({"algorithm": jaxcc.decc(optimizer=jaxcc.sansde(carry=True))}, "carry False, not True"),
        ({"seed": 5}, "seed 0, not 5"),
        ({"runs": 2}, "runs 1, not 2"),
        ({"count": "trials"}, "count all, not trials"),
        ({"maximize": True}, "maximize"),
        ({"max_evals": 500}, "max_evals = 1000"),
    ],
)
def test_a_clash_is_named_and_the_file_is_untouched(saved, change, message):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxcc.minimize(checkpoint=saved, **OPTIONS | change)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:100],
        lambda b: b[:-30],
        lambda b: b"my notes",
        lambda b: b[:5000] + b"xxxx" * 99 + b[5396:],
    ],
)
def test_a_damaged_file_is_not_overwritten(saved, damage):
    saved.write_bytes(content := damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="truncated, damaged"):
        jaxcc.minimize(checkpoint=saved, **OPTIONS)
    assert saved.read_bytes() == content


def test_a_newer_format_is_refused(saved):
    arrays = dict(np.load(saved))
    np.savez(saved, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"format": 99})})
    with pytest.raises(ValueError, match="format 99, newer"):
        jaxcc.minimize(checkpoint=saved, **OPTIONS)


def test_a_failing_write_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        jaxcc.minimize(checkpoint=saved, **OPTIONS | {"max_evals": 2000})
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.long
def test_a_killed_process_resumes_bit_for_bit(tmp_path):
    program = """
        import sys, time, jax, jaxcc
        jax.config.update("jax_enable_x64", True)
        jaxcc.minimize(jaxcc.suites.cec2008(3, 20), algorithm="decc", max_evals=200_000, runs=2,
                       checkpoint=sys.argv[1], callback=lambda result: time.sleep(0.02))
    """
    path, reached = tmp_path / "run.npz", 0
    for delay in (0, 0.13, 0.4):
        process, last = start_python(program, path), reached
        try:
            while reached == last:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.01)
                reached = np.load(path)["ledger.nfev"][0] if path.exists() else 0
            time.sleep(delay)
        finally:
            process.kill()
            process.communicate()
        reached = np.load(path)["ledger.nfev"][0]
    assert 0 < reached < 200_000
    options = {"algorithm": "decc", "max_evals": 200_000, "runs": 2}
    problem = jaxcc.suites.cec2008(3, 20)
    assert_same(jaxcc.minimize(problem, checkpoint=path, **options), jaxcc.minimize(problem, **options))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.xdist_group(name))
        for name in NAMES
        if (DATA / "format-1" / f"{name}.npz").exists()
    ],
)
def test_format_1_ask_tell_checkpoints_open_and_carry_on(name):
    path = DATA / "format-1" / f"{name}.npz"
    search, arrays = jaxcc.AskTell.load(path), np.load(path)
    before = search.result()
    assert (before.nfev, before.fun) == (arrays["ledger.nfev"][0], arrays["ledger.best"][0])
    assert before.fun == pytest.approx(sphere(before.x - 1))
    while not search.done:
        search.tell(sphere(search.ask() - 1))
    assert search.result().nfev > 2950
    assert search.result().fun <= before.fun


def test_the_format_1_checkpoint_of_minimize_opens_and_carries_on(tmp_path):
    path = shutil.copy(DATA / "format-1" / "minimize.npz", tmp_path)
    options = {"algorithm": "decc", "runs": 2, "checkpoint": path}
    before = jaxcc.minimize(jaxcc.suites.cec2008(1, 10), max_evals=1000, **options)
    np.testing.assert_array_equal(before.fun, np.load(path)["ledger.best"])
    after = jaxcc.minimize(jaxcc.suites.cec2008(1, 10), max_evals=5000, **options)
    assert after.nfev.tolist() == [5000, 5000]
    assert (after.fun < before.fun).all()


@pytest.mark.xdist_group("shade-qn")
def test_work_saved_under_auto_carries_on_with_the_method_that_made_it(tmp_path):
    search = jaxcc.AskTell.load(DATA / "format-1" / "shade-qn.npz", algorithm="auto")
    assert search.result().algorithm == "shade-qn" != jaxcc.auto().name
    box = {"lower": -5, "upper": 5, "dim": len(search.result().x)}
    options = {"fun": sphere, "jit": False, "vectorized": True, "checkpoint": tmp_path / "c.npz", **box}
    jaxcc.minimize(algorithm="shade-qn", max_evals=500, **options)
    assert jaxcc.minimize(max_evals=1000, **options).algorithm == "shade-qn"
    options = {"problems": [jaxcc.Problem(sphere, name="p", **box)], "max_evals": 500, "jit": False}
    jaxcc.study({"auto": "shade-qn"}, runs=1, out=tmp_path / "old", **options)
    grown = jaxcc.study(["auto"], runs=2, out=tmp_path / "old", **options)
    assert_same(
        grown.cells[0].fun, jaxcc.study(["shade-qn"], runs=2, out=tmp_path / "new", **options).cells[0].fun
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["cc-rdg3", "described"])
def test_format_2_ask_tell_checkpoints_open_and_carry_on(name):
    path = DATA / "format-2" / f"{name}.npz"
    constraints = LinearConstraint([1, 1, 1, 1], ub=20) if name == "described" else ()
    search, arrays = jaxcc.AskTell.load(path, constraints=constraints), np.load(path)
    before = search.result()
    assert (before.nfev, before.fun) == (arrays["ledger.nfev"][0], arrays["ledger.best"][0])
    while not search.done:
        search.tell(sphere(np.cumsum(search.ask() - 1, axis=1)))
    assert search.result().nfev > 1.9 * before.nfev and search.result().fun < before.fun


@pytest.mark.long
def test_a_format_2_checkpoint_with_constraints_and_noise_carries_on_as_it_began(tmp_path):
    path, arrays = (
        shutil.copy(DATA / "format-2" / "constrained.npz", tmp_path),
        np.load(DATA / "format-2" / "constrained.npz"),
    )
    options = {
        "fun": lambda x, key: sphere(x - 2) + 0.01 * jax.random.normal(key),
        "bounds": [(0.1, 9)] * 2,
        "x0": [3, 3],
        "log_scale": True,
        "constraints": NonlinearConstraint(lambda x: [x[0] * x[1], 1], -np.inf, 3),
        "noisy": True,
        "algorithm": "decc",
        "checkpoint": path,
    }
    before = jaxcc.minimize(max_evals=1000, **options)
    assert before.success and before.fun == arrays["search.referee.confirmed.value"][0]
    assert before.x.tolist() == np.exp(arrays["search.referee.confirmed.x"][0]).tolist()
    for budget in (3000, 6000):
        after = jaxcc.minimize(max_evals=budget, **options)
    assert after.success and after.nfev > 5900 and after.x.prod() < 3 + 1e-6
    assert not any("restoration" in name for name in np.load(path))
