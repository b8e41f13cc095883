"""The cache of compiled code."""

import pytest
from support import output_of, start_python


@pytest.mark.long
def test_a_cache_entry_cut_short_is_replaced(tmp_path):
    program = """
        import sys, warnings, jaxcc
        warnings.simplefilter("error")
        jaxcc.enable_cache(sys.argv[1])
        jaxcc.minimize(lambda x: x[0], -1, 1, 2, algorithm="decc", max_evals=200)
    """
    output_of(start_python(program, tmp_path, JAXCC_CACHE="0"))
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    output_of(start_python(program, tmp_path, JAXCC_CACHE="0"))
    assert entry.stat().st_size > 100


@pytest.mark.long
def test_a_users_file_in_the_cache_stays(tmp_path):
    for name in ("results-cache", ".checked"):
        (tmp_path / name).write_text("mine")
    output_of(start_python("import sys, jaxcc; jaxcc.enable_cache(sys.argv[1])", tmp_path))
    assert (tmp_path / "results-cache").read_text() == (tmp_path / ".checked").read_text() == "mine"
