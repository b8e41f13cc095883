"""What happens only on Windows or macOS, shown with stand-ins."""

import contextlib
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from jaxcc.evaluation.family import kill_family
from jaxcc.system import files
from jaxcc.system.files import atomic_file


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_a_scanner_holds(refusals, tmp_path, monkeypatch):
    """A stand-in for Windows, which refuses to replace a file that is open."""
    file, replace, tries = tmp_path / "saved", Path.replace, iter(range(1000))

    def refusing(source, target):
        if next(tries) < refusals:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    def save():
        with atomic_file(file) as draft:
            draft.write(b"new")

    file.write_text("old")
    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(files.time, "sleep", lambda _: None)
    with pytest.raises(PermissionError) if refusals > 3 else contextlib.nullcontext():
        save()
    assert [each.read_text() for each in tmp_path.iterdir()] == ["new" if refusals == 3 else "old"]


def test_workers_end_though_psutil_fails(monkeypatch):
    """A stand-in for macOS, where reading an environment can raise SystemError."""

    def failing(process):
        raise SystemError("returned a result with an exception set")

    monkeypatch.setattr(psutil.Process, "environ", failing)
    with subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"]) as worker:
        kill_family(worker.pid, "a name")
        assert worker.wait(30) != 0
