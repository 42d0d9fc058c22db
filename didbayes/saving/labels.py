"""Single values, such as the labels of units and periods, as JSON and back."""

import datetime as dt
import math
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# Names such as "dateutil/..." would make pandas read a file.
_ZONE = re.compile(r"UTC|[A-Z][A-Za-z_]+(/[A-Za-z0-9_+-]+){1,2}")
_MISSING = {"NaT": pd.NaT, "NA": pd.NA}


def encode_label(value: Any) -> Any:
    """What JSON lacks is {kind: content}. It raises a `TypeError` for a kind that is not known."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if value is pd.NaT or value is pd.NA:
        return {"missing": "NaT" if value is pd.NaT else "NA"}
    if isinstance(value, dt.datetime):
        zone = str(value.tzinfo)
        return {"timestamp": [value.isoformat(), zone if _ZONE.fullmatch(zone) else None]}
    if isinstance(value, dt.date | dt.time):
        return {"date" if isinstance(value, dt.date) else "time": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"nanoseconds": pd.Timedelta(value).as_unit("ns").value}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"interval": [encode_label(value.left), encode_label(value.right), value.closed]}
    if isinstance(value, Decimal | uuid.UUID):
        return {"decimal" if isinstance(value, Decimal) else "uuid": str(value)}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    raise TypeError(type(value).__name__)


def _timestamp(content: list[Any]) -> pd.Timestamp:
    text, zone = content
    moment = pd.Timestamp(text)
    if zone is not None and _ZONE.fullmatch(zone):
        with suppress(KeyError):  # This machine may not know the zone. The offset remains.
            return moment.tz_convert(zone)
    return moment


def _interval(content: list[Any]) -> pd.Interval:
    left, right, closed = content
    return pd.Interval(decode_label(left), decode_label(right), closed)


LABEL_KINDS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "missing": _MISSING.__getitem__,
    "timestamp": _timestamp,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
    "nanoseconds": pd.Timedelta,
    "period": lambda content: pd.Period(ordinal=content[0], freq=content[1]),
    "interval": _interval,
    "decimal": Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
}


def decode_label(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return LABEL_KINDS[kind](content)
