"""The design of a study, which is stated once and read everywhere else."""

from dataclasses import dataclass
from enum import Enum


class Shape(Enum):
    """How time enters the data. The value is what a summary prints."""

    WIDE = "one row per unit"
    TWO_PERIODS = "two periods"
    STAGGERED = "staggered"


@dataclass(frozen=True)
class Design:
    """What kind of study the data are."""

    shape: Shape

    @property
    def staggered(self) -> bool:
        return self.shape is Shape.STAGGERED
