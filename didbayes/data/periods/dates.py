"""Read one value as a moment in time, only where its spelling leaves no doubt."""

import datetime as dt
import re
from numbers import Real
from typing import Any

import pandas as pd

_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    spelling: number
    for number, name in enumerate(_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_YEAR = r"(?P<year>\d{4})"
_DAY = r"(?P<day>\d{1,2})"
_GAP = r"[-/.,:\s]*"
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/](?P<month>\d{{1,2}})(?:[-/]{_DAY})?",
        r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}\.(?P<month>\d{{1,2}})\.{_DAY}",
        rf"{_YEAR}{_GAP}m(?P<month>\d{{1,2}})",
        rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}(?=[12]){_YEAR}",
        rf"(?:{_DAY}{_GAP})?(?P<name>[a-z]+){_GAP}{_YEAR}",
        rf"(?P<name>[a-z]+){_GAP}{_DAY}[,\s]+{_YEAR}",
        rf"{_YEAR}{_GAP}(?P<name>[a-z]+)(?:{_GAP}{_DAY})?",
    )
]
_ISO_WITH_TIME = re.compile(r"\d{4}-\d\d-\d\d[t ]\d\d:\d\d.*")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]?)(\d\d?)\2((?:19|20)\d\d)(?: 0?0:00(?::00)?)?")


def parse_date(value: Any) -> dt.datetime | None:
    """The start of the date, timestamp or period that a value names, or None."""
    if isinstance(value, pd.Period):
        start = value.asfreq("s", how="start")
        return dt.datetime(start.year, start.month, start.day, start.hour, start.minute)
    if isinstance(value, pd.Timestamp):
        return value.to_pydatetime(warn=False)
    if isinstance(value, dt.datetime):
        return value
    if isinstance(value, dt.date):
        return dt.datetime(value.year, value.month, value.day)
    if isinstance(value, Real) and 19e6 < float(value) < 21e6 and float(value).is_integer():
        value = f"{float(value):.0f}"
    try:
        return _parse_text(value.lower()) if isinstance(value, str) else None
    except (ValueError, KeyError):
        return None


def parse_year_last(value: Any, *, day_first: bool) -> dt.datetime | None:
    """A date such as 15/03/2010 or 15032010, in the given order of day and month."""
    text = f"{float(value):.0f}" if isinstance(value, Real) else str(value)
    if not (match := _YEAR_LAST.fullmatch(text.zfill(8) if text.isdigit() else text)):
        return None
    day, month = (match[1], match[3]) if day_first else (match[3], match[1])
    try:
        return dt.datetime(int(match[4]), int(month), int(day))
    except ValueError:
        return None


def _parse_text(text: str) -> dt.datetime | None:
    if _ISO_WITH_TIME.fullmatch(text):
        return pd.Timestamp(text.upper()).to_pydatetime(warn=False)
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            if "quarter" in parts:
                month = 3 * int(parts["quarter"]) - 2
            else:
                month = MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
            return dt.datetime(int(parts["year"]), month, int(parts.get("day") or 1))
    return None


def months_named(value: Any) -> int | None:
    """3 for text that names a quarter, 1 for text that names a month, and otherwise None."""
    for spelling in _SPELLINGS if isinstance(value, str) else []:
        if match := spelling.fullmatch(value.lower()):
            parts = match.groupdict()
            return None if parts.get("day") else 3 if "quarter" in parts else 1
    return None
