"""The two-way fixed effects regression: with one treatment coefficient, or one per event time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didbayes.arrays import Flags, Floats, Ints, count_distinct
from didbayes.cells.seeds import seed_for_groups
from didbayes.cells.sizes import Sizes
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import event_time
from didbayes.errors import DataError, count, examples, show
from didbayes.estimators.classic.inference import FixedSharesInference
from didbayes.estimators.classic.regression import Combinations, Estimated, dummies_of
from didbayes.estimators.classic.rows import Rows, complete_rows
from didbayes.estimators.shared.options import Options
from didbayes.joint.cells import Cells
from didbayes.joint.estimates import ByCluster
from didbayes.joint.paths import cells_of_path
from didbayes.threads import blas_threads


@dataclass(frozen=True)
class RegressionFit:
    """The `cells` of a regression, the units `used`, and the covariates that are `absorbed`.

    `sizes` has an entry for each cell.
    """

    cells: Cells
    inference: FixedSharesInference
    used: Flags
    sizes: list[Sizes]
    absorbed: Ints
    account: Account
    notices: list[str]


@dataclass(frozen=True)
class TwoWayEvents:
    """The event study's `cells`, the event times that are `omitted`, and the units dropped."""

    cells: Cells
    omitted: list[float]
    always_treated: int


def estimate_twfe(data: Dataset, options: Options) -> RegressionFit:
    """The regression on every row that is complete. Its one cell is the coefficient."""
    notices = list(data.notices)
    rows, account = complete_rows(data, notices)
    found, absorbed = _coefficients(rows, np.where(rows.status, 0, -1))
    if not found.identified.all():
        raise DataError("The fixed effects and covariates leave no variation in the treatment.")
    used = np.bincount(rows.units, minlength=len(data.cohorts)) > 0
    inference = inference_for(found.influence, data, options)
    cells = _as_cells(
        rows, np.zeros(1), -1.0, found, inference, [np.unique(rows.units[rows.status])]
    )
    return RegressionFit(cells, inference, used, [_sizes(data, used)], absorbed, account, notices)


def estimate_twfe_events(data: Dataset, options: Options) -> TwoWayEvents:
    """With a dummy for each event time but the last before treatment, and no binning."""
    rows, _ = complete_rows(data, [])
    is_always_treated = rows.cohorts <= data.periods[rows.periods.min()]
    always_treated = count_distinct(rows.units[is_always_treated])
    rows = rows.subset(~is_always_treated)
    adopts = np.isfinite(rows.cohorts)
    times = event_time(rows.cohorts[adopts], data.periods[rows.periods[adopts]])
    events = np.unique(times)
    leads = events[events < 0].tolist()
    if not leads or events[-1] < 0:
        raise DataError("An event study needs adopters that are seen before and after treatment.")
    # Without never-treated units, a linear trend in event time is collinear with the effects.
    omitted = sorted({leads[0], leads[-1]}) if adopts.all() else leads[-1:]
    events = np.setdiff1d(events, omitted)
    codes = np.full(len(adopts), -1)
    codes[adopts] = np.where(np.isin(times, omitted), -1, events.searchsorted(times))
    found, _ = _coefficients(rows, codes)
    if not found.identified.all():
        lacking = events[~found.identified]
        raise DataError(
            f"The fixed effects leave {count(len(lacking), 'event time')} ({examples(lacking)}) "
            f"without a comparison, even with {' and '.join(map(show, omitted))} omitted. The "
            "default method makes only the comparisons that the data allow."
        )
    order = np.argsort(codes, kind="stable")
    targets = np.split(rows.units[order], codes[order].searchsorted(np.arange(len(events))))[1:]
    inference = inference_for(found.influence, data, options)
    cells = _as_cells(rows, events, omitted[-1], found, inference, targets)
    return TwoWayEvents(cells, omitted, always_treated)


def inference_for(influence: ByCluster, data: Dataset, options: Options) -> FixedSharesInference:
    """With a seed that depends on the data, as a plan's does."""
    terms = influence.values[:, -1:]
    seed = seed_for_groups(options.seed, [terms], 1e-9 * np.abs(terms).max())
    return FixedSharesInference(options.draws, seed, int(data.clusters.max()) + 1)


def _coefficients(rows: Rows, codes: Ints) -> tuple[Estimated, Ints]:
    """Those of the dummies for `codes`, and the covariates that the fixed effects absorb."""
    terms = int(codes.max(initial=0)) + 1
    absorbed, others = rows.fixed_effects()
    dummies = sparse.hstack([dummies_of(codes, terms), others], "csr")
    wanted = Combinations(
        sparse.csr_array((absorbed.shape[1], terms)),
        np.eye(dummies.shape[1], terms),
        np.zeros((rows.covariates.shape[1], terms)),
    )
    with blas_threads(), np.errstate(all="ignore"):
        regression = rows.regress(absorbed, dummies)
        return regression.estimate(wanted, rows.clusters), regression.absorbed


def _as_cells(
    rows: Rows,
    events: Floats,
    reference: float,
    found: Estimated,
    inference: FixedSharesInference,
    targets: list[Ints],
) -> Cells:
    clusters = count_distinct(rows.clusters)
    with blas_threads(), np.errstate(all="ignore"):
        return cells_of_path(
            events, reference, *found[:2], inference, clusters=clusters, targets=targets
        )


def _sizes(data: Dataset, used: Flags) -> Sizes:
    treated = used & np.isfinite(data.cohorts)
    # In one regression, every other cohort serves as a control for the largest.
    cohorts, counts = np.unique(data.cohorts[treated], return_counts=True)
    others = used & (data.cohorts != cohorts[counts.argmax()])
    treated_clusters, other = (count_distinct(data.clusters[arm]) for arm in (treated, others))
    return Sizes(int(treated.sum()), int((used & ~treated).sum()), treated_clusters, other, {})
