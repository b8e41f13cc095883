"""Sending lambdas and local functions to a worker, where they read the globals that the objective writes.

Python's own pickle refuses them, and cloudpickle would give them a copy of their globals.
"""

import dataclasses
import functools
import importlib
import marshal
import types
from typing import Any

from jaxcc.tracing.reach import names_in, reachable

MAINS = ("__main__", "__mp_main__")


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


@dataclasses.dataclass(frozen=True, eq=False)
class _ByCode:
    function: types.FunctionType
    objective: object
    wrap: Any

    def __call__(self, *arguments: object) -> object:
        """A map may keep it in this process."""
        return self.function(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        function, code = self.function, self.function.__code__
        named = {name: function.__globals__.get(name) for name in names_in(code)}
        modules = {name: each.__name__ for name, each in named.items() if isinstance(each, types.ModuleType)}
        closure = [self.wrap(cell.cell_contents) for cell in function.__closure__ or ()]
        defaults = tuple(map(self.wrap, function.__defaults__ or ())), function.__kwdefaults__
        return _rebuilt, (
            marshal.dumps(code),
            function.__module__,
            modules,
            closure,
            defaults,
            self.objective,
        )


def main_globals(*roots: object) -> dict[str, Any] | None:
    """multiprocessing gives the main module a copy of the globals that its functions really read."""
    functions = (each for each in reachable(*roots) if isinstance(each, types.FunctionType))
    return next((each.__globals__ for each in functions if each.__globals__.get("__name__") in MAINS), None)


def _rebuilt(code: bytes, module: str, modules: dict, closure: list, defaults: tuple, objective: Any) -> Any:
    namespace = (module in MAINS and main_globals(objective)) or vars(importlib.import_module(module))
    for name in modules.keys() - namespace.keys():  # Those that the program imports only when it is run.
        namespace[name] = importlib.import_module(modules[name])
    cells = tuple(map(types.CellType, closure))
    function = types.FunctionType(marshal.loads(code), namespace, None, defaults[0], cells)
    function.__kwdefaults__ = defaults[1]
    return function
