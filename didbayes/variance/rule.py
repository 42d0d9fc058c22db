"""From coefficients, residuals, weights and clusters to the terms of an estimate's variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from didbayes.arrays import Flags, Floats, effective_count, ratio
from didbayes.joint.estimates import ByCluster, VariancePart
from didbayes.solvers import covariance_root
from didbayes.variance.rows import Rows
from didbayes.variance.working import WorkingModel

# Beside the clusters' own estimate of their variance, the model's is worth this many.
_MODEL_DOF = 2.0
# Among more clusters than this, most of a cohort's variance is their own, and is not borrowed.
_MOST_BORROWERS = 6


@dataclass(frozen=True, kw_only=True)
class Variance:
    """Loadings on one normal per cluster, with a column for each estimand and outcome.

    Attributes
    ----------
    direct, borrowed
        Two estimates for the treated clusters: theirs, on `direct_dof`, and the working model's.
    inflation
        The factor by which `direct` exceeds the clusters' influence, as a mean's must too.
    borrowers
        The shares of `borrowed` that belong to its few largest clusters, which other cohorts may
        have too: by (cluster,) for its shock, and by (cluster, first unit, units) for the rest.
    controls
        The other clusters' part, with the imbalance, on `controls_dof`.
    remainder
        The same where they have no residuals to carry it, on normals of its own.
    floored
        Whether the treated may err together, so that `direct` can only raise `borrowed`.
    """

    direct: ByCluster
    direct_dof: Floats
    inflation: Floats
    borrowed: ByCluster
    borrowers: dict[tuple[int, ...], float]
    controls: ByCluster
    controls_dof: Floats
    remainder: ByCluster
    model_dof: float
    model_worth: Floats
    skewness: Floats
    floored: bool = False

    @cached_property
    def direct_squares(self) -> Floats:
        return self.direct.squares()

    @cached_property
    def borrowed_squares(self) -> Floats:
        return self.borrowed.squares()

    def direct_share(self, noisier: Floats | float = 1.0) -> Floats:
        """The weight of `direct`, if `borrowed` is to be `noisier` times more (equation 12).

        A one-sided tail of skewness γ shows once in about γ² clusters. Treated clusters that have
        missed it have both too low a mean and too low a variance, so there the model counts more.
        """
        would_raise = self.direct_squares < noisier * self.borrowed_squares
        worth = self.model_worth * (1 + would_raise * self.skewness**2 / _MODEL_DOF)
        return self.direct_dof / (self.direct_dof + worth) * ~(would_raise & self.floored)

    def times(self, factors: Floats) -> "Variance":
        """That of the estimates times these factors."""
        terms = ("direct", "borrowed", "controls", "remainder")
        return replace(self, **{name: getattr(self, name).times(factors) for name in terms})

    def parts(self) -> list[VariancePart]:
        """The treated clusters' and the others'."""
        share = self.direct_share()
        treated = share * self.direct_squares + (1 - share) * self.borrowed_squares
        inverse_dof = ratio(share**2, self.direct_dof) + (1 - share) ** 2 / self.model_dof
        return [
            VariancePart(treated, 1 / inverse_dof),
            VariancePart(self.controls.squares() + self.remainder.squares(), self.controls_dof),
        ]


def estimate_variance(rows: Rows, model: WorkingModel, imbalance: Floats) -> Variance:
    """The rule of method.md, equations 8 to 12. `imbalance` is estimands × outcomes."""
    coefficients = rows.coefficients.mean(axis=2)
    outcomes = rows.residuals.shape[1]
    influence = rows.influence(rows.coefficients)
    treated = rows.treated_clusters
    variances = model.covariance.variances(rows, coefficients)
    expected = variances - model.covariance.hidden(rows, coefficients)

    def direct_estimate(clusters: Flags) -> tuple[ByCluster, Floats, Floats]:
        """Their influence times a stretch for what fitting hides, its dof, and the stretch."""
        visible = ratio(expected[clusters].sum(axis=0), variances[clusters].sum(axis=0))
        visible = np.where(visible > 1e-7, visible, 0.0)
        dof = effective_count(variances[clusters]) * np.minimum(visible, 1.0)
        stretch, dof = np.repeat([np.sqrt(ratio(1.0, visible)), dof], outcomes, axis=1)
        return influence.subset(clusters).times(stretch), dof, stretch

    direct, direct_dof, inflation = direct_estimate(treated)
    controls, controls_dof, _ = direct_estimate(~treated)
    # The controls have their own estimate wherever they have any: under heavy weights the model's
    # would be too low.
    modelled = np.outer(variances[~treated].sum(axis=0), model.scale.squares()).ravel()
    variance = np.where(controls_dof > 0, controls.squares(), modelled)
    # Comparisons that share clusters can each take off more than is left of their sum.
    variance = np.maximum(variance + imbalance.ravel(), variance / 2)
    controls, left = controls.rescaled(variance)
    remainder = ByCluster(direct.clusters[:0], direct.values[:0])
    if left.any():
        clusters, pattern = modelled_loadings(rows, model, coefficients)
        remainder = ByCluster(clusters, pattern + ~pattern.any(axis=0)).rescaled(left)[0]
    in_treated = coefficients * treated[rows.by_cluster.position, None]
    # If every cluster has treated rows, the model serves only an estimate from a single cluster.
    trusted = model.independent | ((direct_dof < 1) & (rows.halves is not None))
    return Variance(
        direct=direct,
        direct_dof=direct_dof,
        inflation=inflation,
        borrowed=modelled_loadings(rows, model, in_treated),
        borrowers=_largest_borrowers(rows, model, in_treated, variances.sum(axis=1) * treated),
        controls=controls,
        controls_dof=np.where(controls_dof > 0, np.maximum(controls_dof, 1.0), model.dof),
        remainder=remainder,
        model_dof=model.dof,
        model_worth=np.where(trusted, min(_MODEL_DOF, model.dof), 1e-6),
        skewness=np.tile(model.skewness, coefficients.shape[1]),
    )


def _largest_borrowers(
    rows: Rows, model: WorkingModel, coefficients: Floats, variances: Floats
) -> dict[tuple[int, ...], float]:
    """`variances` are the clusters' own, summed over the estimands."""
    covariance = model.covariance
    shares = ratio(variances, variances.sum())
    borrowers: dict[tuple[int, ...], float] = {}
    for place in np.flatnonzero(shares * _MOST_BORROWERS > 1 - 1e-9):
        members = rows.by_cluster.position == place
        shock = covariance.cluster_shock * np.sum(coefficients[members].sum(axis=0) ** 2)
        common = min(covariance.by_past[place] * shock / variances[place], 1.0)
        cluster = int(rows.by_cluster.distinct[place])
        units = rows.units[members & rows.treated]
        borrowers[cluster,] = shares[place] * common
        borrowers[cluster, int(units.min()), len(units)] = shares[place] * (1 - common)
    return borrowers


def modelled_loadings(rows: Rows, model: WorkingModel, coefficients: Floats) -> ByCluster:
    """Across estimands they have the working covariance, and across outcomes the residuals'."""
    root = covariance_root(model.covariance.between_estimands(rows, coefficients))
    clusters, scale = model.scale
    return ByCluster(
        (len(root) * clusters[:, None] + np.arange(len(root))).ravel(),
        np.einsum("kl,jm->jklm", root, scale).reshape(len(root) * len(scale), -1),
    )
