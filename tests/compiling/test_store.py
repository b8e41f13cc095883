"""The compiled search on disk: whatever is wrong with it costs time, and nothing else."""

import dataclasses
import json
import os
import shutil

import jax
import numpy as np
import pytest
from support import ROOT, output_of, plan_of, posix, sphere, start_python

import jaxcc
from jaxcc.compiling import entries, kept, options, store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXCC_CACHE", raising=False)
    return tmp_path / "jaxcc" / "search"


def compiles(factor=2):
    """Whether a stored function had to be compiled. Its answer must be right either way."""
    made = []

    def make(suffix):
        def scaled(x):
            return factor * x

        scaled.__name__ += suffix
        made.append(jax.jit(scaled).lower(np.float32(0)).compile())
        return made[0]

    assert store.stored(make, "times", factor)(np.float32(3)) == 3 * factor
    return bool(made)


def test_a_function_is_compiled_once_and_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXCC_CACHE", "0")
    assert compiles() and compiles() and not folder.parent.exists()
    monkeypatch.delenv("JAXCC_CACHE")
    assert [compiles(), compiles(), compiles(3), compiles()] == [True, False, True, False]


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another entry", "a folder"])
def test_a_damaged_entry_is_compiled_again(damage, folder):
    compiles()
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    compiles(3)
    (other,) = set(folder.iterdir()) - {entry}
    if damage == "a folder":
        entry.unlink()
        entry.mkdir()
    else:
        flipped = content[:-500] + bytes([content[-500] ^ 1]) + content[-499:]
        contents = {
            "empty": b"",
            "cut": content[:-9],
            "flipped": flipped,
            "another entry": other.read_bytes(),
        }
        entry.write_bytes(contents[damage])
    assert [compiles(), compiles()] == [True, damage == "a folder"]
    assert len(list(folder.iterdir())) == 2


@posix
def test_only_what_is_the_users_alone_is_read(folder, monkeypatch):
    compiles()
    (entry,) = folder.iterdir()
    assert [path.stat().st_mode & 0o077 for path in (folder.parent, folder, entry)] == [0, 0, 0]
    entry.chmod(0o666)
    assert [compiles(), compiles()] == [True, False]
    folder.chmod(0o777)
    assert compiles() and compiles(3) and len(list(folder.iterdir())) == 1
    folder.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda uid=os.getuid(): uid + 1)  # noqa: B008
    assert compiles()


def test_a_cache_that_cannot_be_written_still_serves(folder, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    compiles()
    with monkeypatch.context() as patch:  # Permissions would not stop root.
        for name in ("tempfile.mkstemp", "os.utime"):
            patch.setattr(name, refuse)
        assert [compiles(), compiles(3), compiles(3)] == [False, True, True]
    shutil.rmtree(folder.parent)
    folder.parent.touch()
    assert compiles() and compiles()


def test_the_entries_that_were_used_longest_ago_go_first(folder, monkeypatch):
    compiles(2), compiles(3)
    for entry in folder.iterdir():
        os.utime(entry, (1, 1))
    monkeypatch.setattr(entries, "MOST_BYTES", 2.5 * entry.stat().st_size)
    assert [compiles(2), compiles(4), compiles(2), compiles(3)] == [False, True, False, True]
    assert len(list(folder.iterdir())) == 2


def test_the_key_follows_all_that_shapes_a_program(monkeypatch):
    def key(algorithm=None, shape=(3,), dtype=np.float32):
        return store.key_of(plan_of(algorithm or jaxcc.decc()).stages, jax.ShapeDtypeStruct(shape, dtype))

    found = [key(), key(shape=(4,)), key(dtype=np.int32), key(jaxcc.decc(sizes=7)), key(jaxcc.auto())]
    found += [key(jaxcc.decc(optimizer=jaxcc.sansde(carry=True))), key(jaxcc.auto(without=["blocks"]))]
    found += [key(jaxcc.decc(grouping=jaxcc.fixed_groups([[0, other]]))) for other in (1, 2)]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16"), jax.debug_nans(True)):
        with setting:
            found.append(key())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert None not in found and len({*found, key()}) == len(found) + 1


def test_a_start_from_disk_serves_the_fused_loop(folder):
    def solve(engine):
        kept.forget_all()
        return jaxcc.minimize(
            sphere, -5, 5, 3, algorithm=jaxcc.decc(members=9), max_evals=9, engine=engine
        ).fun

    assert solve("stepwise") == pytest.approx(solve("fused"))


def test_a_users_part_is_never_kept():
    @dataclasses.dataclass(frozen=True)
    class Mine(type(jaxcc.shade())):
        pass

    assert store.key_of(plan_of(jaxcc.decc(optimizer=Mine())).stages) is None


@pytest.mark.parametrize(("function", "is_stored"), [(jax.numpy.linalg.inv, False), (jax.numpy.sin, True)])
def test_an_unknown_jax_stores_no_program_that_calls_a_routine(function, is_stored, folder, monkeypatch):
    monkeypatch.setattr(entries, "_KNOWN_JAX", (0, 0))
    made = store.stored(lambda _: jax.jit(function).lower(np.eye(2)).compile(), "routine")
    np.testing.assert_allclose(made(np.eye(2)), function(np.eye(2)))
    assert any(folder.glob("*")) == is_stored


def test_an_option_that_xla_does_not_know_is_left_out():
    known = "xla_backend_optimization_level", 1
    assert options.accepted(("xla_no_such_option", True), known) == dict([known])


PROGRAM = """
    import json, os, sys, jax
    before = dict(jax.config.values)
    import jaxcc
    assert sys.argv[1] != "first" or not os.listdir(os.environ["XDG_CACHE_HOME"])
    if sys.argv[1] == "edited":
        os.utime(jaxcc.parts.draws.__file__, (2**32, 2**32))
    names = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, fun_name="", **_: names.append(fun_name) if "compile_duration" in event else 0
    )
    options = dict(algorithm=jaxcc.decc(optimizer=jaxcc.cma()), max_evals=500, jit=False)
    if sys.argv[1] == "constrained":
        options = dict(max_evals=500, jit=False, constraints={"type": "eq", "fun": lambda x: x @ x - 1})
    result = jaxcc.minimize(lambda x: ((x - 1) ** 2).sum(), -5, 5, 4, **options)
    assert dict(jax.config.values) == before
    print(json.dumps([float(result.fun), len(names)]))
"""


@pytest.mark.long
def test_processes_share_the_search_until_the_source_changes(tmp_path):
    source, cache = shutil.copytree(ROOT / "jaxcc", tmp_path / "source" / "jaxcc"), tmp_path / "cache"
    cache.mkdir()

    def start(role, **more):
        program = f"    import sys; sys.path.insert(0, {str(source.parent)!r})" + PROGRAM
        return start_python(program, role, XDG_CACHE_HOME=str(cache), **more)

    def outcome(role):
        return json.loads(output_of(start(role)))

    value, compiled = json.loads(output_of(start("first", JAXCC_CACHE="0")))
    assert compiled > 0 and not list(cache.iterdir())
    together = [start("together"), start("together")]
    assert [json.loads(output_of(process))[0] for process in together] == [value, value]
    assert outcome("later") == [value, 0]
    with (source / "parts" / "draws.py").open("a") as file:
        file.write("_GOLDEN += 2\n")
    assert outcome("stale")[0] != value
    entries = set(cache.rglob("*"))
    assert outcome("edited")[1] > 0 and set(cache.rglob("*")) == entries


@pytest.mark.long
def test_a_stored_search_that_calls_lapack():
    first, second = (json.loads(output_of(start_python(PROGRAM, "constrained"))) for _ in range(2))
    assert first[0] == second[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "change",
    ["draws._GOLDEN += 2", "indexing.put = lambda *_: 0"],
    ids=["a constant", "a function"],
)
def test_code_that_was_changed_in_memory_is_not_shared(change, folder):
    program = f"""
        from jaxcc.compiling import store
        from jaxcc.parts import draws
        from jaxcc.problem import indexing
        assert store.key_of("a program")
        {change}
        assert store.key_of("a program") is None
    """
    output_of(start_python(program))
