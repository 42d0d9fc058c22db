"""The diagnostics that every estimator reports in the same way."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import (
    CACHE_ENTRIES,
    Floats,
    Grouping,
    Ints,
    chunks,
    column_sums,
    columns_of,
    effective_count,
    ratio,
)
from didbayes.cells.block import Block, Pair
from didbayes.cells.sizes import sizes_of
from didbayes.estimators.shared.columns import Columns
from didbayes.estimators.shared.propensity import SCORE_CAP
from didbayes.estimators.shared.records import SCORE_BINS, BlockFit, ColumnFlags, Figures, Overlap
from didbayes.joint.estimates import Estimates

# A slope is clear at this many standard errors.
_CLEAR_SLOPE = 2.5
_ROWS_FOR_SLOPES = 5_000
_DOUBLE_PRECISION = 200_000
# Over several comparisons a cell reports the worst of these, and the first one's of the rest.
_WORST: dict[str, Any] = {
    "effective_controls": np.minimum,
    "covariates_used": np.maximum,
    "max_score": np.maximum,
    "extreme_scores": np.maximum,
    "scores_capped": np.maximum,
    "controls_excluded": np.add,
    "constant_controls": np.logical_or,
    "rank": np.maximum,
    "rank_limited": np.logical_or,
    "converged": np.logical_and,
}


class PairReport(NamedTuple):
    """What is known of one comparison's fit. Without covariates there is no `overlap`."""

    figures: Figures
    overlap: Overlap | None
    weights: Floats

    def only(self, positions: Ints) -> "PairReport":
        """For some of the cells."""
        figures = self.figures._asdict().items()
        overlap = self.overlap
        by_cell = {
            name: columns_of(value, positions)
            for name, value in figures
            if isinstance(value, np.ndarray)
        }
        if overlap is not None:
            means = overlap.weighted_mean[positions]
            overlap = replace(overlap, weighted_mean=means, slopes=overlap.slopes[positions])
        weights = columns_of(self.weights, positions)
        return PairReport(self.figures._replace(**by_cell), overlap, weights)


def report_pair(
    name: str,
    pair: Pair,
    columns: Columns,
    scores: Floats,
    control_weights: Floats,
    figures: Figures,
    *,
    capped: bool,
) -> PairReport:
    """Add to an estimator's own `figures`.

    `control_weights` (controls × cells) are those with which the controls enter the estimates.
    """
    overlap = (
        _overlap(name, pair, columns, scores, control_weights) if pair.covariates.size else None
    )
    extreme = int(np.count_nonzero(scores > SCORE_CAP))
    figures = figures._replace(
        covariates_used=len(columns.learnable),
        max_score=float(scores.max()),
        extreme_scores=extreme,
        scores_capped=extreme * capped,
        effective_controls=effective_count(np.abs(control_weights)),
        constant_controls=pair.flat_controls & (pair.n_control > 1),
    )
    return PairReport(figures, overlap, control_weights)


def _overlap(
    name: str, pair: Pair, columns: Columns, scores: Floats, control_weights: Floats
) -> Overlap:
    arms = (pair.controls, pair.target)
    (control_mean, control_variance), (treated_mean, treated_variance) = (
        _moments(pair.covariates[arm], pair.weights[arm]) for arm in arms
    )
    pooled_sd = np.sqrt((treated_variance + control_variance) / 2)
    pooled_sd[columns.constant] = 0.0
    weighted_totals = control_weights.T @ pair.covariates[pair.controls]
    weighted_mean = ratio(weighted_totals, column_sums(control_weights)[:, None])
    slopes = _clear_slopes(pair)
    return Overlap(
        name=name,
        target_mean=treated_mean,
        comparison_mean=control_mean,
        weighted_mean=np.broadcast_to(weighted_mean, slopes.shape),
        slopes=slopes,
        pooled_sd=pooled_sd,
        score_shares=np.array([_histogram(scores[arm], pair.weights[arm]) for arm in arms]),
        arm_sizes=(pair.n_control, len(pair) - pair.n_control),
        flags=ColumnFlags(*(getattr(columns, kind) for kind in ColumnFlags._fields)),
    )


def fitted_block(
    block: Block,
    estimates: Estimates,
    reports: list[PairReport],
    figures: Figures,
    lengthscales: Floats | None = None,
) -> BlockFit:
    """Put the comparisons' reports together with the `figures` of the block as a whole."""
    target = block.target
    merged = _first_given(figures, reports[0].figures)
    for report in reports[1:]:
        pairs = ((name, getattr(merged, name), getattr(report.figures, name)) for name in _WORST)
        worst = {k: _WORST[k](a, b) for k, a, b in pairs if a is not None and b is not None}
        merged = _first_given(merged._replace(**worst), report.figures)
    cluster_sizes = Grouping(target.clusters).sum(target.weights)
    effective = float(effective_count(cluster_sizes))
    weights = [
        s * compact_weights(report.weights) for s, report in zip(block.signs, reports, strict=True)
    ]
    return BlockFit(
        cells=block.cells,
        sizes=sizes_of(block),
        estimates=estimates,
        figures=merged._replace(trimmed=block.trimmed, effective_treated=effective),
        overlaps=[report.overlap for report in reports if report.overlap],
        lengthscales=lengthscales,
        target_units=target.units,
        comparison_units=[comparison.group.units for comparison in block.comparisons],
        control_weights=None if target.levels is not None else weights,
    )


def _first_given(first: Figures, second: Figures) -> Figures:
    return Figures._make([b if a is None else a for a, b in zip(first, second, strict=True)])


def bare_block(block: Block, estimates: Estimates) -> BlockFit:
    """The estimates, and who is in them, with no diagnostics."""
    return BlockFit(
        cells=block.cells,
        sizes=sizes_of(block),
        estimates=estimates,
        target_units=block.target.units,
        comparison_units=[comparison.group.units for comparison in block.comparisons],
    )


def compact_weights(weights: Floats) -> Floats:
    """A fit keeps these, so they must take little room."""
    first = weights[:, :1]
    if weights.shape[1] == 1:
        return first
    rounding = 1e-9 * np.abs(first).max()
    if all(np.abs(column - first[:, 0]).max() <= rounding for column in weights.T[1:]):
        return first
    return weights.astype(np.float32) if weights.size > _DOUBLE_PRECISION else weights


def skipped_block(block: Block, reason: str) -> BlockFit:
    figures = Figures(trimmed=block.trimmed)
    return BlockFit(cells=block.cells, sizes=sizes_of(block), skipped=reason, figures=figures)


def explained_share(pair: Pair, control_residuals: Floats) -> Floats:
    """R² of the controls' outcomes, given held-out residuals."""
    outcomes = pair.outcomes[pair.controls]
    weights = pair.weights[pair.controls]
    mean = weights @ outcomes / weights.sum()
    unexplained, total = np.zeros((2, len(mean)))
    for part in chunks(len(weights), CACHE_ENTRIES // len(mean)):
        unexplained += weights[part] @ control_residuals[part] ** 2
        total += weights[part] @ (outcomes[part] - mean) ** 2
    share = 1 - ratio(unexplained, total)
    return np.where(pair.flat_controls, np.nan, share)


def _clear_slopes(pair: Pair) -> Floats:
    rows = slice(0, pair.n_control, 1 + pair.n_control // _ROWS_FOR_SLOPES)
    shares = pair.weights[rows] / pair.weights[rows].sum()
    covariates, outcomes = (v[rows] - shares @ v[rows] for v in (pair.covariates, pair.outcomes))
    weighted = shares[:, None] * covariates
    products = outcomes.T @ weighted
    clear = products**2 > _CLEAR_SLOPE**2 * (outcomes.T**2 @ weighted**2)
    return ratio(products, shares @ covariates**2) * clear


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    shares = weights / weights.sum()
    mean = shares @ values
    return mean, shares @ (values - mean) ** 2


def _histogram(scores: Floats, weights: Floats) -> Floats:
    bins = len(SCORE_BINS) - 1
    masses = np.bincount(np.minimum((scores * bins).astype(int), bins - 1), weights, bins)
    return masses / weights.sum()
