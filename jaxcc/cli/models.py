"""Loading a user's own problem or algorithm from `file.py:name`."""

import importlib.machinery
import importlib.util
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType, TracebackType
from typing import TypeVar

from jaxcc.evaluation.protocol import RemoteTraceback
from jaxcc.methods.algorithm import Algorithm
from jaxcc.methods.recipes import recipe_of
from jaxcc.problem.arrays import Function
from jaxcc.problem.problem import Problem
from jaxcc.system.files import shown

T = TypeVar("T")
_loaded: dict[Path, ModuleType] = {}  # The user's files, by their absolute paths.


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def load_problem(reference: str) -> Problem:
    return _load(reference, Problem)


def load_algorithm(text: str, members: int | None) -> str | Algorithm:
    if not is_reference(text):
        return text if members is None else recipe_of(text)(members=members)
    if members is not None:
        raise ValueError(f"--members is for named algorithms; give {text} its members in its file")
    return _load(text, Algorithm)


def load_function(reference: str) -> Function:
    found = named(reference, "gradient")
    if not callable(found):
        raise TypeError(f"{reference} is a {type(found).__name__}; it must be a function")
    return found


def _load(reference: str, kind: type[T]) -> T:
    found = named(reference, kind.__name__.lower())
    if not isinstance(found, kind):
        raise TypeError(f"{reference} is a {type(found).__name__}; it must be a jaxcc.{kind.__name__}")
    return found


def named(reference: str, usual_name: str) -> object:
    """The object that `file.py:name` names, or that it returns if it is a function of no arguments."""
    if reference.endswith(".py") or not is_reference(reference):
        file = reference if reference.endswith(".py") else "file.py"
        raise ValueError(f"say which object of the file to use, as in {file}:{usual_name}")
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise FileNotFoundError(f"{file} does not exist")
    module = _import(Path(file).resolve())
    if not hasattr(module, name):
        raise ValueError(f"{file} defines no {name!r}")
    found = getattr(module, name)
    if isinstance(found, Iterator):  # A study reads it once for each problem.
        found = list(found)
        setattr(module, name, found)
    return found() if hasattr(found, "__code__") and found.__code__.co_argcount == 0 else found


def _import(path: Path) -> ModuleType:
    _add_to_path(path.parent)
    if path in _loaded:
        return _loaded[path]
    name = path.stem if _is_found_by_name(path) else f"_jaxcc_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = _loaded[path] = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        del _loaded[path], sys.modules[name]
        line = (error.text or "").strip()
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}: {line}") from None
    return module


def _is_found_by_name(path: Path) -> bool:
    """Whether `import` gives this file. Only then may it take its own name, by which workers import it."""
    if path.stem in sys.modules:
        return getattr(sys.modules[path.stem], "__file__", None) == str(path)
    spec = importlib.machinery.PathFinder.find_spec(path.stem)
    return spec is not None and spec.origin == str(path)


def _add_to_path(folder: Path) -> None:
    """So that a model can import its helpers, as a script can. Earlier models' folders stay ahead of it."""
    earlier = {path.parent for path in _loaded if str(path.parent) in sys.path}
    if folder not in earlier:
        for other in earlier:
            _check_helpers_differ(other, folder)
        sys.path.insert(len(earlier), str(folder))


def _check_helpers_differ(first: Path, second: Path) -> None:
    """A process has one module of each name. An import may come late, so this reads the sources."""
    shared = _module_names(first) & _module_names(second)
    sources = (source for folder in (first, second) for source in _sources(folder)) if shared else ()
    for source in sources:
        imports = " ".join(re.findall(r".*import.*", source.read_text(encoding="utf-8", errors="replace")))
        if clashes := shared.intersection(re.findall(r"\w+", imports)):
            fault = f"{shown(first)} and {shown(second)} both have a module called {min(clashes)}"
            raise ValueError(f"{fault}, and {shown(source)} could import the wrong one: rename one of them")


def _module_names(folder: Path) -> set[str]:
    packages = {source.parent.name for source in folder.glob("*/*.py")}
    return packages | {source.stem for source in folder.glob("*.py")}


def _sources(folder: Path) -> Iterator[Path]:
    yield from sorted(folder.glob("*.py"))
    for name in sorted(_module_names(folder)):
        yield from (folder / name).rglob("*.py")


def users_traceback(error: BaseException) -> TracebackType | None:
    """If the user's own code failed, the traceback from there on, which is then the useful message."""
    package = Path(__file__).parents[1]
    folders = {path.parent for path in _loaded}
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
