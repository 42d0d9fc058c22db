"""Count periods that are dates, and find the period in which any other date falls."""

import calendar
import datetime as dt
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.data.periods.axes import BETWEEN, INSIDE, Axis, Place
from didbayes.data.periods.dates import months_named, parse_date
from didbayes.data.values import parse_number

# Between working days, a weekend and a holiday on either side of it still make one step.
_LONGEST_WEEKEND = 5


class _Ruler(NamedTuple):
    """Dates as numbers, and the stretch of them that a period's stamp stands for.

    The stamp is the `first` point of that stretch of `span`, or else its last. The span is
    `stated` by the labels, or only inferred from their spacing.
    """

    measure: Callable[[dt.datetime], float]
    span: float
    first: bool
    stated: bool
    calendar: bool


def date_axis(values: list[Any]) -> Axis | None:
    """Consecutive periods are one apart."""
    stamps = [moment for value in values if (moment := parse_date(value))]
    if len(stamps) < max(len(values), 1):
        return None
    zone = next((moment.tzinfo for moment in stamps if moment.tzinfo), None)
    on_clock = _in_utc if zone is not None and _are_hours(stamps) else _wall_clock
    moments = sorted({on_clock(moment, zone) for moment in stamps})
    ruler = _choose_ruler(values, moments)
    marks = np.array([ruler.measure(moment) for moment in moments])
    step = np.diff(marks).min() if len(marks) > 1 else 1.0
    # On a calendar grid an absent period still counts. Weekends between working days do not.
    regular = ruler.calendar and _multiples(marks, step)
    frequency = values[0].freq if isinstance(values[0], pd.Period) else None
    by_mark = dict(zip(marks.tolist(), moments, strict=True))
    by_year = {moment.year: moment for moment in moments}

    def moment_of(value: Any) -> dt.datetime | None:
        if frequency is not None and (period := _spelt_period(value, frequency)) is not None:
            return parse_date(period)
        if (moment := parse_date(value)) is not None:
            moment = on_clock(moment, zone)
            return moment if frequency is None else parse_date(pd.Period(moment, frequency))
        year = parse_number(value)
        if year and year.is_integer() and 1000 <= year <= 9999 and len(by_year) == len(moments):
            return by_year.get(int(year), dt.datetime(int(year), moments[0].month, 1))
        return None

    def locate(value: Any) -> Place | None:
        number = parse_number(value)
        if number is not None and number > moments[-1].year + 100 and not parse_date(value):
            return Place(np.inf)  # A code such as 9999.
        if (moment := moment_of(value)) is None:
            return None
        mark = ruler.measure(moment)
        position = round((mark - marks[0]) / step if regular else _count_along(marks, mark), 9)
        if not position % 1 > 0:
            stamp = by_mark.get(mark)
            if stamp is None or moment == stamp or ruler.stated or frequency is not None:
                return Place(position)
            return _beside_stamp(position, moment, stamp, ruler)
        earlier = np.floor(position)
        if regular or earlier >= len(marks) - 1:
            since = (position - earlier) * (step if regular else marks[-1] - marks[-2])
        else:
            since = mark - marks[int(earlier)]
        inside = "" if ruler.stated else INSIDE
        if ruler.first and since < ruler.span - 1e-6:
            return Place(float(earlier), inside)
        ends_next = not ruler.first and regular and step - since < ruler.span - 1e-6
        return Place(float(earlier + 1), inside if ends_next else BETWEEN)

    return Axis(locate, counted=True, elapsed=None if regular else _elapsed(marks, moments))


def _beside_stamp(position: float, moment: dt.datetime, stamp: dt.datetime, ruler: _Ruler) -> Place:
    """The place of a moment in the month, or on the day, of a period's stamp."""
    if moment.date() == stamp.date() and (moment < stamp or stamp.time() == dt.time()):
        return Place(position)
    if ruler.span > 0 and moment.date() != stamp.date():
        return Place(position, INSIDE)
    return Place(position + (moment > stamp), BETWEEN)


def _elapsed(marks: Floats, moments: list[dt.datetime]) -> Floats:
    """Working days pass one at a time, over weekends and holidays too."""
    days = np.array(moments, dtype="datetime64[D]")
    gaps = np.diff(days).astype(int)
    if len(gaps) == 0 or gaps.min() != 1 or not np.is_busday(days).all():
        return (marks - marks[0]).astype(float)
    steps = np.where(gaps <= _LONGEST_WEEKEND, 1, np.busday_count(days[:-1], days[1:]))
    return np.append(0.0, np.cumsum(steps))


def _count_along(marks: Floats, value: float) -> float:
    """Where `value` lies, counting each of the sorted `marks` as one step."""
    if len(marks) > 1 and value > marks[-1]:
        return float(len(marks) - 1 + (value - marks[-1]) / (marks[-1] - marks[-2]))
    return float(np.interp(value, marks, np.arange(len(marks)), left=-1.0, right=np.inf))


def _wall_clock(moment: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    """A date is midnight on its own wall clock, whichever zone or season it was stamped in."""
    if moment.tzinfo is not None and zone is not None and moment.time() != dt.time():
        moment = moment.astimezone(zone)
    return moment.replace(tzinfo=None)


def _are_hours(stamps: list[dt.datetime]) -> bool:
    """Whether the periods are evenly spaced within days, so that summer time must not move them."""
    if not all(stamp.tzinfo for stamp in stamps) or all(s.time() == dt.time() for s in stamps):
        return False
    seconds = np.unique([stamp.timestamp() for stamp in stamps])
    step = np.diff(seconds).min(initial=np.inf)
    return bool(step <= 12 * 3600) and _multiples(seconds, step)


def _in_utc(moment: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    """A moment without a zone is read on the periods' own clock."""
    if moment.tzinfo is None:
        local = pd.Timestamp(moment).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        moment = local.to_pydatetime()
    return moment.astimezone(dt.timezone.utc).replace(tzinfo=None)


def _spelt_period(value: Any, frequency: Any) -> pd.Period | None:
    """2012 or 2012Q3, read in the periods' own calendar, which may be a fiscal one."""
    if isinstance(value, pd.Period):
        return None
    number = parse_number(value)
    kind = frequency.rule_code[0]
    if kind in "YA" and number is not None and number.is_integer() and 1000 <= number <= 9999:
        return pd.Period(year=int(number), month=frequency.month, freq=frequency)
    if kind == "Q" and months_named(value) == 3 and (start := parse_date(value)):
        return pd.Period(year=start.year, quarter=start.month // 3 + 1, freq=frequency)
    return None


def _choose_ruler(values: list[Any], moments: list[dt.datetime]) -> _Ruler:
    def in_months(moment: dt.datetime) -> float:
        return 12.0 * moment.year + moment.month

    def in_days(moment: dt.datetime) -> float:
        return (moment - moments[0]) / dt.timedelta(days=1)

    def smallest_gap(measure: Callable[[dt.datetime], float]) -> float:
        return float(np.diff([measure(m) for m in moments]).min()) if len(moments) > 1 else 1.0

    months = smallest_gap(in_months)
    days = {moment.day for moment in moments}
    if months > 0 and all(m.day == calendar.monthrange(m.year, m.month)[1] for m in moments):
        return _Ruler(in_months, min(months, 12), first=False, stated=False, calendar=True)
    if months > 0 and len(days) == 1:
        named = months_named(values[0])
        # A stamp in the middle of a month is a survey's date, not the start of a longer period.
        span = named or (_months_started(moments) if days == {1} else 0)
        return _Ruler(in_months, span, first=True, stated=bool(named), calendar=True)
    if (step := smallest_gap(dt.datetime.toordinal)) == 0:
        gap = smallest_gap(in_days)
        hourly = _multiples(np.array([in_days(m) for m in moments]), gap)
        return _Ruler(in_days, gap * hourly, first=True, stated=False, calendar=False)
    weekly = step >= 7 and _multiples(np.array([m.toordinal() for m in moments]), step)
    starts_week = weekly and step <= 28 and moments[0].weekday() in (0, 6)
    span = int(step) if starts_week else 1
    return _Ruler(dt.datetime.toordinal, span, first=True, stated=False, calendar=weekly)


def _months_started(moments: list[dt.datetime]) -> int:
    """The length of the period that a stamp on the first of a month starts.

    A year or a half, fiscal ones too, starts with a calendar quarter; 1 March is a survey's date.
    """
    step = np.gcd.reduce(np.diff([12 * m.year + m.month for m in moments]).astype(int))
    if step == 3:
        return 3
    lengths = (12, 6, 3) if moments[0].month % 3 == 1 else ()
    return next((length for length in lengths if step % length == 0), 1)


def _multiples(marks: Any, step: float) -> bool:
    steps = (marks - marks[0]) / step
    return bool(np.allclose(steps, np.round(steps), rtol=0, atol=1e-9))
