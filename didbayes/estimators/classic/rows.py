"""A data set as the rows of one regression with group and period effects."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import sparse

from didbayes import limits
from didbayes.arrays import Flags, Floats, Grouping, Ints
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset, SurveyData
from didbayes.data.design import Shape
from didbayes.data.units import LEAST_RECURRING, nests, recurring_share
from didbayes.errors import DataError
from didbayes.estimators.classic.regression import Regression, dummies_of


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Each array has an entry for each row.

    Attributes
    ----------
    sources
        The row of the user's frame.
    units, periods
        Positions among the data set's.
    groups, arms
        Numbers of the levels that have fixed effects. `arms` is -1 unless cohorts cut across
        the groups.
    """

    sources: Ints
    units: Ints
    periods: Ints
    groups: Ints
    arms: Ints
    clusters: Ints
    cohorts: Floats
    status: Flags
    outcome: Floats
    covariates: Floats
    weights: Floats

    def subset(self, kept: Flags) -> "Rows":
        return Rows(**{field.name: getattr(self, field.name)[kept] for field in fields(self)})

    def fixed_effects(self) -> tuple[Any, Any]:
        """The dummies that a regression absorbs, and those that it solves for: the fewer."""
        by_size = sorted([self.periods, self.groups], key=np.max)
        solved, absorbed, arms = (dummies_of(c, c.max() + 1) for c in (*by_size, self.arms))
        return absorbed, sparse.hstack([solved, arms], "csr")

    def regress(self, absorbed: Any, dummies: Any) -> Regression:
        if dummies.shape[1] > limits.DUMMIES:
            raise DataError(
                f"The regression has {dummies.shape[1]:,} dummies to solve for, past the limit of "
                f"{limits.DUMMIES:,}. Use coarser periods."
            )
        return Regression(self.outcome, absorbed, dummies, self.covariates, self.weights)


def complete_rows(data: Dataset, notices: list[str]) -> tuple[Rows, Account]:
    """Every row that has its covariates and a weight, and the account of the others."""
    account = data.account.copy(notices)
    account.drop(~data.complete_rows(), "missing or infinite covariates or weights")
    account.drop(data.weights == 0, "zero weight")
    present = (data.rows >= 0) & account.kept[data.rows]
    if not present.any():
        raise DataError(f"No row is left.{account.blame(~account.kept)}")
    units, columns = np.nonzero(present)
    sources = data.rows[units, columns]
    periods = data.periods_of(units, columns)
    status = data.status[sources]
    covariates = data.covariates[sources]
    if data.shape is Shape.WIDE:  # They shift the change, not the level.
        status = status & (periods == 1)
        covariates = covariates * periods[:, None]
    groups, arms = _levels(data, units, periods)
    outcome = data.outcomes[units, columns]
    weights = data.weights[sources]
    rows = Rows(
        sources=sources,
        units=units,
        periods=periods,
        groups=Grouping(groups).position,
        arms=arms,
        clusters=data.clusters[units],
        cohorts=data.cohorts[units],
        status=status,
        outcome=outcome - outcome[0],
        covariates=covariates - covariates[0],
        weights=weights / weights.max(),
    )
    return rows, account


def _levels(data: Dataset, units: Ints, periods: Ints) -> tuple[Ints, Ints]:
    """The groups whose levels are absorbed, and any cohorts that cut across them.

    A survey whose groups do not recur has its cohorts' levels alone. So has one whose clusters hold
    both arms, since those are then no groups that adopt.
    """
    cohorts = np.unique(data.cohorts, return_inverse=True)[1][units]
    none = np.full(len(units), -1)
    if data.groups is None:
        return cohorts, none
    groups = data.groups[units]
    if not isinstance(data, SurveyData) or data.cohorts_from_status:
        return groups, none
    if recurring_share(groups, periods) < LEAST_RECURRING:
        return cohorts, none
    if nests(groups, cohorts):
        return groups, none
    return (cohorts, none) if data.spec.unit is None else (groups, cohorts)
