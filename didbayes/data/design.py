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
    panel: bool = True
    triple: bool = False
    switching: bool = False

    @property
    def staggered(self) -> bool:
        return self.shape is Shape.STAGGERED

    @property
    def has_one_comparison(self) -> bool:
        return self.panel and not self.triple

    @property
    def name(self) -> str:
        if self.switching:
            return "a treatment that rises and falls"
        kinds = ["triple differences"] * self.triple + ["repeated cross-sections"] * (
            not self.panel
        )
        return ", ".join([*kinds, self.shape.value])
