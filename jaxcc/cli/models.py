"""Loading a user's own problem or algorithm from `file.py:name`."""

import dataclasses
import importlib.util
import operator
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, TracebackType
from typing import Any, TypeVar

from jaxcc.evaluation.protocol import RemoteTraceback
from jaxcc.methods.algorithm import Algorithm
from jaxcc.methods.recipes import recipe_of
from jaxcc.problem.arrays import Function
from jaxcc.problem.problem import Problem, with_functions

T = TypeVar("T")
_loaded: dict[Path, ModuleType] = {}
_shelved: dict[Path, dict[str, ModuleType]] = {}  # The modules of each folder that is not the current one.
_current: list[Path] = []


def _enter(folder: Path) -> None:
    """Make `import helper` find this folder's helper, though another model has one of the same name."""
    if _current == [folder] and str(folder) in sys.path:
        return
    for previous in _current:
        own = [name for name in list(sys.modules) if _is_from(previous, name.partition(".")[0])]
        _shelved[previous] = {name: sys.modules.pop(name) for name in own}
        if str(previous) in sys.path:
            sys.path.remove(str(previous))
    sys.modules.update(_shelved.pop(folder, {}))
    sys.path.insert(0, str(folder))
    _current[:] = [folder]


def _is_from(folder: Path, name: str) -> bool:
    spec = getattr(sys.modules.get(name), "__spec__", None)
    places = (spec.submodule_search_locations or [spec.origin]) if spec else []
    return name != "jaxcc" and any(place and Path(place).parent == folder for place in places)


@dataclasses.dataclass(frozen=True)
class _InFolder:
    """A model's function, which may import its helpers only once it is called, or be sent to a worker."""

    __wrapped__: Callable[..., Any]
    folder: Path

    def __call__(self, *arguments: Any) -> Any:
        _enter(self.folder)
        return self.__wrapped__(*arguments)

    def __reduce__(self) -> tuple[object, ...]:
        _enter(self.folder)
        return operator.getitem, ([self.__wrapped__], 0)  # The worker gets the bare function.


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def _module(path: Path) -> ModuleType:
    _enter(path.parent)
    if path not in _loaded:
        # Under its own name where that is free, so that worker processes can import it too.
        taken = path.stem in sys.modules and getattr(sys.modules[path.stem], "__file__", None) != str(path)
        name = f"_jaxcc_{path.stem}" if taken else path.stem
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec and spec.loader
        _loaded[path] = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(_loaded[path])
        except SyntaxError as error:
            del _loaded[path], sys.modules[name]
            line = (error.text or "").strip()
            raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}: {line}") from None
    return _loaded[path]


def named(reference: str, usual_name: str) -> Any:
    """The object that `file.py:name` names, or that it returns if it is a function."""
    if reference.endswith(".py") or not is_reference(reference):
        file = reference if reference.endswith(".py") else "file.py"
        raise ValueError(f"say which object of the file to use, as in {file}:{usual_name}")
    file, _, name = reference.rpartition(":")
    path = Path(file).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{file} does not exist")
    if not hasattr(_module(path), name):
        raise ValueError(f"{file} defines no {name!r}")
    found = getattr(_module(path), name)
    if isinstance(found, Iterator):  # A study reads it once for each problem.
        setattr(_module(path), name, found := list(found))
    return found() if hasattr(found, "__code__") and found.__code__.co_argcount == 0 else found


def load_function(reference: str) -> Function:
    return _InFolder(named(reference, "gradient"), Path(reference.rpartition(":")[0]).resolve().parent)


def load(reference: str, kind: type[T]) -> T:
    found = named(reference, kind.__name__.lower())
    if not isinstance(found, kind):
        raise TypeError(f"{reference} is a {type(found).__name__}; it must be a jaxcc.{kind.__name__}")
    return found


def load_algorithm(text: str, members: int | None) -> str | Algorithm:
    if not is_reference(text):
        return text if members is None else recipe_of(text)(members=members)
    if members is not None:
        raise ValueError(f"--members is for named algorithms; give {text} its members in its file")
    return load(text, Algorithm)


def load_problem(reference: str) -> Problem:
    folder = Path(reference.rpartition(":")[0]).resolve().parent
    return with_functions(load(reference, Problem), lambda function: _InFolder(function, folder))


def users_traceback(error: BaseException) -> TracebackType | None:
    """If the user's own code failed, the traceback from there on, which is then the useful message."""
    package, folders = Path(__file__).parents[1], {path.parent for path in _loaded}
    entry, found = error.__traceback__, None
    for frame in traceback.extract_tb(entry):
        assert entry is not None
        if Path(frame.filename).is_relative_to(package):
            found = None
        elif found is None and Path(frame.filename).parent in folders:
            found = entry
        entry = entry.tb_next
    return found


def failed_in_worker(error: BaseException) -> bool:
    """Whether the user's own code raised it in another process, whose traceback is then its cause."""
    cause = error.__cause__
    return isinstance(cause, RemoteTraceback) and any(f'"{path}"' in str(cause) for path in _loaded)
