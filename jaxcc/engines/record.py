"""Every point that runs evaluate, with its values, for `keep_evaluations`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcc.cycle.known import Given
from jaxcc.cycle.setup import Setup
from jaxcc.results.evaluations import Evaluations, evaluations_of
from jaxcc.system.resources import check_fits

_COPIES = 2  # Of the record, while it grows or is read from a checkpoint.
_POINTS_A_TRIAL = 3  # About the most that a run evaluates, where the budget counts only trials.


def most_points(budget: int, trials_only: bool) -> int:
    """In the record of one run."""
    return budget * (_POINTS_A_TRIAL if trials_only else 1)


def holds_record(saved: Mapping[str, np.ndarray], prefix: str = "") -> bool:
    return f"{prefix}record" in saved


class Record:
    """A row for each point: its variables, value, constraints' values and residuals, as the user knows them.

    All runs share one array, which grows by doubling. So a result, however often it is made, is only a view.
    """

    def __init__(self, setup: Setup, runs: int, given: Given | None, residuals: int) -> None:
        self._dim = len(setup.lower)
        self._residuals = residuals
        self._most = most_points(int(setup.budget), bool(setup.trials_only))
        width = self._dim + 1 + (0 if setup.limits is None else len(setup.limits.lower)) + residuals
        check_fits(
            _COPIES * runs * self._most * width * setup.lower.dtype.itemsize,
            f"keeping {runs * self._most:,} evaluations of {self._dim:,} variables"
            + f" and {residuals:,} residuals" * bool(residuals),
            advice="lower max_evals, or leave out keep_evaluations",
        )
        self._rows = np.empty((runs, 0, width), setup.lower.dtype)
        self._counts = [0] * runs
        self._places = [np.zeros(0, int)] * runs  # Of each run's last rows, in the batch that they are from.
        self._given = None if given is None else np.hstack(given)

    def restore(self, run: int, saved: Mapping[str, np.ndarray]) -> None:
        """Put a run where its checkpoint left it, or with no arrays at its start."""
        rows = saved.get("record", self._rows[run, :0])
        self._rows[run, : self._counts[run]] = np.nan
        self._make_room(len(rows))
        self._rows[run, : len(rows)] = rows
        self._counts[run] = len(rows)
        self._places[run] = saved.get("record_places", np.zeros(0, int))
        if run == 0 and holds_record(saved):
            self._given = saved.get("record_given")

    def add(self, run: int, points: np.ndarray, table: np.ndarray, places: np.ndarray, is_new: bool) -> None:
        """`places` are those of the points in their batch, and `is_new` says that they are its first."""
        first, end = self._counts[run], self._counts[run] + len(points)
        self._make_room(end)
        self._rows[run, first:end, : self._dim] = points
        with np.errstate(over="ignore", under="ignore"):
            self._rows[run, first:end, self._dim :] = table.reshape(len(points), -1)

        # Workers answer in any order, which must not show.
        places = places if is_new else np.append(self._places[run], places)
        if (np.diff(places) < 0).any():
            batch = self._rows[run, end - len(places) : end]
            batch[:] = batch[np.argsort(places)]
        self._counts[run], self._places[run] = end, np.sort(places)

    def _make_room(self, count: int) -> None:
        runs, room, width = self._rows.shape
        if count > room:
            size = min(2 * count, self._most) if count <= self._most else 2 * count
            grown = np.full((runs, size, width), np.nan, self._rows.dtype)
            grown[:, :room] = self._rows
            self._rows = grown

    def evaluations(self, copied: bool = False) -> Evaluations:
        """With a leading run axis. Unless they are `copied`, the rows of an open batch may yet move."""
        given = None
        if self._given is not None:
            for_each_run = np.broadcast_to(self._given, (len(self._rows), *self._given.shape))
            given = evaluations_of(
                for_each_run[..., : self._dim], for_each_run[..., self._dim :], self._residuals
            )
        rows = self._filled().copy() if copied else self._filled()
        return evaluations_of(rows[..., : self._dim], rows[..., self._dim :], self._residuals, given)

    def _filled(self) -> np.ndarray:
        return self._rows[:, : max(self._counts)]

    def arrays(self, run: int) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        arrays = {"record": self._rows[run, : self._counts[run]], "record_places": self._places[run]}
        return arrays if run or self._given is None else arrays | {"record_given": self._given}

    def __getstate__(self) -> dict[str, Any]:
        """A copy shares nothing that changes."""
        own = {"_rows": self._filled().copy(), "_counts": [*self._counts], "_places": [*self._places]}
        return vars(self) | own
