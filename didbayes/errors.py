"""The package's error and warning, and the wording they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from didbayes import limits


class DataError(ValueError):
    """The data, or the way that a call describes them, cannot give an estimate."""


class DidBayesWarning(UserWarning):
    """A result was computed, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `DidBayesWarning` that points at the user's own line."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("didbayes."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DidBayesWarning, stacklevel=level)


def show(value: Any) -> str:
    """A data value as the user would write it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return repr(value) if isinstance(value, str) else str(value)


def listing(items: Iterable[str], most: int = 4) -> str:
    """The first few items, comma-separated."""
    first = list(islice(items, most + 1))
    return ", ".join(first[:most]) + (" and more" if len(first) > most else "")


def examples(values: Iterable[Any], most: int = 4) -> str:
    """The first few data values, comma-separated."""
    return listing(map(show, values), most)


def count(number: int, noun: str) -> str:
    """`1 unit` or `1,200 units`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that names the valid choices closest to a wrong one."""
    by_plain_name = {str(choice).strip().lower(): choice for choice in valid}
    close = difflib.get_close_matches(str(name).strip().lower(), by_plain_name, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(by_plain_name[match]) for match in close)}?"
    return f"The choices are {examples(by_plain_name.values(), most=12)}."


def check_choice(option: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of an option's named choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option}={value!r} is not an option. {nearest(value, choices)}")


def is_number(value: Any) -> bool:
    """Whether a value is a finite real number, and not a flag."""
    return isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))


def check_integer(option: str, value: Any, least: float = -np.inf, most: float = np.inf) -> None:
    """Refuse a value that is not a whole number from `least` to `most`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        bound = f" of at least {least}" if np.isfinite(least) else ""
        raise ValueError(f"{option}={value!r} must be an integer{bound}.")
    if int(value) > most:
        raise ValueError(f"{option}={int(value):,} is past the limit of {most:,}.")


def listed(option: str, values: Any, most: int, draws: int) -> list[Any]:
    """One value or several, each of which will cost a set of draws; too many are never read."""
    most = min(most, limits.DRAWS_TIMES_CELLS // draws)
    several = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
    found = list(islice(values, most + 1)) if several and not isinstance(values, str) else [values]
    if len(found) > most:
        raise ValueError(
            f"{option}= is past the limit of {most:,} values with {draws:,} draws. Give fewer."
        )
    if not found:
        raise ValueError(f"{option}= is empty.")
    return [value.item() if getattr(value, "ndim", 1) == 0 else value for value in found]
