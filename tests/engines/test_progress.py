"""The progress bar shows on a terminal, and nowhere else."""

import contextlib
import io
import os
import types

import pytest
import tqdm

import jaxcc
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


@pytest.mark.parametrize("show", [True, None])
def test_a_pipe_gets_nothing(show):
    assert drawn(*os.pipe(), show=show) == "end\n"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("screen", "seconds", "keywords", "is_shown"),
    [
        (Terminal, 1, {}, True),
        (Terminal, 0.001, {}, False),
        (Terminal, 1, {"progress": False}, False),
        (io.StringIO, 1, {}, False),
    ],
)
def test_only_a_long_run_in_a_terminal_gets_a_bar_unasked(
    screen, seconds, keywords, is_shown, clock, monkeypatch
):
    def objective(x):
        if clock.now == 0:
            with compiling():
                clock.now += 3600
        clock.now += seconds
        return float(x @ x)

    monkeypatch.setattr(tqdm.std, "time", clock.monotonic)
    with contextlib.redirect_stderr(screen()) as stream:
        jaxcc.minimize(objective, -5, 5, 3, algorithm="decc", max_evals=100, jit=False, **keywords)
    assert ("100/100" in stream.getvalue()) if is_shown else (stream.getvalue() == "")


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
