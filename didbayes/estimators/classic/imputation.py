"""Borusyak, Jaravel and Spiess's imputation estimator, with their conservative variance.

Unit and period effects are fitted to the untreated rows. A cell is the mean gap from that fit
among a cohort's rows in one period.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from didbayes import limits
from didbayes.arrays import Flags, Floats, Grouping, Ints, count_distinct
from didbayes.cells.estimated import CellIndex, TreatedValues, outcome_is_in_levels
from didbayes.cells.sizes import LEAST_CONTROL_CLUSTERS, Sizes
from didbayes.cells.timing.base import Size
from didbayes.cells.trends.links import IdentityLink
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError, count
from didbayes.estimators.classic.regression import Combinations, dummies_of
from didbayes.estimators.classic.rows import Rows, complete_rows
from didbayes.estimators.classic.twfe import RegressionFit, inference_for
from didbayes.estimators.shared.options import Options
from didbayes.joint.cells import join_cells
from didbayes.joint.estimates import ByCluster, Estimates, VariancePart, add_up
from didbayes.threads import blas_threads


def estimate_imputation(data: Dataset, options: Options) -> RegressionFit:
    """A cell for each cohort and period from its treatment, or its anticipation of it, on."""
    notices = list(data.notices)
    rows, account = complete_rows(data, notices)
    rows = _imputable(_within_window(rows, data, account), data, account)
    is_treated = _is_treated(rows, data)
    treated, untreated = rows.subset(is_treated), rows.subset(~is_treated)
    cohorts, cohort = np.unique(treated.cohorts, return_inverse=True)
    cells = Grouping(cohort * len(data.periods) + treated.periods)
    _check_size(len(cells.distinct), count_distinct(rows.clusters))
    shares = treated.weights / cells.totals(treated.weights)
    to_cells = sparse.diags(shares) @ dummies_of(cells.position, len(cells.distinct))
    absorbed, dummies = rows.fixed_effects()
    with blas_threads(), np.errstate(all="ignore"):
        regression = untreated.regress(absorbed[~is_treated], dummies[~is_treated])
        wanted = Combinations(
            absorbed[is_treated].T @ to_cells,
            (dummies[is_treated].T @ to_cells).toarray(),
            (to_cells.T @ treated.covariates).T,
        )
        imputed = regression.estimate(wanted, untreated.clusters)
        if not imputed.identified.all():
            raise DataError(
                "Some covariates vary in the treated rows in a way that no untreated row shows, so "
                "those outcomes cannot be imputed. Take them out of the formula."
            )
        gaps = treated.outcome - regression.predict(
            absorbed[is_treated], dummies[is_treated], treated.covariates
        )
        of_treated = _influence_of_treated(gaps, shares, cells, to_cells, treated.clusters)
        influence = add_up([of_treated, imputed.influence.times(-1.0)])
        members: list[Ints] = np.split(
            np.argsort(cells.position, kind="stable"), _ends(cells.position)
        )
        sizes = _sizes(treated, untreated, members)
        counts = np.array([[size.treated_clusters, size.control_clusters] for size in sizes])
        parts = zip((of_treated, imputed.influence), np.maximum(counts.T - 1.0, 1.0), strict=True)
        estimates = Estimates(
            cells=np.arange(len(members)),
            values=to_cells.T @ gaps,
            parts=[VariancePart(term.squares(), dof) for term, dof in parts],
            normal=influence,
        )
        values = _treated_values(data, treated, shares, members)
        cohort_index, periods = np.divmod(cells.distinct, len(data.periods))
        index = _index(
            data, rows, cohorts[cohort_index], periods, [treated.units[m] for m in members], values
        )
        masses = [Size(np.zeros(1, int), mass) for mass in cells.sum(treated.weights[:, None])]
        inference = inference_for(influence, data, options)
        joined = join_cells(index, masses, values, [estimates], inference)
    used = np.bincount(rows.units, minlength=len(data.cohorts)) > 0
    return RegressionFit(joined, inference, used, sizes, regression.absorbed, account, notices)


def _is_treated(rows: Rows, data: Dataset) -> Flags:
    return data.periods[rows.periods] + data.spec.anticipation >= rows.cohorts


def _within_window(rows: Rows, data: Dataset, account: Account) -> Rows:
    """Every untreated row is still fitted."""
    outside = _is_treated(rows, data)
    outside[outside] = ~data.spec.in_window(
        rows.cohorts[outside], data.periods[rows.periods[outside]]
    )
    account.drop(_of_frame(rows, outside, account), "outside event_window", advice=None)
    return rows.subset(~outside)


def _of_frame(rows: Rows, flags: Flags, account: Account) -> Flags:
    marked = np.zeros(account.rows_in, dtype=bool)
    marked[rows.sources[flags]] = True
    return marked


def _imputable(rows: Rows, data: Dataset, account: Account) -> Rows:
    """Without the treated rows whose unit and period no chain of untreated rows links."""
    untreated = rows.subset(~_is_treated(rows, data))
    first_period = rows.groups.max() + 1
    edges = (np.ones(len(untreated.groups)), (untreated.groups, first_period + untreated.periods))
    nodes = first_period + len(data.periods)
    part = connected_components(sparse.csr_matrix(edges, (nodes, nodes)), directed=False)[1]
    is_linked = part[rows.groups] == part[first_period + rows.periods]
    dropped = _of_frame(rows, ~is_linked, account)
    account.drop(dropped, "treated rows that cannot be imputed", "No untreated rows link to them.")
    rows = rows.subset(is_linked)
    if not rows.status.any():
        raise DataError(f"No treated row can be imputed.{account.blame(~account.kept)}")
    in_treated_periods = np.isin(untreated.periods, rows.periods[rows.status])
    if count_distinct(untreated.clusters[in_treated_periods]) < LEAST_CONTROL_CLUSTERS:
        raise DataError("The controls are all in one cluster, which shows nothing of the noise.")
    return rows


def _check_size(cells: int, clusters: int) -> None:
    if cells > limits.CELLS or cells * clusters > limits.UNITS_TIMES_CELLS:
        raise DataError(
            f"{count(clusters, 'cluster')} by {count(cells, 'cell')} is past the limit of "
            f"{limits.UNITS_TIMES_CELLS:,}, or of {limits.CELLS:,} cells. Use coarser periods."
        )


def _influence_of_treated(
    gaps: Floats, shares: Floats, cells: Grouping, to_cells: Any, clusters: Ints
) -> ByCluster:
    """Effects that vary within a cell count as noise, about its mean under squared weights."""
    residuals = gaps - cells.totals(shares**2 * gaps) / cells.totals(shares**2)
    by_cluster = Grouping(clusters)
    return ByCluster(by_cluster.distinct, (by_cluster.matrix(residuals) @ to_cells).toarray())


def _ends(codes: Ints) -> Ints:
    return np.cumsum(np.bincount(codes))[:-1]


def _sizes(treated: Rows, untreated: Rows, members: list[Ints]) -> list[Sizes]:
    """A cell's controls are the rows that are untreated in its period."""
    order = np.argsort(untreated.periods, kind="stable")
    by_period = np.split(untreated.clusters[order], _ends(untreated.periods))
    controls = [(len(clusters), count_distinct(clusters)) for clusters in by_period]
    sizes = []
    for rows in members:
        units, clusters = controls[treated.periods[rows[0]]]
        sizes.append(Sizes(len(rows), units, count_distinct(treated.clusters[rows]), clusters, {}))
    return sizes


def _treated_values(
    data: Dataset, treated: Rows, shares: Floats, members: list[Ints]
) -> list[TreatedValues]:
    if not outcome_is_in_levels(data):
        return []
    outcomes = data.outcomes[treated.units, data.columns_of(treated.periods)]
    return [
        TreatedValues(
            np.array([cell]), treated.clusters[rows], shares[rows], [outcomes[rows, None]]
        )
        for cell, rows in enumerate(members)
    ]


def _index(
    data: Dataset,
    rows: Rows,
    cohorts: Floats,
    periods: Ints,
    targets: list[Ints],
    values: list[TreatedValues],
) -> CellIndex:
    zeros = np.zeros(len(cohorts), dtype=int)
    last_untreated = data.periods.searchsorted(cohorts - data.spec.anticipation) - 1
    means = [cell.shares @ cell.values[0] for cell in values]
    return CellIndex(
        cohorts=cohorts,
        times=data.periods[periods],
        bases=data.periods[last_untreated],
        signs=zeros + 1,
        cohort_index=np.unique(cohorts, return_inverse=True)[1],
        size_index=np.arange(len(cohorts)),
        pools=zeros,
        noise_kinds=zeros,
        doses=None,
        targets=targets,
        observed=np.concatenate(means) if means else None,
        link=IdentityLink(),
        clusters=count_distinct(rows.clusters),
        periods=data.periods,
        elapsed=data.elapsed,
        anticipation=data.spec.anticipation,
        skipped=np.empty((0, 3)),
    )
