"""Sending lambdas and local functions to a worker, where they read the globals that the objective writes.

Python's own pickle refuses them, and cloudpickle would give them a copy of their globals.
"""

import dataclasses
import functools
import importlib
import marshal
import types
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcc.tracing.reach import names_in, reachable

MAINS = ("__main__", "__mp_main__")  # The names of the main module, in the user's process and in a worker.


def sendable(thing: Any, objective: object) -> Any:
    """What arrives in a worker as `thing`. It must be pickled together with `objective`."""

    @functools.cache
    def by_code(function: types.FunctionType) -> _ByCode:
        return _ByCode(function, objective, wrap)

    def wrap(each: Any) -> Any:
        if type(each) is functools.partial:
            return functools.partial(wrap(each.func), *map(wrap, each.args), **each.keywords)
        is_local = isinstance(each, types.FunctionType) and "<" in each.__qualname__
        return by_code(each) if is_local else each

    return wrap(thing)


class _Pieces(NamedTuple):
    """Of a function, all but its globals."""

    code: bytes
    module: str
    imports: dict[str, str]  # The modules that it names, with their full names.
    closure: list[object]
    defaults: tuple[object, ...]
    keyword_defaults: dict[str, object] | None


@dataclasses.dataclass(frozen=True, eq=False)
class _ByCode:
    function: types.FunctionType
    objective: object
    wrap: Callable[[object], object]  # For the functions that it holds in turn.

    def __call__(self, *arguments: object) -> object:
        """A map may keep it in this process."""
        return self.function(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        function = self.function
        named = {name: function.__globals__.get(name) for name in names_in(function.__code__)}
        pieces = _Pieces(
            code=marshal.dumps(function.__code__),
            module=function.__module__,
            imports={
                name: each.__name__ for name, each in named.items() if isinstance(each, types.ModuleType)
            },
            closure=[self.wrap(cell.cell_contents) for cell in function.__closure__ or ()],
            defaults=tuple(map(self.wrap, function.__defaults__ or ())),
            keyword_defaults=function.__kwdefaults__,
        )
        return _rebuilt, (pieces, self.objective)


def _rebuilt(pieces: _Pieces, objective: object) -> types.FunctionType:
    main = main_globals(objective) if pieces.module in MAINS else None
    namespace = main or vars(importlib.import_module(pieces.module))
    for name in pieces.imports.keys() - namespace.keys():  # Those that the program imports only as it runs.
        namespace[name] = importlib.import_module(pieces.imports[name])
    cells = tuple(map(types.CellType, pieces.closure))
    function = types.FunctionType(
        marshal.loads(pieces.code), namespace, argdefs=pieces.defaults, closure=cells
    )
    function.__kwdefaults__ = pieces.keyword_defaults
    return function


def main_globals(*roots: object) -> dict[str, Any] | None:
    """multiprocessing gives the main module a copy of the globals that its functions really read."""
    functions = (each for each in reachable(*roots) if isinstance(each, types.FunctionType))
    return next((each.__globals__ for each in functions if each.__globals__.get("__name__") in MAINS), None)
