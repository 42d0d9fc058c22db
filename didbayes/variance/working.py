"""The working model of the noise: what fitting hides, and what few clusters can borrow."""

from dataclasses import dataclass, replace

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.variance.components import fit_components
from didbayes.variance.rows import Rows

_POWER_GRID = np.linspace(0, 1, 11)
# A past without any variation does not make a cluster noiseless.
_QUIETEST_PAST = 0.01
_MOST_CLUSTERS_FOR_POWER = 2_000


@dataclass(frozen=True)
class WorkingCovariance:
    """Up to scale, the covariance of the rows' noise (method.md, equation 9).

    A row has variance `own`. It shares `group_shock` with its group's rows in its cluster, and
    `cluster_shock` with the whole cluster. `by_past` multiplies all three, for each cluster.
    """

    own: Floats
    group_shock: float
    cluster_shock: float
    by_past: Floats

    def between_questions(self, rows: Rows, coefficients: Floats) -> Floats:
        """The covariance of the sums Σ cᵢ noiseᵢ over all the rows."""
        return coefficients.T @ self._times(rows, coefficients)

    def variances(self, rows: Rows, coefficients: Floats) -> Floats:
        """Clusters × questions: the variance vⱼ of that sum within each cluster."""
        return rows.by_cluster.sum(coefficients * self._times(rows, coefficients))

    def hidden(self, rows: Rows, coefficients: Floats) -> Floats:
        """How much less the variance is with residuals in the place of noise (equation 10).

        A cluster's sum loses a'β, where β is the noise in the groups' fits and a its coefficients
        on them. So the difference is 2 a' Cov(β, its sum) - a' Var(β) a.
        """
        parts, smoother, size = rows.parts, rows.smoother, rows.smoother.shape[1]
        weighted = smoother * self.own[:, None]
        of_fit = np.zeros((len(rows.group_slices) * size,) * 2)
        if self.cluster_shock:
            totals = rows.side_by_side(parts.sum(smoother))
            of_fit += self.cluster_shock * totals.T @ (self.by_past[:, None] * totals)
        if self.group_shock:
            weighted += self.group_shock * parts.totals(smoother)
        weighted *= self._by_past_of(rows)
        for group, own in enumerate(rows.group_slices):
            block = slice(group * size, (group + 1) * size)
            of_fit[block, block] += smoother[own].T @ weighted[own]
        with_noise = self._times(rows, coefficients)
        hidden = np.empty((len(self.by_past), coefficients.shape[1]))
        for question in range(coefficients.shape[1]):
            on_fit = rows.side_by_side(parts.sum(coefficients[:, question, None] * rows.basis))
            with_fit = rows.side_by_side(parts.sum(with_noise[:, question, None] * smoother))
            hidden[:, question] = np.einsum("jl,jl->j", on_fit, 2 * with_fit - on_fit @ of_fit)
        return hidden

    def _by_past_of(self, rows: Rows) -> Floats:
        return self.by_past.take(rows.by_cluster.position)[:, None]

    def _times(self, rows: Rows, coefficients: Floats) -> Floats:
        """The covariance of each row's noise with the sums Σ cᵢ noiseᵢ."""
        product = self.own[:, None] * coefficients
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

    @classmethod
    def fit(cls, rows: Rows, forecasts: Flags) -> "WorkingModel":
        """`forecasts` marks the outcomes that lie after the past, and so can show its worth."""
        untreated, parts = ~rows.treated, rows.parts
        nesting = [parts.position[untreated], rows.clusters[untreated]]
        components = fit_components(rows.residuals[untreated], rows.weights[untreated], nesting)
        group_shock, cluster_shock = components.shocks
        if not cluster_shock:  # With one group to a cluster, its shock is the cluster's.
            group_shock, cluster_shock = 0.0, group_shock
        own, ones = components.of_rows(rows.weights), np.ones(len(rows.treated_clusters))
        covariance = WorkingCovariance(own, group_shock, cluster_shock, ones)

        # Each cluster's own contrast between its groups is a sample of one cluster's noise.
        signs = np.sign(np.bincount(rows.groups, rows.coefficients[:, 0, 0]))[rows.groups]
        contrast = (signs * rows.weights / parts.totals(rows.weights))[:, None]
        variances, lenders = covariance.variances(rows, contrast)[:, 0], ~rows.treated_clusters
        independent = bool(np.count_nonzero(lenders) > 1)
        if not independent:
            contrast = contrast * untreated[:, None]
            variances = covariance.variances(rows, contrast)[:, 0]
            lenders = variances > 0
        sums = rows.influence(contrast[:, None]).subset(lenders)
        later = sums.values[:, forecasts] if forecasts.any() else sums.values
        by_past = _by_past(rows, variances, lenders, later)
        covariance, variances = replace(covariance, by_past=by_past), variances * by_past
        expected = 1 - covariance.hidden(rows, contrast)[lenders, 0] / variances[lenders]
        scale = sums.times(np.sqrt(ratio(1.0, expected.sum() * variances[lenders]))[:, None])
        # One outlier makes any sample look skewed, even where the tails are symmetric.
        ordinary = scale.values.copy()
        ordinary[np.abs(ordinary).argmax(axis=0), np.arange(ordinary.shape[1])] = 0.0
        dof = max(len(ordinary) - 1.0, 1.0)
        return cls(covariance, scale, dof, independent, skewness_of(ordinary))


def skewness_of(values: Floats) -> Floats:
    """Of each column, about zero."""
    squares = values * values
    return ratio(
        np.einsum("jm,jm->m", squares, values) / len(values),
        (squares.sum(axis=0) / len(values)) ** 1.5,
    )


def _by_past(rows: Rows, variances: Floats, lenders: Flags, sums: Floats) -> Floats:
    """(past / its typical value)^κ, with κ the posterior mean on the lenders (equation 11)."""
    past: Floats = np.empty(len(variances))
    past[rows.by_cluster.position] = rows.past
    past = ratio(past, variances)
    known = ~np.isnan(past) & (variances > 0)
    if not (past[known & lenders] > 0).any() or not sums.any():
        return np.ones(len(past))
    logs = np.log(past / past[known & lenders].mean() + _QUIETEST_PAST)
    logs = np.where(known, logs - logs[known & lenders].mean(), 0.0)
    some = slice(None, None, 1 + len(sums) // _MOST_CLUSTERS_FOR_POWER)
    squares = sums[some] ** 2 / variances[lenders][some, None]
    squares = ratio(squares, squares.sum(axis=0)).sum(axis=1)
    return np.exp(power_of_past(logs[lenders][some], squares) * logs)


def power_of_past(logs: Floats, squares: Floats) -> float:
    """The posterior mean of κ in [0, 1], if `squares` are in proportion to exp(κ logs)."""
    scales = np.exp(-_POWER_GRID[:, None] * logs) @ squares
    misfit = len(squares) * np.log(scales + 1e-300) + _POWER_GRID * logs.sum()
    mass = np.exp((misfit.min() - misfit) / 2)
    return float(mass @ _POWER_GRID / mass.sum())
