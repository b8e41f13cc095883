"""The progress bar shows on a terminal, and nowhere else."""

import contextlib
import os

import pytest

from jaxcc.engines.supervise import progress_bar

termios = pytest.importorskip("termios")


def drawn(reader, writer, show):
    with os.fdopen(writer, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
        with progress_bar(show, 10) as bar:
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
    assert ("10/10" in drawn(reader, writer, show)) == show


def test_a_pipe_gets_nothing():
    assert drawn(*os.pipe(), show=True) == "end\n"
