"""The working model of the noise: what fitting hides, and what few clusters can borrow."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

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
        own, totals, shared = self._terms(rows, coefficients)
        return coefficients.T @ own + totals.T @ shared

    def variances(self, rows: Rows, coefficients: Floats) -> Floats:
        """Clusters × questions: the variance vⱼ of that sum within each cluster."""
        own, totals, shared = self._terms(rows, coefficients)
        return rows.by_cluster.sum(coefficients * own) + rows.parts_by_cluster.sum(totals * shared)

    def hidden(self, rows: Rows, coefficients: Floats) -> Floats:
        """How much less the variance is with residuals in the place of noise (equation 10).

        A cluster's sum loses a'β, where β is the noise in the groups' fits and a its coefficients
        on them. So the difference is 2 a' Cov(β, its sum) - a' Var(β) a.
        """
        parts, smoother, hidden = rows.parts, rows.smoother, []
        scale = self.by_past[rows.parts_by_cluster.position, None]
        totals = parts.sum(smoother)
        weighted = smoother * self._own(rows)
        by_group = [smoother[own].T @ weighted[own] for own in rows.group_slices]
        between = rows.side_by_side(totals).T @ rows.side_by_side(scale * totals)
        of_fit, size = self.cluster_shock * between, smoother.shape[1]
        for group, own in enumerate(by_group):
            block = (slice(group * size, (group + 1) * size),) * 2
            of_fit[block] += own + self.group_shock * between[block]
        _, _, shared = self._terms(rows, coefficients)
        for column, shocks in zip(coefficients.T[..., None], shared.T[..., None], strict=True):
            on_fit = rows.side_by_side(parts.sum(column * rows.basis))
            with_fit = rows.side_by_side(parts.sum(column * weighted) + shocks * totals)
            hidden.append(np.einsum("jl,jl->j", on_fit, 2 * with_fit - on_fit @ of_fit))
        return np.column_stack(hidden)

    def _own(self, rows: Rows) -> Floats:
        return (self.own * self.by_past[rows.by_cluster.position])[:, None]

    def _terms(self, rows: Rows, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        """A sum's covariance with each row's noise; its parts' totals; that with their shocks."""
        totals, cluster = rows.parts.sum(coefficients), rows.parts_by_cluster.position
        shared = self.cluster_shock * rows.parts_by_cluster.sum(totals)[cluster]
        shared += self.group_shock * totals
        return self._own(rows) * coefficients, totals, self.by_past[cluster, None] * shared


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
        contrast = (signs * rows.weights / parts.sum(rows.weights)[parts.position])[:, None]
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
    return ratio(np.einsum("jm,jm->m", squares, values) / len(values), squares.mean(axis=0) ** 1.5)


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
    log_factors = np.outer(logs, _POWER_GRID)
    misfit = len(squares) * np.log(squares @ np.exp(-log_factors) + 1e-300) + log_factors.sum(0)
    return float(softmax(-misfit / 2) @ _POWER_GRID)
