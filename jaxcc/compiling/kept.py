"""The compiled code that a process keeps. Beyond a limit, what was used longest ago is dropped.

Each program holds maps of memory. Linux gives a process 65,530, and XLA aborts when it gets no more. JAX
keeps a function's code for as long as the function exists, so each entry here has a function of its own.
"""

import dataclasses
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

import jax

from jaxcc.compiling.mode import Mode
from jaxcc.compiling.options import search_jit

MOST_MAPS = 15_000  # Of all entries together.
# Generous counts of the maps of one program, as XLA compiles it for a CPU.
SMALL_MAPS = 40  # An objective, or a reading of a state.
START_MAPS = 150  # The start of a run, or its result.
ROUND_MAPS = 500  # One round of ask and tell.
LOOP_MAPS = 1200  # A whole search.
_MOST_WITH_OWNERS = 6  # Entries that hold a user's callbacks or arrays, which may be large.
Made = TypeVar("Made")


@dataclasses.dataclass
class _Entry:
    value: object
    watches: list[object]  # Weak references to its owners.
    last_use: int = 0
    maps: int = 0


_entries: dict[Hashable, _Entry] = {}
_uses = itertools.count()
_lock = threading.RLock()


def kept(key: Hashable, make: Callable[[], Made], owners: Sequence[object] = ()) -> Made:
    """What `make` gave for this key. It is dropped as soon as any of its `owners` is freed."""
    with _lock:
        if (entry := _entries.get(key)) is None:
            drop = _entries.pop  # Globals may be gone when Python exits.
            watches = [None if x is None else weakref.ref(x, lambda _: drop(key, None)) for x in owners]
            entry = _entries[key] = _Entry(make(), list(watches))
        entry.last_use = next(_uses)
        return cast(Made, entry.value)


def charge(key: Hashable, maps: int) -> None:
    """Note that an entry has gained a program, and make room for it."""
    with _lock:
        if (entry := _entries.get(key)) is None:
            return
        entry.maps += maps
        if entry.maps > MOST_MAPS // 2:  # A function that is called at ever new sizes starts afresh.
            _entries.pop(key, None)
        total = with_owners = 0
        for other, each in sorted(_entries.copy().items(), key=lambda pair: -pair[1].last_use):
            total += each.maps
            with_owners += bool(each.watches)
            if total > MOST_MAPS or (each.watches and with_owners > _MOST_WITH_OWNERS):
                _entries.pop(other, None)


def forget_all() -> None:
    _entries.clear()


def kept_jit(
    function: Callable[..., object],
    *statics: Hashable,
    maps: int,
    jit: Callable[..., object] = jax.jit,
    owners: Sequence[object] = (),
    name: str = "",
    **options: Hashable,
) -> Any:
    """`function(*statics, *arguments)`, compiled, as a function of the arguments."""
    key = (function, statics, jit, *options.items())

    def make() -> object:
        def traced(*arguments: object) -> object:
            charge(key, maps)  # This runs once for each program.
            return function(*statics, *arguments)

        traced.__name__ = name or function.__name__
        return jit(traced, **options)

    return kept(key, make, owners)


_staged_zero = jax.jit(lambda: 0)  # Within a trace, even this gives a tracer.
_brief_jit = functools.partial(search_jit, optimised=False)


def is_nested(*arguments: object) -> bool:
    """Whether a call with these arguments is within a user's transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((_staged_zero(), arguments)))


def nestable_jit(maps: int) -> Callable[[Callable[..., Made]], Callable[..., Made]]:
    """Compile a function for calls from Python or from within a user's transformations.

    Its first argument is static, and has a `plan`. From Python it is compiled as the stepwise engine is,
    and so rounds alike.
    """

    def call(function: Callable[..., Made], static: Any, *arguments: object) -> Made:
        if jax.sharding.get_abstract_mesh().explicit_axes:  # The search says nothing of how it is sharded.
            inner = kept_jit(function, static, maps=maps)
            return jax.sharding.auto_axes(inner, out_sharding=jax.sharding.PartitionSpec())(*arguments)
        with Mode.unchecked().entered():
            from_python = _brief_jit if static.plan.is_brief else search_jit
            jit = jax.jit if is_nested(arguments) else from_python
            return kept_jit(function, static, maps=maps, jit=jit)(*arguments)

    return lambda function: functools.partial(call, function)
