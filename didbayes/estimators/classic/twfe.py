"""The two-way fixed effects regression, with one treatment coefficient for the whole panel."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didbayes.arrays import Flags, Floats, Grouping, Ints, count_distinct
from didbayes.cells.seeds import seed_for_groups
from didbayes.cells.sizes import Sizes
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset, SurveyData
from didbayes.data.design import Shape
from didbayes.data.units import LEAST_RECURRING, nests, recurring_share
from didbayes.errors import DataError
from didbayes.estimators.classic.inference import AnalyticInference
from didbayes.estimators.shared.options import Options
from didbayes.joint.cells import require_finite
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import Estimates, by_cluster
from didbayes.joint.inference import Layout
from didbayes.threads import blas_threads


@dataclass(frozen=True)
class TwoWayFit:
    """The coefficient's distribution, the units `used`, and the covariates that are `absorbed`."""

    joint: Joint
    inference: AnalyticInference
    used: Flags
    sizes: Sizes
    absorbed: Ints
    account: Account
    notices: list[str]


def estimate_twfe(data: Dataset, options: Options) -> TwoWayFit:
    """The regression on every row that is complete."""
    notices = list(data.notices)
    account = data.account.copy(notices)
    account.drop(~data.complete_rows(), "missing or infinite covariates or weights")
    account.drop(data.weights == 0, "zero weight")
    present = (data.rows >= 0) & account.kept[data.rows]
    if not present.any():
        raise DataError(f"No row is left.{account.blame(~account.kept)}")
    units, columns = np.nonzero(present)
    rows = data.rows[units, columns]
    periods = data.periods_of(units, columns)
    regressors = np.column_stack([data.status[rows], data.covariates[rows]])
    if data.shape is Shape.WIDE:
        regressors *= periods[:, None]  # They shift the change, not the level.
    with blas_threads(), np.errstate(all="ignore"):
        outcome = data.outcomes[units, columns]
        weights = data.weights[rows]
        groups, arms = _fixed_effects(data, units, periods)
        estimate, influence, absorbed = _regress(
            outcome, np.column_stack([regressors, arms]), groups, periods, weights
        )
        estimates = Estimates(
            cells=np.zeros(1, dtype=int),
            values=np.array([estimate]),
            parts=[],
            normal=by_cluster(data.clusters[units], influence[:, None]),
        )
        seed = seed_for_groups(options.seed, [influence[:, None]], 1e-9 * np.abs(influence).max())
        inference = AnalyticInference(options.draws, seed, int(data.clusters.max()) + 1)
        zero = estimates.cells
        post = np.ones(1, dtype=bool)
        joint = inference.join(Layout([estimates], zero, zero, zero, zero, post, [], []))
    require_finite(joint)
    used = np.asarray(present.any(axis=1))
    absorbed = absorbed[absorbed < len(data.column_names)]
    return TwoWayFit(joint, inference, used, _sizes(data, used), absorbed, account, notices)


def _fixed_effects(data: Dataset, units: Ints, periods: Ints) -> tuple[Ints, Floats]:
    """The groups whose levels are absorbed, and dummies for any cohorts that cut across them.

    A survey whose groups do not recur has its cohorts' levels alone. So has one whose clusters hold
    both arms, since those are then no groups that adopt.
    """
    cohorts = np.unique(data.cohorts[units], return_inverse=True)[1]
    none = np.empty((len(units), 0))
    if data.groups is None:
        return cohorts, none
    groups = data.groups[units]
    if not isinstance(data, SurveyData) or data.cohorts_from_status:
        return groups, none
    if recurring_share(groups, periods) < LEAST_RECURRING:
        return cohorts, none
    if nests(groups, cohorts):
        return groups, none
    return (
        (cohorts, none) if data.spec.unit is None else (groups, np.eye(cohorts.max() + 1)[cohorts])
    )


def _sizes(data: Dataset, used: Flags) -> Sizes:
    treated = used & np.isfinite(data.cohorts)
    # In one regression, every other cohort serves as a control for the largest.
    cohorts, counts = np.unique(data.cohorts[treated], return_counts=True)
    others = used & (data.cohorts != cohorts[counts.argmax()])
    treated_clusters, other = (count_distinct(data.clusters[arm]) for arm in (treated, others))
    return Sizes(int(treated.sum()), int((used & ~treated).sum()), treated_clusters, other, {})


def _regress(
    outcome: Floats,
    regressors: Floats,
    units: Ints,
    periods: Ints,
    weights: Floats,
) -> tuple[float, Floats, Ints]:
    """The first regressor's coefficient, each row's influence on it, and the others absorbed."""
    columns = np.column_stack([outcome, regressors])
    columns = columns - columns[0]
    root = np.sqrt(weights)[:, None]
    within = root * _remove_effects(columns, units, periods, weights)
    before = np.linalg.norm(root * columns, axis=0)
    after = np.linalg.norm(within, axis=0)
    left = after > 1e-9 * before
    others = within[:, 2:][:, left[2:]] / after[2:][left[2:]]
    partialled = within[:, :2] - others @ np.linalg.lstsq(others, within[:, :2], rcond=1e-9)[0]
    outcome, treatment = partialled.T
    if np.linalg.norm(treatment) <= 1e-7 * before[1]:
        raise DataError("The fixed effects and covariates leave no variation in the treatment.")
    estimate = treatment @ outcome / (treatment @ treatment)
    terms = treatment * (outcome - estimate * treatment) / (treatment @ treatment)
    return estimate, terms, np.flatnonzero(~left[2:])


def _remove_effects(columns: Floats, units: Ints, periods: Ints, weights: Floats) -> Floats:
    """Residuals from unit and period effects; only the period effects need a linear system."""
    if periods.max() > units.max():
        units, periods = periods, units  # The system is for whichever are fewer.
    grouping = Grouping(units)
    by_unit = grouping.matrix(weights)
    position = grouping.position
    totals = grouping.sum(weights)

    def demean(values: Floats) -> Floats:
        return values - (by_unit @ values / totals[:, None])[position]

    dummies = sparse.csr_array(Grouping(periods).matrix().T)
    overlap = by_unit @ dummies
    gram = np.diag(overlap.sum(axis=0)) - (overlap.T @ sparse.diags(1 / totals) @ overlap).toarray()
    demeaned = demean(columns)
    # The first period's effect is set to zero; lstsq copes with a panel in disconnected parts.
    right = dummies.T @ (weights[:, None] * demeaned)
    effects = np.linalg.lstsq(gram[1:, 1:], right[1:], rcond=1e-12)[0]
    return demeaned - demean(dummies @ np.vstack([np.zeros(columns.shape[1]), effects]))
