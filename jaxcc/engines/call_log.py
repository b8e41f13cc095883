"""What a run remembers of its calls of a Python objective: the failures, and the values of its points."""

import collections
import hashlib
from collections.abc import Collection, Mapping

import numpy as np
from jax.typing import DTypeLike

from jaxcc.cycle.known import Given
from jaxcc.evaluation.protocol import Failure
from jaxcc.problem.scales import Scales
from jaxcc.results.result import Failures

MOST_BYTES = 64_000_000  # For the values of a run. Beyond that, those that were used longest ago are dropped.
_DIGEST_BYTES = 16  # Of the hash by which a point is known.
_ENTRY_BYTES = 200  # What Python needs for an entry, beside its values.


def points_in(scales: Scales) -> float:
    """How many different points the box holds."""
    lower, upper = np.asarray(scales.lower, float), np.asarray(scales.upper, float)
    values = np.where(np.asarray(scales.whole), np.floor(upper) - np.ceil(lower) + 1, np.inf)
    with np.errstate(over="ignore"):
        return float(np.where(lower == upper, 1, values).prod())


def digests_of(points: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(points + 0.0)  # Which turns -0 into 0.
    return [hashlib.blake2b(row, digest_size=_DIGEST_BYTES).digest() for row in rows]


class CallLog:
    def __init__(self, saved: Mapping[str, np.ndarray]) -> None:
        self.failures = Failures(*saved["failures"].tolist()) if "failures" in saved else Failures()
        self.traceback = str(saved.get("traceback", ""))
        # By the digest of a point: its value, and then any constraints' values, as bytes of float64.
        digests = map(bytes, saved.get("digests", ()))
        values = map(bytes, saved.get("values", ()))
        self._values = collections.OrderedDict[bytes, bytes](zip(digests, values, strict=True))

    def __len__(self) -> int:
        return len(self._values)

    def note(self, failure: Failure) -> None:
        self.failures = self.failures._replace(**{failure.kind: getattr(self.failures, failure.kind) + 1})
        self.traceback = self.traceback or failure.text

    def new_among(self, digests: list[bytes]) -> np.ndarray:
        """A mask of the first of each point that has no value yet."""
        firsts = dict(zip(reversed(digests), reversed(range(len(digests))), strict=True))
        is_new = np.zeros(len(digests), bool)
        is_new[[row for digest, row in firsts.items() if digest not in self._values]] = True
        return is_new

    def keep(self, digests: list[bytes], values: np.ndarray) -> None:
        rows = np.ascontiguousarray(values, np.float64).reshape(len(digests), -1)
        self._values.update(zip(digests, map(bytes, rows), strict=True))

    def values_of(self, digests: list[bytes]) -> np.ndarray:
        """With a row for each."""
        for digest in digests:
            self._values.move_to_end(digest)
        return _table([self._values[digest] for digest in digests], np.float64)

    def trim(self) -> None:
        value_bytes = len(next(iter(self._values.values()), b""))
        most = MOST_BYTES // (_ENTRY_BYTES + value_bytes)
        while len(self._values) > most:
            self._values.popitem(last=False)

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        arrays: dict[str, np.ndarray] = {}
        if any(self.failures):
            arrays |= {"failures": np.array(self.failures), "traceback": np.array(self.traceback)}
        if self._values:
            arrays["digests"] = _table(self._values.keys(), np.uint8)
            arrays["values"] = _table(self._values.values(), np.float64)
        return arrays


def as_if_called(given: Given) -> dict[str, np.ndarray]:
    """The arrays of a log that knows these points, apart from any whose constraints' values are missing."""
    log, is_whole = CallLog({}), ~np.isnan(given.table).any(axis=1)
    if is_whole.any():
        log.keep(digests_of(given.points[is_whole]), given.table[is_whole])
    return log.arrays()


def _table(rows: Collection[bytes], dtype: DTypeLike) -> np.ndarray:
    return np.frombuffer(b"".join(rows), dtype).reshape(len(rows), -1)
