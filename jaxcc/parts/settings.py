"""The constants of a search, as fields that a researcher can set."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Self

from jaxcc.problem.checks import one_of, whole_number


@dataclasses.dataclass(frozen=True)
class Settings:
    """Each field is a number with a default, or holds further settings. Their names are joined by dots."""

    def by_name(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, Settings):
                found |= {f"{field.name}.{name}": each for name, each in value.by_name().items()}
            else:
                found[field.name] = value
        return found

    def changes(self) -> dict[str, float]:
        """Those that differ from their defaults."""
        defaults = type(self)().by_name()
        return {name: value for name, value in self.by_name().items() if value != defaults[name]}

    def updated(self, values: Mapping[str, float] | None) -> Self:
        """With a user's values, by name."""
        if values is None:
            return self
        if not isinstance(values, Mapping):
            raise TypeError(f"settings must be a dict of numbers by name, got {values!r}")
        for name, value in values.items():
            self = self._with(name, name.split(".") if isinstance(name, str) else [name], value)
        return self

    def _with(self, name: str, path: list[str], value: float) -> Self:
        first, *rest = path
        kinds = {field.name: field.type for field in dataclasses.fields(self)}
        one_of(f"{first!r}, in the setting {name!r},", first, kinds)
        old = getattr(self, first)
        if isinstance(old, Settings):
            return dataclasses.replace(self, **{first: old._with(name, rest or [""], value)})
        if rest:
            raise ValueError(f"there is no setting {name!r}: {first} is a number")
        return dataclasses.replace(self, **{first: _checked(name, value, is_whole=kinds[first] is int)})


def _checked(name: str, value: float, is_whole: bool) -> float:
    if is_whole:
        return whole_number(f"the setting {name}", value, 0)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"the setting {name} must be a number, got {value!r}")
    if not (math.isfinite(value) and value >= 0):
        raise ValueError(f"the setting {name} must be finite and not negative, got {value!r}")
    return float(value)
