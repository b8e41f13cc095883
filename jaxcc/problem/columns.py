"""A table of evaluations: the names that jaxcc gives its columns, and what those of any table mean."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcc.problem.packing import Packing, letters_and_digits

Columns = Mapping[str, Any]
_OWN_VALUES = ("fun", "value")  # Ours, and Optuna's. They go before any of the others.
_OTHER_VALUES = ("values", "objective", "loss", "cost", "score", "fitness", "target", "fval", "fx", "f", "y")
_PARAMETER = re.compile(r"^(params_|param_|config/)")  # As Optuna, scikit-learn and Ray Tune mark variables.
_CONSTRAINT = re.compile(r"constraints?[ _\[]?\d*\]?", re.IGNORECASE)
_RESIDUAL = re.compile(r"residuals?[ _\[]?\d+\]?", re.IGNORECASE)
_BOOKKEEPING = re.compile(r"|run|index|number|trial|state|unnamed: \d+", re.IGNORECASE)
_UNFINISHED = ("PRUNED", "FAIL", "RUNNING", "WAITING")  # Optuna's states. A pruned trial has an early value.
_MOST_SHOWN = 8  # Names, in a message.


class Variables(NamedTuple):
    """How the user knows them."""

    dim: int
    packing: Packing | None
    names: list[str] | None  # Of each, where keys, fields or an index give them.


def variables_of(dim: int, packing: Packing | None, index: list[Any] | None = None) -> Variables:
    """`index` is that of a pandas object that gave the start or the bounds."""
    if packing is not None and packing.has_names:
        return Variables(dim, packing, packing.labels)
    return Variables(dim, packing, list(map(str, index)) if index and len(index) == dim else None)


def header_for(variables: Variables, constraints: int, residuals: int = 0) -> list[str]:
    names = variables.names or [f"x{number}" for number in range(variables.dim)]
    others = ["fun", *(f"constraint{number}" for number in range(constraints))]
    others += [f"residual{number}" for number in range(residuals)]
    if {"run", *others} & set(names):
        names = [f"params_{name}" for name in names]
    return names + others


def points_in(columns: Columns, variables: Variables) -> np.ndarray:
    """Of a table that holds no values."""
    return _numbers(columns, _variable_columns(list(columns), variables))


def evaluations_in(
    columns: Columns, variables: Variables
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The points, their values, any constraints' values, and any residuals."""
    named = _variable_columns(list(columns), variables) if variables.names else []
    taken = set(named)
    others = [name for name in columns if name not in taken]
    constraints = _by_number([name for name in others if _CONSTRAINT.fullmatch(name)])
    residuals = _by_number([name for name in others if _RESIDUAL.fullmatch(name)])
    others = [name for name in others if not (_CONSTRAINT.fullmatch(name) or _RESIDUAL.fullmatch(name))]
    value = _value_column(others, are_only_others=bool(named))
    named = named or _variable_columns([name for name in others if name != value], variables)

    values = _numbers(columns, [value])[:, 0]
    if "state" in others:
        values[[str(state).upper().endswith(_UNFINISHED) for state in columns["state"]]] = np.nan
    of_constraints, of_residuals = (
        _numbers(columns, each) if each else None for each in (constraints, residuals)
    )
    return _numbers(columns, named), values, of_constraints, of_residuals


def _value_column(names: list[str], are_only_others: bool) -> str:
    """`are_only_others` says that no variable is among the names."""
    found = [name for name in names if name.lower() in _OWN_VALUES]
    found = found or [name for name in names if letters_and_digits(name) in _OTHER_VALUES]
    if not found and are_only_others:
        found = [name for name in names if not _BOOKKEEPING.fullmatch(name)]
    if len(found) != 1:
        fault = f"it is unclear which column of evaluated holds the values, among {_shown(found or names)}"
        raise ValueError(f"{fault}. Name that one fun")
    return found[0]


def _variable_columns(names: list[str], variables: Variables) -> list[str]:
    """In the order of the flat vector."""
    marked = [name for name in names if _PARAMETER.match(name)]
    if variables.names:
        return _matched(names + marked, variables.names)

    names = marked or [name for name in names if not _BOOKKEEPING.fullmatch(name)]
    families: dict[str, list[str]] = {}  # Such as x0, x1, x2, by what comes before their numbers.
    for name in names:
        if numbered := re.fullmatch(r"(\D*)\d[\d\W_]*", name):
            families.setdefault(numbered[1], []).append(name)
    whole = [family for family in families.values() if len(family) == variables.dim]
    if len(whole) == 1 and (variables.dim > 1 or len(families) == 1):
        return _by_number(whole[0])
    if len(names) != variables.dim:
        fault = f"evaluated has {len(names)} column(s) that could be variables ({_shown(names)})"
        raise ValueError(f"{fault}, and the problem has {variables.dim}. Name them x0, x1 and so on")
    if marked and variables.dim > 1:  # Those programs sort their columns by name.
        fault = f"the variables have no names, so the order of {_shown(names)} in evaluated is in doubt"
        raise ValueError(f"{fault}. Give x0 or the bounds as a dict, or name the columns x0, x1 and so on")
    return names


def _matched(names: list[str], wanted: list[str]) -> list[str]:
    """The column of each variable. Of two that fit, the later is taken."""
    for reading in (str, letters_and_digits):  # Keys may differ only in case.
        found = {reading(each): name for name in names for each in (name, _PARAMETER.sub("", name))}
        missing = [name for name in wanted if reading(name) not in found]
        if not missing and len(set(map(reading, wanted))) == len(wanted):
            return [found[reading(name)] for name in wanted]
    raise ValueError(f"evaluated has no column for {_shown(missing or wanted)}; it has {_shown(names)}")


def _by_number(names: list[str]) -> list[str]:
    return sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))


def _numbers(columns: Columns, names: list[str]) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        try:
            return np.asarray(columns[name], float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"the column {name} of evaluated must hold numbers: {error}") from None

    return np.column_stack(list(map(column, names)))


def _shown(names: list[str]) -> str:
    return ", ".join(names[:_MOST_SHOWN] + ["..."] * (len(names) > _MOST_SHOWN)) or "none"
