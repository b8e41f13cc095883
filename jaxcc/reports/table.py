"""A table of a report, apart from how it is written out."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Best(str):
    """An entry that is marked as the best of its row."""


class Table(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]  # One that starts with an empty entry belongs with the row above.
    foot: Sequence[list[str]] = ()
    labels: int = 1  # How many of the first columns name a row.

    @property
    def widths(self) -> list[int]:
        """Of each column's longest entry."""
        return [max(map(len, column)) for column in zip(self.header, *self.rows, *self.foot, strict=True)]


NO_TABLE = Table(title="", note="", header=[], rows=[])  # A report leaves out any table that has no rows.


def number(value: float, decimals: int = 4) -> str:
    if math.isnan(value):
        return "-"
    return "0" if value == 0 else f"{value:.{decimals}e}"
