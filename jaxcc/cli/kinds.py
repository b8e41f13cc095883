"""The kinds of value that flags take, beyond click's own."""

import contextlib
from pathlib import Path

import click

_MOST_NUMBERS = 1000  # In one list, so that a slip in a range does not fill the memory.


def _in_digits(text: str) -> str:
    """A whole number such as 1e3, written out. Any other text stays as it is."""
    with contextlib.suppress(ValueError):
        if not text.lstrip("-").isdecimal() and float(text).is_integer():
            return str(int(float(text)))
    return text


def _range_of(entry: str) -> range | None:
    """Of an entry such as 4, f4 or 1-7. None if it is something else."""
    ends = [_in_digits(end.strip().removeprefix("f")) for end in entry.split("-", 1)]
    if not all(map(str.isdecimal, ends)):
        return None
    return range(int(ends[0]), int(ends[-1]) + 1) or None


class _Whole(click.ParamType):
    name = "integer"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return int(_in_digits(str(value)))
        except ValueError:
            self.fail(f"{value!r} is not a valid integer.", param, ctx)


class _Numbers(click.ParamType):
    name = "list"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        numbers: list[int] = []
        for entry in str(value).split(","):
            span = _range_of(entry)
            if span is None:
                self.fail(f"{value!r} is not a list of numbers such as 1,4 or 1-7", param, ctx)
            if len(numbers) + span.stop - span.start > _MOST_NUMBERS:
                self.fail(f"{value!r} lists more than the limit of {_MOST_NUMBERS:,} numbers", param, ctx)
            numbers += span
        return list(dict.fromkeys(numbers))


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


WHOLE = _Whole()
NUMBERS = _Numbers()
# A model may change the working directory, so paths are made absolute before it is loaded.
FOLDER = click.Path(file_okay=False, path_type=Path, resolve_path=True)
FILE = click.Path(dir_okay=False, resolve_path=True)
