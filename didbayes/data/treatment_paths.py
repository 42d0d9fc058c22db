"""Each unit's treatment over time, where it may rise and fall."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints, number_rows, ratio, rounding_error
from didbayes.data.values import distinct_values, parse_flag, read_numbers, read_treatment
from didbayes.errors import DataError, count

_DIGITS = 11


class TreatmentMap(NamedTuple):
    """For each of the user's rows that has an outcome: its unit, period and treatment.

    A survey's units are its groups, or failing those its cohorts.
    """

    units: Ints
    times: Floats
    values: Floats
    labels: Sequence[Any]
    noun: str
    name: str


def read_amounts(column: pd.Series, notices: list[str]) -> Floats:
    """Flags as 0 and 1, or else numbers, in which rounding error makes no change."""
    flags = {parse_flag(value) for value in distinct_values(column)[1][:3]}
    is_flag = flags <= {0, 1} and column.nunique() <= 2
    amounts = read_treatment(column) if is_flag else read_numbers(column, notices)
    largest = np.nanmax(np.abs(amounts), initial=0.0) or 1.0
    codes, distinct = pd.factorize(amounts, sort=True)
    if (error := rounding_error(distinct)) > 10.0**-_DIGITS:
        is_new = np.diff(distinct, prepend=-np.inf) > error * np.abs(distinct)
        as_written = distinct[is_new].astype(np.float32).astype(str).astype(float)
        amounts = np.where(codes >= 0, as_written[is_new.cumsum() - 1][codes], np.nan)
    return amounts.round(_DIGITS - int(np.log10(largest)))


def require_room(units: int, periods: int) -> None:
    if units * periods > limits.UNITS_TIMES_PERIODS:
        raise DataError(
            f"{count(units, 'unit')} by {count(periods, 'period')} is past the limit of "
            f"{limits.UNITS_TIMES_PERIODS:,} unit-periods. Use coarser periods."
        )


def lay_out(
    values: Floats, units: Ints, times: Floats, rows: Flags | slice = slice(None)
) -> tuple[Floats, Floats]:
    """Units × periods, with the mean of the `rows` that each has, or NaN; and those periods."""
    position, periods = pd.factorize(times[rows], sort=True)
    place = units[rows] * len(periods) + position
    size = (units.max() + 1) * len(periods)
    counts = np.bincount(place, minlength=size)
    means = np.where(counts > 0, ratio(np.bincount(place, values[rows], size), counts), np.nan)
    return means.reshape(-1, len(periods)), periods


def carried_forward(paths: Floats) -> Floats:
    """With the last known treatment in each gap, and NaN before the first."""
    last = np.maximum.accumulate(~np.isnan(paths) * np.arange(paths.shape[1]), axis=1)
    return np.take_along_axis(paths, last, axis=1)


def number_paths(paths: Floats) -> Ints:
    """A number that units with the same changes have in common."""
    steps = np.nan_to_num(np.diff(carried_forward(paths), axis=1))
    return number_rows(steps)


def changes_in(paths: Floats) -> Flags:
    """Where a treatment differs from the last that is known. None is assumed within a gap."""
    return np.abs(np.diff(carried_forward(paths), axis=1, prepend=np.nan)) > 0
