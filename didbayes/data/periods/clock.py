"""Put periods and cohorts on one numeric axis, on which event time is a difference."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats
from didbayes.data.periods.axes import Axis, Locate, Place
from didbayes.data.periods.choice import choose_axis
from didbayes.data.periods.dates import parse_date
from didbayes.data.values import distinct_values, parse_number, spread_over_rows
from didbayes.errors import DataError, examples, show


@dataclass(frozen=True)
class Clock:
    """The position of each row's period, and the user's label for each position.

    Numeric periods are their own positions. Others are `counted`: consecutive periods are one
    apart. `locate` places any value of the same kind.
    """

    positions: Floats
    labels: dict[float, Any]
    locate: Locate
    counted: bool
    _elapsed: Floats | None

    def elapsed(self, periods: Floats) -> Floats:
        """The time that had passed at each period, which a count of uneven dates does not show."""
        return periods if self._elapsed is None else self._elapsed[periods.astype(int)]

    def follows_a_gap(self, periods: Floats) -> Flags:
        """For each period, whether one of a regular calendar is absent just before it."""
        gaps = np.diff(self.elapsed(periods))
        step = 1.0 if self.counted and self._elapsed is None else gaps.min(initial=np.inf)
        regular = np.allclose(gaps / step, np.round(gaps / step))
        return np.append(False, regular & (gaps > 1.5 * step))


def read_clock(column: pd.Series) -> Clock:
    """Read the time column."""
    codes, values = distinct_values(column)
    present = [value for value in values if not _is_missing_number(value)]
    categories = None
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        categories = distinct_values(pd.Series(column.dtype.categories.tolist(), dtype=object))[1]
    axis = _find_axis(present, categories)
    if axis is None:
        unclear = [v for v in present if parse_date(v) is None and parse_number(v) is None]
        raise DataError(
            f"The order of the periods in {column.name!r} is unclear: "
            f"{examples(unclear or values)}. Convert them, and any cohorts alike, to dates with "
            "pandas.to_datetime(..., format=...), to a running count or to an ordered categorical."
        )
    if categories is not None:
        _check_order(column.name, [c for c in categories if c in present], axis.locate)
    places = [None if _is_missing_number(value) else axis.locate(value) for value in values]
    positions = [np.nan if place is None else place.position for place in places]
    labels = {p: plain_number(v) for p, v in zip(positions, values, strict=True) if p == p}
    locate = _Locator(labels, present, categories, axis)
    return Clock(spread_over_rows(codes, positions), labels, locate, axis.counted, axis.elapsed)


def plain_number(value: Any) -> Any:
    """2004 for 2004.0 or "2004"; anything that is no number stays as it is."""
    number = parse_number(value)
    if number is None:
        return value
    if number.is_integer():
        return int(number)
    single = np.float32(number) if abs(number) < 1e30 else None
    return float(str(single)) if single is not None and float(single) == number else number


def period_name(label: Any) -> str:
    """A period as it appears in the name of a term."""
    if isinstance(label, dt.datetime) and label.time() == dt.time():
        return label.date().isoformat()
    return label if isinstance(label, str) else show(label)


def event_time(cohorts: Any, times: Any) -> Floats:
    """The difference t - g, rounded so that fractional periods give equal event times."""
    return np.round(np.subtract(times, cohorts), 9) + 0.0


def _is_missing_number(value: Any) -> bool:
    number = parse_number(value)
    return number is not None and not np.isfinite(number)


def _find_axis(periods: list[Any], categories: list[Any] | None) -> Axis | None:
    axis = choose_axis(periods) if periods else Axis(lambda _: None, counted=False)
    if axis is None and categories is not None:
        return Axis(_in_given_order(categories), counted=True)
    return axis


def _in_given_order(categories: list[Any]) -> Locate:
    places = {plain_number(label): Place(float(i)) for i, label in enumerate(categories)}
    return lambda value: places.get(plain_number(value))


def _check_order(name: Any, categories: list[Any], axis: Locate) -> None:
    positions = [place.position for place in map(axis, categories) if place is not None]
    if np.any(np.diff(positions) < 0):
        raise DataError(
            f"The categories of {name!r} are not in order of time: {examples(categories, 6)}. "
            "Reorder them, or convert the column to numbers or dates."
        )


class _Locator:
    """Places a value on the axis. One that prints as a period is that period, whatever its type."""

    def __init__(
        self,
        labels: dict[float, Any],
        periods: list[Any],
        categories: list[Any] | None,
        axis: Axis | None = None,
    ) -> None:
        axis = axis or _find_axis(periods, categories)
        assert axis is not None
        self._arguments = labels, periods, categories
        self._on_axis = axis.locate
        self._places = {period_name(label).lower(): Place(at) for at, label in labels.items()}
        self._has_plain_labels = all(isinstance(label, str | int) for label in labels.values())

    def __call__(self, value: Any) -> Place | None:
        spelling = period_name(plain_number(value))
        place = self._places.get(spelling.lower())
        if place is None and self._has_plain_labels and isinstance(value, pd.Period):
            place = self._on_axis(spelling)
        return place or self._on_axis(value)

    def __reduce__(self) -> tuple[Any, ...]:
        # An axis is a closure, which cannot be pickled, so it is found again.
        return _Locator, self._arguments


def spacing_notices(clock: Clock, periods: Floats, name: Any) -> list[str]:
    """What the user should know about unevenly spaced periods."""
    gaps = np.diff(periods)
    uneven = np.flatnonzero(gaps > (1.0 if clock.counted else gaps.min()) * (1 + 1e-6))
    if len(uneven) == 0:
        return []
    before, after = (period_name(clock.labels[p]) for p in periods[uneven[0] : uneven[0] + 2])
    fractional = np.any(periods != np.round(periods))
    if not clock.counted and (periods.min() > 9999 or fractional) and gaps.max() >= 5 * gaps.min():
        return [
            f"The periods in {name!r} look like codes, with no single reading: {before} is "
            f"followed by {after}. Event time and anticipation use their plain difference; convert "
            "them to dates or a running count."
        ]
    return [
        f"The periods in {name!r} have {len(uneven)} gap(s), as between {before} and {after}. Base "
        "periods are the last ones observed, and event times count the absent periods."
    ]
