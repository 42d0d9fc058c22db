"""The covariates of a cell's units: those of its base period, and their changes since."""

import numpy as np

from didbayes import limits
from didbayes.arrays import Floats, Ints
from didbayes.cells.membership import Members
from didbayes.data.dataset import Dataset
from didbayes.data.ordering import number_points
from didbayes.errors import DataError


class CellCovariates:
    """Units with equal covariates are one *point*, in whichever cells they are."""

    def __init__(self, data: Dataset, groups: list[Members]) -> None:
        self._data = data
        self._points = dict[tuple[int, int | None], Ints]()
        self._stacked = np.empty((0, data.covariates.shape[1]))
        if not data.over_time.factors or not groups:
            return
        read: dict[tuple[int, int | None], np.ndarray] = {}
        for _, units, column, later in groups:
            read.setdefault((column, later), np.zeros(len(data.cohorts), dtype=bool))[units] = True
        values = sum(map(np.count_nonzero, read.values())) * data.covariates.shape[1]
        if values > limits.ROWS_TIMES_COLUMNS:
            raise DataError(
                f"With change(), each cell has its own covariates, and their {values:,} values are "
                f"past the limit of {limits.ROWS_TIMES_COLUMNS:,}. Use coarser periods."
            )
        parts = [self._values(np.flatnonzero(units), *key) for key, units in read.items()]
        self._stacked = np.concatenate(parts)
        self._numbers = number_points(self._stacked, np.arange(len(self._stacked)))
        ends = np.cumsum([len(part) for part in parts])
        for (key, units), numbers in zip(read.items(), np.split(self._numbers, ends), strict=False):
            self._points[key] = np.zeros(len(units), dtype=int)
            self._points[key][units] = numbers

    def of(self, members: Members) -> tuple[Floats, Ints]:
        """Their covariates, and the numbers of their points."""
        _, units, column, later = members
        if later is None:
            rows = self._data.rows[:, column][units]
            return self._data.covariates.take(rows, axis=0), self._data.points.take(rows)
        return self._values(units, column, later), self._points[column, later][units]

    def distinct(self, rows_read: Ints) -> tuple[Floats, Ints]:
        """Each point that some cell has, in order of first appearance, and its number."""
        numbers = self._numbers if self._points else self._data.points[rows_read]
        first = np.sort(np.unique(numbers, return_index=True)[1])
        values = self._stacked[first] if self._points else self._data.covariates[rows_read[first]]
        return values, numbers[first]

    def _values(self, units: Ints, column: int, later: int | None) -> Floats:
        data = self._data
        values = data.covariates[data.rows[units, column]]
        changes = data.changes_of(units, column, later)
        for number, factors in data.over_time.factors.items():
            values[:, number] *= changes[:, factors].prod(axis=1)
        return values
