"""The progress bar shows on a terminal, and nowhere else."""

import contextlib
import io
import os
import types

import pytest
import tqdm

from jaxcc.engines.bar import progress_bar, shown_on
from jaxcc.system.stopwatch import compiling

termios = pytest.importorskip("termios")


def drawn(reader, writer, show):
    with os.fdopen(writer, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        with progress_bar(show, 10, "run") as bar:
            bar.update(10)
        print("end", file=stream, flush=True)
        text = b""
        while b"end" not in text:
            text += os.read(reader, 4096)
    os.close(reader)
    return text.decode()


@pytest.mark.parametrize("size", [(24, 80), (0, 0)])
@pytest.mark.parametrize("show", [True, False])
def test_a_terminal_gets_the_bar_when_asked(size, show):
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, size)
    assert ("10.0/10.0" in drawn(reader, writer, show)) == show


def test_a_pipe_gets_nothing():
    assert drawn(*os.pipe(), show=True) == "end\n"


def test_the_bar_says_that_it_compiles_and_its_estimate_leaves_that_out(monkeypatch):
    clock, screen = types.SimpleNamespace(now=1.0), io.StringIO()
    monkeypatch.setattr(tqdm.std, "time", lambda: clock.now)
    with tqdm.tqdm(total=100, file=screen, smoothing=0) as bar, shown_on(bar, pauses=True):
        with compiling():
            assert screen.getvalue().rstrip().endswith("compiling]")
            clock.now += 3600
        clock.now += 2
        bar.update(10)
        assert screen.getvalue().rstrip().endswith("[00:02<00:18,  5.00it/s]")
