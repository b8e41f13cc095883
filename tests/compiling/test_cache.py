"""JAX's own cache of compiled code."""

from unittest import mock

import pytest
from support import output_of, start_python

from jaxcc.compiling import cache, entries


@pytest.mark.long
def test_an_entry_cut_short_changes_no_result(tmp_path):
    program = """
        import sys, warnings, jaxcc
        jaxcc.enable_cache(sys.argv[1])
        with warnings.catch_warnings(record=True) as caught:
            print(jaxcc.Problem(lambda x: x @ x, -5, 5, 2)([1.0, 2.0]))
        print(any("compilation cache" in str(each.message) for each in caught))
    """
    assert output_of(start_python(program, tmp_path)).split() == ["5.0", "False"]
    for entry in tmp_path.glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert output_of(start_python(program, tmp_path)).split() == ["5.0", "True"]


def test_only_jaxs_own_entries_are_trimmed(tmp_path, monkeypatch):
    home = tmp_path / "jaxcc"
    home.mkdir(0o700)
    for name in ("results-cache", f"jit_f-{'0' * 64}-cache"):
        (home / name).write_text("content")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXCC_CACHE", raising=False)
    monkeypatch.setattr(entries, "MOST_BYTES", 0)
    monkeypatch.setattr(cache, "jax", mock.Mock(**{"config.values": {"jax_compilation_cache_dir": None}}))
    monkeypatch.setattr(cache, "enable_cache", mock.Mock())
    cache.enable_cache_if_safe()
    assert [path.name for path in home.iterdir()] == ["results-cache"] and cache.enable_cache.called
