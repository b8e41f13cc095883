"""A worker's family: the processes that it starts, which must end when it does."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import threading
from collections.abc import Iterator

_MARK = "JAXCC_WORKER"  # The variable of the environment that names a process's family.
# It waits for the end of its input, leaves the worker a second to end its family, and ends their group.
_WATCHDOG = ["/bin/sh", "-c", "read _; sleep 1; kill -KILL 0"]


@contextlib.contextmanager
def heading_a_family(name: str) -> Iterator[None]:
    """For a worker. What it starts is marked, is out of the terminal's reach, and ends with its parent."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    watchdog = None
    os.environ[_MARK] = name
    with open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
    if hasattr(os, "setsid"):
        os.setsid()
        # The thread below cannot run while the objective holds the GIL, but another process can.
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            watchdog = subprocess.Popen(_WATCHDOG, stdin=parent.sentinel, stdout=quiet, stderr=quiet)

    def end_with_parent() -> None:
        parent.join()
        kill_family(os.getpid(), name)

    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        yield
    finally:
        for child in multiprocessing.active_children():  # Python would wait for a pool that is kept.
            child.terminate()
        if watchdog is not None and parent.is_alive():
            watchdog.kill()
            watchdog.wait()


def kill_family(pid: int, name: str) -> None:
    """A program can leave the tree of processes, their group or their environment, but seldom all three."""
    import psutil

    # Not all of psutil's errors are its own: on macOS, reading an environment can raise SystemError.
    ignored = contextlib.suppress(Exception)
    family = []
    with ignored:
        family.append(head := psutil.Process(pid))
        family[:0] = head.children(recursive=True)
    with ignored:
        began = psutil.Process().create_time() - 1
        for process in psutil.process_iter():
            with ignored:
                if process.create_time() >= began and process.environ().get(_MARK) == name:
                    family.insert(0, process)
    # A process that ends its own family must do so last, and as one of the group.
    for process in (each for each in family if each.pid != os.getpid()):
        with ignored:
            process.kill()
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    if pid == os.getpid():
        os._exit(1)
