"""What the readers of numbers, dates, period codes and words have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

from didbayes.arrays import Floats

INSIDE = "inside"
BETWEEN = "between"


class Place(NamedTuple):
    """Where a value lies on the axis of periods.

    `guess` is `INSIDE` or `BETWEEN` where it named no period, and the choice deserves a warning.
    """

    position: float
    guess: str = ""


# None for a value that is not of the axis's kind.
Locate = Callable[[Any], Place | None]


class Axis(NamedTuple):
    """On a `counted` axis consecutive periods are one apart; on any other they are numbers.

    Dates off any regular calendar are counted too, and `elapsed` then has the time that had really
    passed at each of them.
    """

    locate: Locate
    counted: bool
    elapsed: Floats | None = None
