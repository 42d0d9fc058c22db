"""Validated data, as plain arrays."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from didbayes.arrays import Flags, Floats, Grouping, Ints, any_in_row, as_slice, ratio
from didbayes.data.absorbed import Absorbed
from didbayes.data.account import Account
from didbayes.data.design import Shape
from didbayes.data.identities import Identities, Ids
from didbayes.data.over_time import OverTime
from didbayes.data.spec import Spec
from didbayes.data.treatment_paths import TreatmentMap
from didbayes.data.variation import Variation


@dataclass(frozen=True, kw_only=True)
class Dataset(ABC):
    """Units in an order that depends on their data alone, by periods in order of time.

    Attributes
    ----------
    spec
        The call, with the features that the data have shown.
    elapsed, counted
        The time that had passed at each period, and whether `periods` only count them.
    unit_codes, cluster_codes
        Each unit's place among the labels of `unit_ids`, and its cluster's among `cluster_ids`.
    rows
        Units × columns: the row of the user's frame, or -1 where the unit is not observed.
    outcomes
        Units × columns, in levels; NaN where the unit is not observed.
    cohorts
        Each unit's first treated period on the axis of `periods`; infinite if there is none.
    eligible
        In triple differences, whether the policy can apply to each unit.
    groups
        What each unit shares a level with: itself in a panel, and in a survey its group, if any.
    blank_cohorts
        The units whose missing cohort was taken to mean never treated.
    status, covariates, weights, exposure, scores, folds
        By row of the user's frame.
    points
        By row too: a number that rows with equal covariates have in common.
    absorbed
        The factors that stand for fixed effects. Their columns of `covariates` are zero.
    resolution
        The rounding error that a difference of outcomes can have.
    account, notices
        The rows dropped and the warnings so far. Later stages add to copies of them.
    """

    spec: Spec
    shape: Shape
    periods: Floats
    elapsed: Floats
    counted: bool
    labels: dict[float, Any]
    unit_codes: Ints
    unit_ids: Ids
    cluster_codes: Ints
    cluster_ids: Ids
    rows: Ints
    outcomes: Floats
    cohorts: Floats
    eligible: Flags | None
    groups: Ints | None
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
    treatment_map: TreatmentMap | None
    resolution: float
    last_cohort_is_control: bool
    outcome_name: str
    column_names: list[str]
    column_terms: list[str]
    account: Account
    notices: tuple[str, ...]

    @property
    @abstractmethod
    def units_per_cell(self) -> int:
        """About how many units a cell can have at most."""

    @abstractmethod
    def columns_of(self, periods: Any) -> Any:
        """The columns of `rows` and `outcomes` in which these periods are found."""

    @abstractmethod
    def periods_of(self, units: Ints, columns: Ints) -> Ints:
        """The period of each of these entries of `rows`."""

    @abstractmethod
    def outcomes_of(self, units: Ints, times: Ints, bases: Ints) -> Floats:
        """Units × cells: what each unit shows of the change from a base to a later period."""

    @abstractmethod
    def cluster_steps(self, reference: int, weights: Floats) -> Floats:
        """Clusters × steps up to a period: the changes in their weighted means, or NaN.

        `weights` are units × steps, or have one column for all the steps.
        """

    @property
    def is_staggered(self) -> bool:
        """Whether the result has a term for each cohort and period."""
        return self.shape is Shape.STAGGERED

    def identities(self, used: Flags) -> Identities:
        arrays = (codes[used] for codes in (self.unit_codes, self.cluster_codes, self.clusters))
        return Identities(self.unit_ids, self.cluster_ids, *arrays)

    def treated_cohorts(self) -> Floats:
        return np.unique(self.cohorts[np.isfinite(self.cohorts)])

    def changes_of(self, units: Ints, base: int, later: int | None) -> Floats:
        """Units × the variables inside change(): their changes from one period to the other."""
        levels = self.over_time.levels
        changes = levels[self.rows[units, later]] - levels[self.rows[units, base]]
        rounding = np.array(self.over_time.rounding)
        if len(units) and (np.ptp(changes, axis=0) <= rounding).any():
            # Perhaps all have one change, such as a month of age, and differ by rounding alone.
            rows = self.rows[(self.rows[:, base] >= 0) & (self.rows[:, later] >= 0)]
            lowest = np.fmin.reduce(levels[rows[:, later]] - levels[rows[:, base]], initial=np.inf)
            changes = np.where(np.abs(changes - lowest) <= rounding, lowest, changes)
        return changes

    def complete_rows(self) -> Flags:
        """By row of the user's frame: whether it has its covariates, weight and score."""
        complete = ~any_in_row(np.isnan(self.covariates)) & ~np.isnan(self.weights)
        return complete if self.scores is None else complete & ~np.isnan(self.scores)


@dataclass(frozen=True, kw_only=True)
class PanelData(Dataset):
    """A column for each period. One row per unit is two periods, with outcomes 0 and the left side.

    Two outcomes can be differenced only within one of the `spells` (units × periods). Summing first
    differences starts a new spell after each missing one; None means a single spell.
    """

    spells: Ints | None

    @property
    def units_per_cell(self) -> int:
        return len(self.cohorts)

    def columns_of(self, periods: Any) -> Any:
        return periods

    def periods_of(self, units: Ints, columns: Ints) -> Ints:
        return columns

    def outcomes_of(self, units: Ints, times: Ints, bases: Ints) -> Floats:
        levels = self.outcomes[as_slice(units)]
        return levels.take(times, axis=1) - levels.take(bases, axis=1)

    def cluster_steps(self, reference: int, weights: Floats) -> Floats:
        steps = np.diff(self.outcomes[:, : reference + 1])
        if self.spells is not None:
            steps[np.diff(self.spells[:, : reference + 1]) != 0] = np.nan
        if self.clusters.max() + 1 == len(steps):  # Then they are numbered as the units are.
            return np.where(weights == 0, np.nan, steps)
        mass = weights * ~np.isnan(steps)
        by_cluster = Grouping(self.clusters)
        totals = by_cluster.sum(mass)
        sums = by_cluster.sum(mass * np.nan_to_num(steps))
        return np.where(totals > 0, ratio(sums, totals), np.nan)

    def observed_with(self, base: int, times: Ints, among: Flags | None = None) -> Flags:
        """Units × cells: who has both of a cell's periods, `among` these units or else all."""
        seen = self.rows >= 0
        observed = seen.take(times, axis=1)
        observed &= (seen[:, base] if among is None else seen[:, base] & among)[:, None]
        if self.spells is not None:
            observed &= self.spells[:, [base]] == self.spells[:, times]
        return observed


@dataclass(frozen=True, kw_only=True)
class SwitchingData(PanelData):
    """`paths` (units × periods) has the treatment, or NaN. A unit's cohort is its first change."""

    paths: Floats


@dataclass(frozen=True, kw_only=True)
class SurveyData(Dataset):
    """Repeated cross-sections: each row is a unit, `seen_in` one period, and there is one column.

    With `cohorts_from_status`, a group's cohort is known only from the periods in which it is seen.
    """

    seen_in: Ints
    cohorts_from_status: bool

    @property
    def units_per_cell(self) -> int:
        return 2 * len(self.cohorts) // len(self.periods)

    def columns_of(self, periods: Any) -> Any:
        return 0 * periods

    def periods_of(self, units: Ints, columns: Ints) -> Ints:
        return self.seen_in[units]

    def outcomes_of(self, units: Ints, times: Ints, bases: Ints) -> Floats:
        return self.outcomes[units]

    def cluster_steps(self, reference: int, weights: Floats) -> Floats:
        clusters = self.clusters.max() + 1
        place = self.clusters * len(self.periods) + self.seen_in

        def by_cluster_and_period(values: Floats) -> Floats:
            sums = 1.0 * np.bincount(place, values, clusters * len(self.periods))
            return sums.reshape(clusters, -1)[:, : reference + 1]

        totals = by_cluster_and_period(weights[:, 0])
        sums = by_cluster_and_period(weights[:, 0] * self.outcomes[:, 0])
        return np.diff(np.where(totals > 0, ratio(sums, totals), np.nan))
