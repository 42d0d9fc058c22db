"""The two-way fixed effects regression, with one treatment coefficient for the whole panel."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints, grouping
from didbayes.errors import DataError
from didbayes.estimators.summary import ByCluster, by_cluster


@dataclass(frozen=True)
class TwoWayFit:
    """The coefficient, its influence by cluster, and the covariates that the effects absorb."""

    estimate: Floats
    influence: ByCluster
    absorbed: Ints


def fit_twfe(
    outcome: Floats,
    treatment: Floats,
    covariates: Floats,
    units: Ints,
    periods: Ints,
    weights: Floats,
    clusters: Ints,
) -> TwoWayFit:
    """Weighted least squares on one row per unit and period, by partialling out."""
    columns = np.column_stack([outcome, treatment, covariates])
    columns = columns - columns[0]
    root = np.sqrt(weights)[:, None]
    within = root * _remove_effects(columns, units, periods, weights)
    before, after = np.linalg.norm(root * columns, axis=0), np.linalg.norm(within, axis=0)
    left = after > 1e-9 * before
    others = within[:, 2:][:, left[2:]] / after[2:][left[2:]]
    partialled = within[:, :2] - others @ np.linalg.lstsq(others, within[:, :2], rcond=1e-9)[0]
    outcome, treatment = partialled.T
    if np.linalg.norm(treatment) <= 1e-7 * before[1]:
        raise DataError("The fixed effects and covariates leave no variation in the treatment.")
    estimate = treatment @ outcome / (treatment @ treatment)
    terms = treatment * (outcome - estimate * treatment) / (treatment @ treatment)
    return TwoWayFit(
        np.array([estimate]), by_cluster(clusters, terms[:, None]), np.flatnonzero(~left[2:])
    )


def _remove_effects(columns: Floats, units: Ints, periods: Ints, weights: Floats) -> Floats:
    """Residuals from unit and period effects; only the period effects need a linear system."""
    if periods.max() > units.max():
        units, periods = periods, units  # The system is for whichever are fewer.
    distinct, by_unit = grouping(units, weights)
    position, totals = np.searchsorted(distinct, units), by_unit.sum(axis=1)

    def demean(values: Floats) -> Floats:
        return values - (by_unit @ values / totals[:, None])[position]

    dummies = grouping(periods)[1].T
    overlap = by_unit @ dummies
    gram = np.diag(overlap.sum(axis=0)) - (overlap.T @ sparse.diags(1 / totals) @ overlap).toarray()
    demeaned = demean(columns)
    # The first period's effect is set to zero; lstsq copes with a panel in disconnected parts.
    right = dummies.T @ (weights[:, None] * demeaned)
    effects = np.linalg.lstsq(gram[1:, 1:], right[1:], rcond=1e-12)[0]
    return demeaned - demean(dummies @ np.vstack([np.zeros(columns.shape[1]), effects]))
