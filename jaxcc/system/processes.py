"""Ending a process together with all that it has started, which is called its family here."""

import contextlib
import os
import signal

_MARK = "JAXCC_WORKER"


def start_family(name: str) -> None:
    """Mark whatever this process starts from now on. Ctrl-C in a terminal then reaches only its parent."""
    os.environ[_MARK] = name
    if hasattr(os, "setpgrp"):
        os.setpgrp()


def kill_family(pid: int, name: str) -> None:
    """A program can leave the tree of processes, their group or their environment, but seldom all three."""
    import psutil

    family = []
    with contextlib.suppress(psutil.Error):
        head = psutil.Process(pid)
        family = [*head.children(recursive=True), head]
    began = psutil.Process().create_time() - 1
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.create_time() >= began and process.environ().get(_MARK) == name:
                family.insert(0, process)
    # A process that ends its own family must do so last, and as one of the group.
    for process in (each for each in family if each.pid != os.getpid()):
        with contextlib.suppress(psutil.Error):
            process.kill()
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    if pid == os.getpid():
        os._exit(1)
