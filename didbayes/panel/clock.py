"""Put periods and cohorts on one numeric axis, on which event time is a difference."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.errors import DataError, examples, show
from didbayes.panel.dates import on_a_monthly_grid, parse_date
from didbayes.panel.values import distinct_values, parse_number, spread_over_rows

Locate = Callable[[Any], float | None]


@dataclass(frozen=True)
class Clock:
    """The position of each row's period, and the user's label for each position.

    Numeric periods are their own positions. Others are `counted`: consecutive periods are one
    apart. `locate` gives the position of any value of the same kind, or None.
    """

    positions: Floats
    labels: dict[float, Any]
    locate: Locate
    counted: bool


def read_clock(column: pd.Series) -> Clock:
    """Read the time column."""
    codes, values = distinct_values(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        locate, counted = _by_category(column), True
    elif all(parse_number(value) is not None for value in values):
        locate, counted = parse_number, False
        values = [plain_number(value) for value in values]
    elif all(parse_date(value) is not None for value in values):
        locate, counted = _by_date(values), True
    else:
        unclear = [v for v in values if parse_date(v) is None and parse_number(v) is None]
        raise DataError(
            f"The order of the periods in {column.name!r} is unclear: "
            f"{examples(unclear or values)}. Convert them to numbers, to dates with "
            "pandas.to_datetime(..., format=...), or to an ordered categorical."
        )
    located = np.array([locate(value) for value in values], dtype=float)
    located[np.isinf(located)] = np.nan
    labels = {float(p): value for p, value in zip(located, values, strict=True) if not np.isnan(p)}
    return Clock(spread_over_rows(codes, located), labels, locate, counted)


def plain_number(value: Any) -> Any:
    """2004 for 2004.0 or "2004"; anything that is no number stays as it is."""
    number = parse_number(value)
    if number is None:
        return value
    return int(number) if number.is_integer() else number


def period_name(label: Any) -> str:
    """A period as it appears in the name of a term."""
    if isinstance(label, dt.datetime) and label.time() == dt.time():
        return label.date().isoformat()
    return label if isinstance(label, str) else show(label)


def _count_along(marks: Floats, value: float) -> float:
    """Where `value` lies, counting each of the sorted `marks` as one step."""
    if len(marks) > 1 and value > marks[-1]:
        return float(len(marks) - 1 + (value - marks[-1]) / (marks[-1] - marks[-2]))
    return float(np.interp(value, marks, np.arange(len(marks)), left=-1.0, right=np.inf))


def _by_date(values: list[Any]) -> Locate:
    zone = next((m.tzinfo for m in map(parse_date, values) if m and m.tzinfo), None)

    def local(value: Any) -> dt.datetime | None:
        moment = parse_date(value)
        if moment is None or moment.tzinfo is None:
            return moment
        # A date is midnight on its own wall clock, whichever zone or season it was stamped in.
        if zone is not None and moment.time() != dt.time():
            moment = moment.astimezone(zone)
        return moment.replace(tzinfo=None)

    moments = sorted({moment for moment in map(local, values) if moment})
    monthly = on_a_monthly_grid(moments)

    def measure(moment: dt.datetime) -> float:
        if monthly:
            return 12 * moment.year + moment.month
        return (moment - moments[0]) / dt.timedelta(days=1)

    marks = np.array([measure(moment) for moment in moments])
    step = np.diff(marks).min() if len(marks) > 1 else 1.0
    steps = (marks - marks[0]) / step
    # On a calendar grid an absent period still counts. Weekends between working days do not.
    regular = np.allclose(steps, np.round(steps), rtol=0, atol=1e-9) and (monthly or step >= 7)
    by_year = {moment.year: moment for moment in moments}

    def locate(value: Any) -> float | None:
        moment, year = local(value), parse_number(value)
        if moment is None and year is not None:
            if year > moments[-1].year + 100:
                return np.inf
            if len(by_year) < len(moments) or not year.is_integer() or year < 1000:
                return None
            moment = by_year.get(int(year), dt.datetime(int(year), moments[0].month, 1))
        if moment is None:
            return None
        if regular:
            return round((measure(moment) - marks[0]) / step, 9)
        return _count_along(marks, measure(moment))

    return locate


def _by_category(column: pd.Series) -> Locate:
    categories = distinct_values(pd.Series(column.dtype.categories.tolist(), dtype=object))[1]
    position = {plain_number(category): float(i) for i, category in enumerate(categories)}
    natural: Locate | None = None
    if all(parse_number(category) is not None for category in categories):
        natural = parse_number
    elif all(parse_date(category) is not None for category in categories):
        natural = _by_date(categories)
    marks = np.array([natural(category) for category in categories] if natural else [], dtype=float)
    if np.any(np.diff(marks) <= 0):
        raise DataError(
            f"The categories of {column.name!r} are not in order of time: "
            f"{examples(categories, 6)}. Reorder them, or convert the column to numbers or dates."
        )

    def locate(value: Any) -> float | None:
        if plain_number(value) in position:
            return position[plain_number(value)]
        mark = natural(value) if natural else None
        return None if mark is None else _count_along(marks, mark)

    return locate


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
            f"The periods in {name!r} look like codes: {before} is followed by {after}. Event time "
            "is their plain difference; convert them to dates or a running count."
        ]
    return [
        f"The periods in {name!r} have {len(uneven)} gap(s), as between {before} and {after}. Base "
        "periods are the last ones observed, and event times count the absent periods."
    ]
