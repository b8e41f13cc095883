"""The progress bar."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxcc.system.stopwatch import around_compiling

if TYPE_CHECKING:  # It is imported when the first bar is made, which keeps it out of `import jaxcc`.
    from tqdm import tqdm

_QUICK_SECONDS = 3  # Apart from compiling. A run that ends within them gets no bar unless it asks.


def progress_bar(show: bool | None, total: float, name: str) -> "tqdm":
    """A bar on standard error, for terminals and notebooks only. With None, for a long run in a terminal."""
    from tqdm import tqdm

    options = {"desc": name, "unit": "eval", "unit_scale": True, "smoothing": 0, "miniters": 1}
    if show and "ipykernel" in sys.modules:
        from tqdm.auto import tqdm as notebook_tqdm

        return notebook_tqdm(total=total, **options)
    # Some terminals, as in containers, report a size of zero. tqdm would draw nothing there.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            options |= {"ncols": 79, "nrows": 23}
    if show is None:
        is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
        return tqdm(total=total, disable=not is_terminal, delay=_QUICK_SECONDS, **options)
    return tqdm(total=total, disable=None if show else True, **options)


def shown_on(bar: "tqdm", pauses: bool = False) -> contextlib.AbstractContextManager[None]:
    """While this thread compiles, the bar says so. If it `pauses`, its estimate leaves that time out."""

    @contextlib.contextmanager
    def saying_so() -> Iterator[None]:
        bar.set_postfix_str("compiling")
        yield
        if pauses:
            bar.unpause()
        bar.set_postfix_str("", refresh=False)

    @contextlib.contextmanager
    def staying_hidden() -> Iterator[None]:
        began = time.monotonic()
        yield
        took = time.monotonic() - began
        bar.start_t += took
        bar.last_print_t += took

    def notice() -> contextlib.AbstractContextManager[None]:
        is_hidden = bar.delay and bar.last_print_t < bar.start_t + bar.delay
        return staying_hidden() if is_hidden else saying_so()

    return contextlib.nullcontext() if bar.disable else around_compiling(notice)
