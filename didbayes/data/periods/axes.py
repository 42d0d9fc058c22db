"""What the readers of numbers, dates and period codes have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

INSIDE, BETWEEN = "inside", "between"


class Place(NamedTuple):
    """Where a value lies on the axis of periods.

    `guess` is `INSIDE` or `BETWEEN` where it named no period, and the choice deserves a warning.
    """

    position: float
    guess: str = ""


# None for a value that is not of the axis's kind.
Locate = Callable[[Any], Place | None]
