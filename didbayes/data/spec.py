"""How a call describes its data and its design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.errors import DataError, check_choice, check_integer


@dataclass(frozen=True, kw_only=True)
class Spec:
    """The data and design options that `did_bayes` and `did_classic` share."""

    formula: str
    treat: str | None
    cohort: str | None
    time: str | None
    unit: str | None
    cluster: Any
    weights: str | None
    control_group: str
    base_period: str
    anticipation: int
    never_treated: Any
    differenced: bool
    panel: bool
    eligible: str | None
    by: str | None = None
    dose: str | None = None
    carryover: Any = None
    trends: str = "parallel"
    exposure: str | None = None

    def __post_init__(self) -> None:
        check_choice("control_group", self.control_group, ["never_treated", "not_yet_treated"])
        check_choice("base_period", self.base_period, ["universal", "varying"])
        check_integer("anticipation", self.anticipation, 0)
        for name in ("differenced", "panel"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name}={getattr(self, name)!r} must be True or False.")
        self._check_design()
        self._check_trends()
        if self.carryover is not None:
            self._check_carryover()
        if np.ndim(self.never_treated) > 0:
            raise ValueError("never_treated= takes one value of the cohort column.")
        if self.treat is None and self.cohort is None:
            raise DataError(
                "Say who is treated, with treat= (0/1) or cohort= (first treated period)."
            )
        if self.never_treated is not None and self.cohort is None:
            raise DataError(
                "never_treated= names a value of the cohort column, so it needs cohort=."
            )
        if self.time is None:
            if self.cohort is not None:
                raise DataError("cohort= needs time=, the column that holds each row's period.")
            if self.differenced:
                raise DataError(
                    "differenced=True applies to a long panel, with time=. With one row per unit "
                    "the left side is always taken as it is."
                )
            self.refuse_staggered_options("data with one row per unit")

    def _check_design(self) -> None:
        if not self.panel and self.time is None:
            raise DataError("panel=False needs time=, the column that holds each row's period.")
        if not self.panel and self.differenced:
            raise DataError("differenced=True cannot apply to repeated cross-sections.")
        if self.dose is not None and self.by is not None:
            raise DataError("by= and dose= cannot apply together; make one fit for each.")
        if self.dose is not None and (not self.panel or self.eligible is not None):
            raise DataError("dose= cannot apply to repeated cross-sections or triple differences.")
        if self.by is not None and self.by in (self.eligible, self.time):
            raise DataError(
                f"by={self.by!r} cannot apply: all of a cell's treated units have one value of it."
                + " For effects by period use aggregate('calendar')." * (self.by == self.time)
            )

    def _check_trends(self) -> None:
        check_choice("trends", self.trends, ["parallel", "synthetic", "proportional"])
        if self.exposure is not None and self.trends != "proportional":
            raise DataError("exposure= needs trends='proportional'.")
        if self.trends == "parallel":
            return
        name = f"trends={self.trends!r}"
        if self.time is None:
            raise DataError(f"{name} needs a long panel, with time= and the outcome in levels.")
        defaults: dict[str, Any] = dict.fromkeys(["eligible", "carryover", "by", "dose"])
        defaults |= {"panel": True} | ({} if self.trends == "synthetic" else {"differenced": False})
        self.refuse(defaults, f"with {name}")

    def refuse(self, defaults: dict[str, Any], where: str) -> None:
        """Refuse those of the options that were changed from their `defaults`."""
        for option, default in defaults.items():
            if getattr(self, option) != default:
                raise DataError(f"{option}={getattr(self, option)!r} cannot apply {where}.")

    def _check_carryover(self) -> None:
        if not (isinstance(self.carryover, str) and self.carryover == "any"):
            if isinstance(self.carryover, str):
                raise ValueError(
                    f"carryover={self.carryover!r} must be 'any' or a number of periods."
                )
            check_integer("carryover", self.carryover, 0)
        defaults = dict.fromkeys(["cohort", "never_treated", "eligible", "by", "dose"])
        others = {"panel": True, "base_period": "universal", "anticipation": 0}
        self.refuse(defaults | others, "with carryover=")
        if self.time is None or self.treat is None:
            raise DataError(
                "carryover= needs a long panel: time=, and treat= with each period's treatment."
            )

    def refuse_staggered_options(self, target: str) -> None:
        """Refuse the options that only group-time cells can honour."""
        defaults = {"control_group": "never_treated", "base_period": "universal", "anticipation": 0}
        self.refuse(defaults, f"to {target}")
