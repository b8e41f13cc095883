"""Checks of users' plain settings, shared by every layer."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. Floats such as 1e5 are accepted where they are whole."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not is_real(value) or not (isinstance(value, int) or float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, got {number}")
    return number


def is_real(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def seconds(name: str, value: Any) -> float:
    """A limit of time, which is infinite for None."""
    if value is not None and not (is_real(value) and value > 0):
        raise ValueError(f"{name} must be a positive number of seconds, got {value!r}")
    return math.inf if value is None else float(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def as_tuple(values: object) -> tuple[object, ...]:
    return values if isinstance(values, tuple) else (values,)
