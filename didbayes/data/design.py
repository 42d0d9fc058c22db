"""How time enters the data."""

from enum import Enum


class Shape(Enum):
    """The value is what a summary prints."""

    WIDE = "one row per unit"
    TWO_PERIODS = "two periods"
    STAGGERED = "staggered"
