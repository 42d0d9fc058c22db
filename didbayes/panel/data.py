"""A validated panel, as plain arrays."""

from dataclasses import dataclass
from typing import Any

from didbayes.arrays import Flags, Floats, Ints
from didbayes.panel.account import Account


@dataclass(frozen=True, kw_only=True)
class Panel:
    """Units in an order that depends on their data alone, by periods in order of time.

    Data with one row per unit are a panel of two periods, with outcomes 0 and the left side.

    Attributes
    ----------
    shape
        "cross_section", "two_period" or "staggered".
    rows
        Units × periods: the row of the user's frame, or -1 where the unit is not observed.
    outcomes
        Units × periods, in levels; NaN where the unit is not observed.
    spells
        Units × periods: two outcomes can be differenced only within one spell. Summing first
        differences starts a new spell after each missing one; None means a single spell.
    cohorts
        Each unit's first treated period on the axis of `periods`; infinite if there is none.
    blank_cohorts
        The units whose missing cohort was taken to mean never treated.
    status, covariates, weights, scores, folds
        By row of the user's frame.
    resolution
        The rounding error that a difference of outcomes can have.
    """

    shape: str
    periods: Floats
    labels: dict[float, Any]
    rows: Ints
    outcomes: Floats
    spells: Ints | None
    cohorts: Floats
    blank_cohorts: Flags
    clusters: Ints
    status: Flags
    covariates: Floats
    weights: Floats
    scores: Floats | None
    folds: Ints | None
    resolution: float
    last_cohort_is_control: bool
    outcome_name: str
    column_names: list[str]
    column_terms: list[str]
    account: Account
