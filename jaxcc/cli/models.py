"""Loading a user's own problem or algorithm from `file.py:name`."""

import importlib.util
import sys
import traceback
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_loaded: set[Path] = set()


def is_reference(text: str) -> bool:
    return ".py:" in text or text.endswith(".py")


def load(reference: str, kind: type[T]) -> T:
    """The object that `file.py:name` names, or that it returns if it is a function."""
    if reference.endswith(".py"):
        raise ValueError(f"say which object of the file to use, as in {reference}:{kind.__name__.lower()}")
    file, _, name = reference.rpartition(":")
    path = Path(file).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{file} does not exist")
    # Under its own name where that is free, so that worker processes can import it too.
    taken = path.stem in sys.modules and getattr(sys.modules[path.stem], "__file__", None) != str(path)
    module_name = f"_jaxcc_{path.stem}" if taken else path.stem
    if path not in _loaded:
        spec = importlib.util.spec_from_file_location(module_name, path)
        assert spec and spec.loader
        _loaded.add(path)
        sys.path.insert(0, str(path.parent))
        sys.modules[module_name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[module_name])
    if not hasattr(sys.modules[module_name], name):
        raise ValueError(f"{file} defines no {name!r}")
    found = getattr(sys.modules[module_name], name)
    if not isinstance(found, kind) and hasattr(found, "__code__") and found.__code__.co_argcount == 0:
        found = found()
    if not isinstance(found, kind):
        raise TypeError(f"{reference} is a {type(found).__name__}; it must be a jaxcc.{kind.__name__}")
    return found


def raised_by_user(error: BaseException) -> bool:
    """Whether the user's own code failed, in which case its traceback is the useful message."""
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    ours = [file.is_relative_to(Path(__file__).parents[1]) for file in files]
    return any(file in _loaded and not any(ours[depth:]) for depth, file in enumerate(files))
