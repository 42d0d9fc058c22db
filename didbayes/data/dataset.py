"""Validated data, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, any_in_row, as_slice
from didbayes.data.absorbed import Absorbed
from didbayes.data.account import Account
from didbayes.data.design import Design
from didbayes.data.over_time import OverTime
from didbayes.data.treatment_paths import TreatmentMap
from didbayes.data.variation import Variation


@dataclass(frozen=True, kw_only=True)
class Dataset:
    """Units in an order that depends on their data alone, by periods in order of time.

    Data with one row per unit are a panel of two periods, with outcomes 0 and the left side. In
    repeated cross-sections each row is a unit, and `rows` and `outcomes` have a single column.

    Attributes
    ----------
    elapsed, counted
        The time that had passed at each period, and whether `periods` only count them.
    unit_codes
        Each unit's place among `unit_labels`.
    rows
        Units × periods: the row of the user's frame, or -1 where the unit is not observed.
    outcomes
        Units × periods, in levels; NaN where the unit is not observed.
    spells
        Units × periods: two outcomes can be differenced only within one spell. Summing first
        differences starts a new spell after each missing one; None means a single spell.
    cohorts
        Each unit's first treated period on the axis of `periods`; infinite if there is none.
    seen_in
        In repeated cross-sections, each unit's period.
    eligible
        In triple differences, whether the policy can apply to each unit.
    groups
        What each unit shares a level with: itself in a panel, and in a survey its group, if any.
    cohorts_from_status
        Whether a group's cohort is known only from the periods in which it is seen.
    blank_cohorts
        The units whose missing cohort was taken to mean never treated.
    status, covariates, weights, exposure, scores, folds
        By row of the user's frame.
    points
        By row too: a number that rows with equal covariates have in common.
    paths
        Units × periods: the treatment, or NaN, where it may rise and fall. A unit's cohort is then
        the period of its first change.
    absorbed
        The factors that stand for fixed effects. Their columns of `covariates` are zero.
    resolution
        The rounding error that a difference of outcomes can have.
    """

    design: Design
    periods: Floats
    elapsed: Floats
    counted: bool
    labels: dict[float, Any]
    unit_codes: Ints
    unit_labels: Sequence[Any]
    rows: Ints
    outcomes: Floats
    spells: Ints | None
    cohorts: Floats
    seen_in: Ints | None
    eligible: Flags | None
    groups: Ints | None
    cohorts_from_status: bool
    blank_cohorts: Flags
    clusters: Ints
    status: Flags
    covariates: Floats
    points: Ints
    weights: Floats
    exposure: Floats | None
    scores: Floats | None
    folds: Ints | None
    variation: Variation | None
    absorbed: Absorbed | None
    over_time: OverTime
    paths: Floats | None
    treatment_map: TreatmentMap | None
    resolution: float
    last_cohort_is_control: bool
    outcome_name: str
    column_names: list[str]
    column_terms: list[str]
    account: Account

    def treated_cohorts(self) -> Floats:
        return np.unique(self.cohorts[np.isfinite(self.cohorts)])

    def outcomes_of(self, units: Ints, times: Ints, bases: Ints) -> Floats:
        """Units × cells: the change from each base, or in repeated cross-sections the level."""
        if not self.design.panel:
            return self.outcomes[units]
        levels = self.outcomes[as_slice(units)]
        return levels.take(times, axis=1) - levels.take(bases, axis=1)

    def changes_of(self, units: Ints, base: int, later: int | None) -> Floats:
        """Units × the variables inside change(): their changes from one period to the other."""
        levels = self.over_time.levels
        return levels[self.rows[units, later]] - levels[self.rows[units, base]]

    def complete_rows(self) -> Flags:
        """By row of the user's frame: whether it has its covariates, weight and score."""
        complete = ~any_in_row(np.isnan(self.covariates)) & ~np.isnan(self.weights)
        return complete if self.scores is None else complete & ~np.isnan(self.scores)
