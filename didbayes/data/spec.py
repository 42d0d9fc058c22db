"""How a call describes its data and its design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from didbayes.arrays import Flags
from didbayes.data.periods.clock import event_time
from didbayes.errors import DataError, check_choice, check_integer, is_number
from didbayes.support.checks import advise, require_support
from didbayes.support.features import FeatureSet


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
    carryover: Any
    trends: str
    exposure: str | None
    event_window: Any = None
    by: str | None = None
    dose: str | None = None
    features: FeatureSet = frozenset()
    """Those of the whole call, as far as they are known."""

    def __post_init__(self) -> None:
        check_choice("control_group", self.control_group, ["never_treated", "not_yet_treated"])
        check_choice("base_period", self.base_period, ["universal", "varying", "pooled"])
        check_integer("anticipation", self.anticipation, 0)
        for name in ("differenced", "panel"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name}={getattr(self, name)!r} must be True or False.")
        check_choice("trends", self.trends, ["parallel", "synthetic", "proportional"])
        self._check_carryover()
        self._check_window()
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
        if self.by is not None and self.by in (self.eligible, self.time):
            message = (
                f"by={self.by!r} cannot apply: all of a cell's treated units have one value of it."
            )
            if self.by == self.time:
                message += " For effects by period use aggregate('calendar')."
            raise DataError(message)

    def with_features(self, names: Iterable[str]) -> "Spec":
        """With more features, if the table of support allows them beside the rest."""
        features = self.features.union(names)
        require_support(features)
        return replace(self, features=features)

    def advise(self, feature: str, advice: str) -> str:
        """The advice to use a feature, as far as it works with the rest of the call."""
        return advise(self.features, feature, advice)

    def in_window(self, cohorts: Any, times: Any) -> Flags:
        """Whether these periods of these cohorts are within `event_window`, if there is one."""
        first, last = self.event_window or (-np.inf, np.inf)
        events = event_time(cohorts, times)
        return (events >= first) & (events <= last)

    def _check_window(self) -> None:
        """It becomes two numbers, rounded as event times are."""
        window = self.event_window
        if window is None:
            return
        ends = list(window) if isinstance(window, tuple | list | np.ndarray) else []
        valid = (end is None or is_number(end) or end in (-np.inf, np.inf) for end in ends)
        if len(ends) != 2 or not all(valid):
            raise ValueError(
                f"event_window={window!r} must be the first and last event time, such as (-3, 3)."
            )
        first = -np.inf if ends[0] is None else round(float(ends[0]), 9)
        last = np.inf if ends[1] is None else round(float(ends[1]), 9)
        if last < max(first, 0):
            raise ValueError(
                f"event_window={window!r} must not end before its start, or before adoption, "
                "which is event time 0."
            )
        object.__setattr__(self, "event_window", (first, last))

    def _check_carryover(self) -> None:
        carryover = self.carryover
        if isinstance(carryover, str):
            if carryover != "any":
                raise ValueError(f"carryover={carryover!r} must be 'any' or a number of periods.")
        elif carryover is not None:
            check_integer("carryover", carryover, 0)


def default_controls(carryover: Any, method: str) -> str:
    """The `control_group` of a call that names none."""
    return "never_treated" if carryover is None and method != "imputation" else "not_yet_treated"
