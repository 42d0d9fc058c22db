"""The working model of the noise: what fitting hides, and what few clusters can borrow."""

from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.components import Components, fit_components
from didbayes.variance.rows import Rows
from didbayes.variance.runs import Runs

_POWER_GRID = np.linspace(0, 1, 11)
# A past without any variation does not make a cluster noiseless.
_QUIETEST_PAST = 0.01
_MOST_CLUSTERS_FOR_POWER = 2_000


@dataclass(frozen=True)
class WorkingCovariance:
    """Up to scale, the covariance of the rows' noise (method.md, equation 9).

    A row has `row_variance` of its own. It shares `group_shock` with its group's rows in its
    cluster, and `cluster_shock` with the whole cluster. The shocks have an entry for each
    block. `by_past` scales all three, by cluster.
    """

    row_variance: Floats
    group_shock: Floats
    cluster_shock: Floats
    by_past: Floats

    def between_estimands(self, rows: Rows, coefficients: Floats) -> Floats:
        """For each block, the covariance of the sums Σ cᵢ noiseᵢ over all its rows."""
        return rows.blocks.products(coefficients, self._times(rows, coefficients))

    def variances(self, rows: Rows, coefficients: Floats) -> Floats:
        """Clusters × estimands: the variance vⱼ of that sum within each cluster."""
        return rows.by_cluster.sum(coefficients * self._times(rows, coefficients))

    def hidden(self, rows: Rows, coefficients: Floats) -> Floats:
        """How much less the variance is with residuals in the place of noise (equation 10).

        A cluster's sum loses a'β, where β is the noise in the groups' fits and a its coefficients
        on them. So the difference is 2 a' Cov(β, its sum) - a' Var(β) a.
        """
        parts = rows.parts
        within, shared = self._covariance_of_fit(rows)
        with_fits = rows.group_runs.times_each(rows.basis, within)
        with_noise = 2 * self._times(rows, coefficients)
        hidden = np.empty((len(self.by_past), coefficients.shape[1]))
        for estimand in range(coefficients.shape[1]):
            on_rows = coefficients[:, estimand, None]
            on_fit = parts.sum(on_rows * rows.basis)
            with_fit = parts.sum(
                with_noise[:, estimand, None] * rows.smoother - on_rows * with_fits
            )
            hidden[:, estimand] = np.bincount(rows.part_clusters, _row_products(on_fit, with_fit))
            if shared is not None:
                on_fit = rows.side_by_side(on_fit)
                with_fit = rows.cluster_blocks.times_each(on_fit, shared)
                hidden[:, estimand] -= _row_products(on_fit, with_fit)
        return hidden

    def _covariance_of_fit(self, rows: Rows) -> tuple[Floats, Floats | None]:
        """Var(β): within each group, and what any shocks to whole clusters add to each block's.

        The second has the functions of each group in turn.
        """
        smoother = rows.smoother
        weighted = smoother * self.row_variance[:, None]
        if self.group_shock.any():
            weighted += rows.blocks.spread(self.group_shock)[:, None] * rows.parts.totals(smoother)
        weighted *= self._by_past_of(rows)
        within = rows.group_runs.products(smoother, weighted)
        if not self.cluster_shock.any():
            return within, None
        totals = rows.side_by_side(rows.parts.sum(smoother))
        shared = rows.cluster_blocks.products(totals, self.by_past[:, None] * totals)
        return within, self.cluster_shock[:, None, None] * shared

    def _by_past_of(self, rows: Rows) -> Floats:
        return self.by_past.take(rows.by_cluster.position)[:, None]

    def _times(self, rows: Rows, coefficients: Floats) -> Floats:
        """The covariance of each row's noise with the sums Σ cᵢ noiseᵢ."""
        product = self.row_variance[:, None] * coefficients
        for shock, sharing in (
            (self.group_shock, rows.parts),
            (self.cluster_shock, rows.by_cluster),
        ):
            if shock.any():
                product += rows.blocks.spread(shock)[:, None] * sharing.totals(coefficients)
        return self._by_past_of(rows) * product


def _row_products(left: Floats, right: Floats) -> Floats:
    return (left * right).ravel() if left.shape[1] == 1 else np.einsum("jl,jl->j", left, right)


@dataclass(frozen=True)
class WorkingModel:
    """A working covariance, and its scale as one block's untreated clusters show it.

    `scale` has a row per such cluster, and its squares sum to each outcome's scale. They have `dof`
    degrees of freedom, and are `independent` of the treated clusters unless there are no others.
    """

    covariance: WorkingCovariance
    scale: ByCluster
    dof: float
    independent: bool
    skewness: Floats
    components: Components

    def with_weights(self, weights: Floats) -> "WorkingModel":
        """The same model for the rows of a single block, with other weights."""
        covariance = replace(self.covariance, row_variance=self.components.of_rows(weights))
        return replace(self, covariance=covariance)


def fit_working_models(rows: Rows, forecasts: Flags) -> list[WorkingModel]:
    """One for each block, with a covariance that serves them all.

    `forecasts` (blocks × outcomes) marks those that lie after the past, and so can show its worth.
    """
    clusters = rows.cluster_blocks
    components = _components(rows)
    # With one group to a cluster, its shock is the cluster's.
    shocks = np.array(
        [found.shocks if found.shocks[1] else found.shocks[::-1] for found in components]
    )
    rho, typical = rows.blocks.spread(np.array([found[:2] for found in components])).T
    covariance = WorkingCovariance(
        Components(rho, typical, ()).of_rows(rows.weights),
        shocks[:, 0],
        shocks[:, 1],
        np.ones(len(rows.treated_clusters)),
    )

    independent = clusters.sum(~rows.treated_clusters) > 1
    contrast, donors = _noise_samples(rows, independent)
    variances = covariance.variances(rows, contrast)[:, 0]
    sums = rows.influence(contrast[:, None])
    sums[~donors] = 0.0
    # The past is that of a cluster's mean, which says little of the noise within it.
    if rows.halves is None:
        counted = forecasts | ~forecasts.any(axis=1, keepdims=True)
        by_past = _by_past(rows, variances, donors, sums * clusters.spread(counted))
        covariance = replace(covariance, by_past=by_past)
        variances = variances * by_past
    expected = donors * (1 - ratio(covariance.hidden(rows, contrast)[:, 0], variances))
    sums *= np.sqrt(ratio(1.0 * donors, clusters.totals(expected) * variances))[:, None]
    scales = rows.split(sums, donors)
    return [
        WorkingModel(
            covariance, scale, max(len(scale.values) - 1.0, 1.0), is_apart, skewness, found
        )
        for scale, is_apart, skewness, found in zip(
            scales, independent.tolist(), _ordinary_skewness(scales), components, strict=True
        )
    ]


def _components(rows: Rows) -> list[Components]:
    weights = rows.weights
    if len(rows.by_cluster.distinct) == len(weights) and weights.min() == weights.max():
        return [Components(0.0, float(weights[0]), (0.0, 0.0))] * len(rows.blocks)
    untreated = ~rows.treated
    residuals = rows.residuals[untreated]
    weights = weights[untreated]
    clusters = rows.clusters[untreated]
    parts = clusters * rows.group_count + rows.groups[untreated]
    return [
        fit_components(residuals[run], weights[run], [parts[run], clusters[run]])
        for run in Runs.of_lengths(rows.blocks.sum(untreated)).slices
    ]


def _ordinary_skewness(scales: list[ByCluster]) -> Floats:
    """Without the largest value: one outlier makes any sample look skewed."""
    ordinary = np.concatenate([scale.values for scale in scales])
    runs = Runs.of_lengths([len(scale.values) for scale in scales])
    sizes = np.abs(ordinary)
    largest = np.array([sizes[run].argmax(axis=0) for run in runs.slices])
    ordinary[largest + runs.starts[:, None], np.arange(ordinary.shape[1])] = 0.0
    return skewness_of(ordinary, runs)


def _noise_samples(rows: Rows, independent: Flags) -> tuple[Floats, Flags]:
    """A contrast (rows × 1) whose sum in a cluster samples its noise, and the clusters that count.

    It is the cluster's own contrast between its groups. In a block without `independent` clusters,
    which have no treated rows, the untreated rows of all clusters serve.
    """
    signs = np.sign(rows.group_runs.totals(rows.coefficients[:, 0, 0]))
    contrast = signs * rows.weights / rows.parts.totals(rows.weights)
    clusters = rows.cluster_blocks
    if rows.halves is not None:
        # The mean of a cluster's controls is lost, so two halves of them are compared. Failing
        # that, the treated clusters' own contrasts serve, although they include unequal effects.
        within = _between_halves(rows, rows.halves)
        donors = np.bincount(rows.by_cluster.position, within != 0) > 0
        are_enough = clusters.sum(donors) > 1
        contrast = np.where(rows.blocks.spread(are_enough), within, contrast)
        return contrast[:, None], np.where(
            clusters.spread(are_enough), donors, rows.treated_clusters
        )
    donors = ~rows.treated_clusters
    if not independent.all():
        contrast = contrast * (~rows.treated | rows.blocks.spread(independent))
        have_untreated = np.bincount(rows.by_cluster.position, contrast != 0) > 0
        donors = np.where(clusters.spread(independent), donors, have_untreated)
    return contrast[:, None], donors


def _between_halves(rows: Rows, half: Ints) -> Floats:
    """In each cluster, the weighted mean of half the untreated rows less that of the rest."""
    clusters = rows.by_cluster.position
    weights = rows.weights * ~rows.treated
    totals = np.bincount(2 * clusters + half, weights, 2 * len(rows.treated_clusters)).reshape(
        -1, 2
    )
    has_both = totals.min(axis=1)[clusters] > 0
    return (1 - 2 * half) * ratio(weights, totals[clusters, half]) * has_both


def skewness_of(values: Floats, runs: Runs) -> Floats:
    """Of each column in each run, about zero."""
    squares = values * values
    counts = runs.lengths[:, None]
    return ratio(runs.dot(squares, values) / counts, (runs.sum(squares) / counts) ** 1.5)


def _by_past(rows: Rows, variances: Floats, donors: Flags, sums: Floats) -> Floats:
    """(past / its typical value)^κ, with κ the posterior mean on the donors (equation 11)."""
    clusters = rows.cluster_blocks
    past: Floats = np.empty(len(variances))
    past[rows.by_cluster.position] = rows.past
    past = ratio(past, variances)
    known = ~np.isnan(past) & (variances > 0)
    shown = known & donors
    counts = clusters.totals(shown)
    typical = ratio(clusters.totals(np.where(shown, past, 0.0)), counts)
    known &= typical > 0
    logs = np.log(ratio(np.where(known, past, 0.0), typical) + _QUIETEST_PAST)
    logs = np.where(known, logs - ratio(clusters.totals(logs * shown), counts), 0.0)

    # A block with many donors uses every so many of them.
    (used,) = donors.nonzero()
    runs = Runs.of_lengths(clusters.sum(donors))
    if (steps := 1 + runs.lengths // _MOST_CLUSTERS_FOR_POWER).max() > 1:
        used = np.concatenate([used[run][::k] for run, k in zip(runs.slices, steps, strict=True)])
        runs = Runs.of_lengths(-(-runs.lengths // steps))
    squares = sums.take(used, axis=0) ** 2 / variances[used, None]
    squares = ratio(squares, runs.totals(squares)).sum(axis=1)
    powers = power_of_past(logs[used], squares, runs) * (runs.sum(squares) > 0)
    return np.exp(clusters.spread(powers) * logs)


def power_of_past(logs: Floats, squares: Floats, runs: Runs) -> Floats:
    """In each run, the posterior mean of κ in [0, 1], if `squares` go with exp(κ logs)."""
    terms = np.exp(np.outer(-_POWER_GRID, logs))
    terms *= squares
    misfit = runs.lengths[:, None] * np.log(runs.sum(terms.T) + 1e-300)
    misfit += _POWER_GRID * runs.sum(logs)[:, None]
    mass = np.exp((misfit.min(axis=1, keepdims=True) - misfit) / 2)
    return mass @ _POWER_GRID / mass.sum(axis=1)
