"""The working model of the noise: what fitting hides, and what few clusters can borrow."""

from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.components import Components, fit_components
from didbayes.variance.rows import Rows

_POWER_GRID = np.linspace(0, 1, 11)
# A past without any variation does not make a cluster noiseless.
_QUIETEST_PAST = 0.01
_MOST_CLUSTERS_FOR_POWER = 2_000


@dataclass(frozen=True)
class WorkingCovariance:
    """Up to scale, the covariance of the rows' noise (method.md, equation 9).

    A row has `row_variance` of its own. It shares `group_shock` with its group's rows in its
    cluster, and `cluster_shock` with the whole cluster. `by_past` scales all three, by cluster.
    """

    row_variance: Floats
    group_shock: float
    cluster_shock: float
    by_past: Floats

    def between_estimands(self, rows: Rows, coefficients: Floats) -> Floats:
        """The covariance of the sums Σ cᵢ noiseᵢ over all the rows."""
        return coefficients.T @ self._times(rows, coefficients)

    def variances(self, rows: Rows, coefficients: Floats) -> Floats:
        """Clusters × estimands: the variance vⱼ of that sum within each cluster."""
        return rows.by_cluster.sum(coefficients * self._times(rows, coefficients))

    def hidden(self, rows: Rows, coefficients: Floats) -> Floats:
        """How much less the variance is with residuals in the place of noise (equation 10).

        A cluster's sum loses a'β, where β is the noise in the groups' fits and a its coefficients
        on them. So the difference is 2 a' Cov(β, its sum) - a' Var(β) a.
        """
        parts = rows.parts
        smoother = rows.smoother
        size = rows.smoother.shape[1]
        weighted = smoother * self.row_variance[:, None]
        of_fit = np.zeros((len(rows.group_slices) * size,) * 2)
        if self.cluster_shock:
            totals = rows.side_by_side(parts.sum(smoother))
            of_fit += self.cluster_shock * totals.T @ (self.by_past[:, None] * totals)
        if self.group_shock:
            weighted += self.group_shock * parts.totals(smoother)
        weighted *= self._by_past_of(rows)
        for group, members in enumerate(rows.group_slices):
            block = slice(group * size, (group + 1) * size)
            of_fit[block, block] += smoother[members].T @ weighted[members]
        with_noise = self._times(rows, coefficients)
        hidden = np.empty((len(self.by_past), coefficients.shape[1]))
        for estimand in range(coefficients.shape[1]):
            on_fit = rows.side_by_side(parts.sum(coefficients[:, estimand, None] * rows.basis))
            with_fit = rows.side_by_side(parts.sum(with_noise[:, estimand, None] * smoother))
            hidden[:, estimand] = np.einsum("jl,jl->j", on_fit, 2 * with_fit - on_fit @ of_fit)
        return hidden

    def _by_past_of(self, rows: Rows) -> Floats:
        return self.by_past.take(rows.by_cluster.position)[:, None]

    def _times(self, rows: Rows, coefficients: Floats) -> Floats:
        """The covariance of each row's noise with the sums Σ cᵢ noiseᵢ."""
        product = self.row_variance[:, None] * coefficients
        if self.group_shock:
            product += self.group_shock * rows.parts.totals(coefficients)
        if self.cluster_shock:
            product += self.cluster_shock * rows.by_cluster.totals(coefficients)
        return self._by_past_of(rows) * product


@dataclass(frozen=True)
class WorkingModel:
    """A working covariance, and its scale as the untreated clusters show it.

    `scale` has a row per such cluster, and its squares sum to each outcome's scale. They have `dof`
    degrees of freedom, and are `independent` of the treated clusters unless there are no others.
    """

    covariance: WorkingCovariance
    scale: ByCluster
    dof: float
    independent: bool
    skewness: Floats
    components: Components

    @classmethod
    def fit(cls, rows: Rows, forecasts: Flags) -> "WorkingModel":
        """`forecasts` marks the outcomes that lie after the past, and so can show its worth."""
        untreated = ~rows.treated
        parts = rows.parts
        nesting = [parts.position[untreated], rows.clusters[untreated]]
        components = fit_components(rows.residuals[untreated], rows.weights[untreated], nesting)
        group_shock, cluster_shock = components.shocks
        if not cluster_shock:  # With one group to a cluster, its shock is the cluster's.
            group_shock, cluster_shock = 0.0, group_shock
        ones = np.ones(len(rows.treated_clusters))
        covariance = WorkingCovariance(
            components.of_rows(rows.weights), group_shock, cluster_shock, ones
        )

        independent = bool(np.count_nonzero(~rows.treated_clusters) > 1)
        contrast, donors = _noise_samples(rows, independent=independent)
        variances = covariance.variances(rows, contrast)[:, 0]
        sums = rows.influence(contrast[:, None]).subset(donors)
        later = sums.values[:, forecasts] if forecasts.any() else sums.values
        # The past is that of a cluster's mean, which says little of the noise within it.
        by_past = _by_past(rows, variances, donors, later) if rows.halves is None else ones
        covariance = replace(covariance, by_past=by_past)
        variances = variances * by_past
        expected = 1 - covariance.hidden(rows, contrast)[donors, 0] / variances[donors]
        scale = sums.times(np.sqrt(ratio(1.0, expected.sum() * variances[donors]))[:, None])
        # One outlier makes any sample look skewed, even where the tails are symmetric.
        ordinary = scale.values.copy()
        ordinary[np.abs(ordinary).argmax(axis=0), np.arange(ordinary.shape[1])] = 0.0
        dof = max(len(ordinary) - 1.0, 1.0)
        return cls(covariance, scale, dof, independent, skewness_of(ordinary), components)

    def with_weights(self, weights: Floats) -> "WorkingModel":
        """The same model for rows that have other weights."""
        covariance = replace(self.covariance, row_variance=self.components.of_rows(weights))
        return replace(self, covariance=covariance)


def _noise_samples(rows: Rows, *, independent: bool) -> tuple[Floats, Flags]:
    """A contrast (rows × 1) whose sum in a cluster samples its noise, and the clusters that count.

    It is the cluster's own contrast between its groups. Without `independent` clusters, which have
    no treated rows, the untreated rows of all clusters serve.
    """
    untreated = ~rows.treated
    signs = np.sign(np.bincount(rows.groups, rows.coefficients[:, 0, 0]))[rows.groups]
    contrast = signs * rows.weights / rows.parts.totals(rows.weights)
    donors = ~rows.treated_clusters
    if rows.halves is not None:
        # The mean of a cluster's controls is lost, so two halves of them are compared. Failing
        # that, the treated clusters' own contrasts serve, although they include unequal effects.
        within = _between_halves(rows, rows.halves)
        donors = np.bincount(rows.by_cluster.position, within != 0) > 0
        if np.count_nonzero(donors) > 1:
            return within[:, None], donors
        return contrast[:, None], rows.treated_clusters
    if not independent:
        contrast = contrast * untreated
        donors = np.bincount(rows.by_cluster.position, contrast != 0) > 0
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


def skewness_of(values: Floats) -> Floats:
    """Of each column, about zero."""
    squares = values * values
    return ratio(
        np.einsum("jm,jm->m", squares, values) / len(values),
        (squares.sum(axis=0) / len(values)) ** 1.5,
    )


def _by_past(rows: Rows, variances: Floats, donors: Flags, sums: Floats) -> Floats:
    """(past / its typical value)^κ, with κ the posterior mean on the donors (equation 11)."""
    past: Floats = np.empty(len(variances))
    past[rows.by_cluster.position] = rows.past
    past = ratio(past, variances)
    known = ~np.isnan(past) & (variances > 0)
    if not (past[known & donors] > 0).any() or not sums.any():
        return np.ones(len(past))
    logs = np.log(past / past[known & donors].mean() + _QUIETEST_PAST)
    logs = np.where(known, logs - logs[known & donors].mean(), 0.0)
    some = slice(None, None, 1 + len(sums) // _MOST_CLUSTERS_FOR_POWER)
    squares = sums[some] ** 2 / variances[donors][some, None]
    squares = ratio(squares, squares.sum(axis=0)).sum(axis=1)
    return np.exp(power_of_past(logs[donors][some], squares) * logs)


def power_of_past(logs: Floats, squares: Floats) -> float:
    """The posterior mean of κ in [0, 1], if `squares` are in proportion to exp(κ logs)."""
    scales = np.exp(-_POWER_GRID[:, None] * logs) @ squares
    misfit = len(squares) * np.log(scales + 1e-300) + _POWER_GRID * logs.sum()
    mass = np.exp((misfit.min() - misfit) / 2)
    return float(mass @ _POWER_GRID / mass.sum())
