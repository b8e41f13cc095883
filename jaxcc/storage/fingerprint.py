"""A digest of any Python value, with a list of what it could not look into."""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcc.problem.arrays import as_numpy, is_pandas, is_tensor
from jaxcc.tracing.program import array_digest
from jaxcc.tracing.reach import names_in, origin_of

_DEEPEST = 60  # Of objects within objects. Beyond it, a structure counts as unread.
_MOST_OBJECTS = 1_000_000  # Likewise.


class Fingerprint:
    """The digest of one value.

    Attributes:
        digest: Equal for equal values, in any process.
        unread: The types of what the digest leaves out, such as locks and open files.
        libraries: The versions that the digest depends on, where it covers code or a library's private state.
    """

    def __init__(self, value: Any, *, methods: bool = False) -> None:
        self.unread: set[str] = set()
        self.libraries: set[str] = set()
        self._methods = methods
        self._open: dict[int, int] = {}  # The depth of each object that is being read, by its id.
        self._count = 0
        self._read: dict[int, tuple[Any, str]] = {}  # Holding each object keeps its id from being used again.
        self.digest = hashlib.sha256(self._text(value).encode()).hexdigest()[:16]

    def _text(self, value: object) -> str:
        if value is None or value is Ellipsis or type(value) in (bool, int, float, complex, str, range):
            return repr(value)
        if id(value) in self._open:
            return f"cycle {self._open[id(value)]}"
        if id(value) not in self._read:
            self._count += 1
            if len(self._open) > _DEEPEST or self._count > _MOST_OBJECTS:
                self.unread.add("a very large structure")
                return ""
            self._open[id(value)] = len(self._open)
            try:
                text = "\0".join(self._pieces(value))
            except Exception:  # An object refuses to be copied with whatever error it likes.
                self.unread.add(f"a {type(value).__name__}")
                text = type(value).__name__
            del self._open[id(value)]
            self._read[id(value)] = value, hashlib.sha256(text.encode(errors="replace")).hexdigest()
        return self._read[id(value)][1]

    def _pieces(self, value: Any) -> list[str]:
        if isinstance(value, bytes | bytearray):
            return [hashlib.sha256(value).hexdigest()]
        if np.ma.isMaskedArray(value):
            return self._each("masked", np.ma.getmaskarray(value), value.compressed())
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._each(value.shape, value.tolist()) if value.dtype == object else [array_digest(value)]
        if is_tensor(value):
            return self._each("tensor", as_numpy(value))
        if is_pandas(value):
            if hasattr(value, "columns"):
                return self._each(value.index, *value.items())
            return self._each(getattr(value, "name", None), getattr(value, "index", None), value.to_numpy())
        if type(value) in (tuple, list):
            return self._each(*value)
        if type(value) in (dict, types.MappingProxyType):
            return self._each("dict", *value.items())
        if isinstance(value, set | frozenset):
            return sorted(self._each(*value))
        if isinstance(value, types.ModuleType | np.ufunc):
            return [value.__name__]
        if callable(value) or isinstance(value, types.CodeType | property | staticmethod | classmethod):
            found = self._code(value)
            if found is not None:
                return found
        self._note_library(type(value))
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        parts = (list(part) if isinstance(part, Iterator) else part for part in reduced[1:])
        return self._each(type(value), *parts)

    def _each(self, *values: object) -> list[str]:
        return [self._text(value) for value in values]

    def _code(self, value: Any) -> list[str] | None:
        if isinstance(value, type):
            if not self._methods or origin_of(value) != "own":
                return [value.__qualname__]
            members = [pair for pair in vars(value).items() if not pair[0].startswith(("__", "_abc"))]
            return self._each(value.__qualname__, *value.__bases__, vars(value).get("__call__"), *members)
        if isinstance(value, types.CodeType):
            self.libraries.add(f"python {sys.version_info.major}.{sys.version_info.minor}")
            return self._each(value.co_code, value.co_names, *value.co_consts)
        if isinstance(value, property):
            return self._each(value.fget)
        if isinstance(value, functools.partial):
            return self._each(value.func, value.args, value.keywords)
        if isinstance(value, types.MethodType):
            return self._each(value.__func__, value.__self__)
        if not isinstance(value, types.FunctionType):
            wrapped = inspect.getattr_static(value, "__wrapped__", None) and value.__wrapped__
            return self._each(wrapped) if wrapped else None
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        if origin_of(value) != "own":
            if "<locals>" not in value.__qualname__:
                return [value.__qualname__]
            self._note_library(value)
            return self._each(value.__qualname__, *held)
        known = value.__globals__
        used = {name: known[name] for name in names_in(value.__code__) if name in known}
        return self._each(value.__code__, value.__defaults__, value.__kwdefaults__, used, *held)

    def _note_library(self, thing: object) -> None:
        name = str(thing.__module__).partition(".")[0]
        version = getattr(sys.modules.get(name), "__version__", None)
        if version and name not in ("jaxcc", *sys.stdlib_module_names) and origin_of(thing) != "own":
            self.libraries.add(f"{name} {version}")
