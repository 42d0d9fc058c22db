"""From coefficients, residuals, weights and clusters to the terms of an estimate's variance."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.joint.estimates import ByCluster
from didbayes.solvers import covariance_root
from didbayes.variance.rows import Rows
from didbayes.variance.totals import MODEL_DOF, Totals
from didbayes.variance.working import WorkingCovariance, WorkingModel

# Among more clusters than this, most of a cohort's variance is their own, and is not borrowed.
_MOST_BORROWERS = 6


class Variance(NamedTuple):
    """Loadings on one normal per cluster, with a column for each estimand and outcome.

    Attributes
    ----------
    direct, borrowed, controls
        Their squares add up to the `totals` of the same names, the last with `remainder`.
    remainder
        What is left of the controls' total where they have no residuals to carry it, on normals of
        its own.
    inflation
        The factor by which `direct` exceeds the clusters' influence, as a mean's must too.
    borrowers
        The shares of `borrowed` that belong to its few largest clusters, which other cohorts may
        have too: by (cluster,) for its shock, and by (cluster, first unit, units) for the rest.
    """

    direct: ByCluster
    borrowed: ByCluster
    controls: ByCluster
    remainder: ByCluster
    inflation: Floats
    borrowers: dict[tuple[int, ...], float]
    totals: Totals

    def times(self, factors: Floats) -> "Variance":
        """That of the estimates times these factors."""
        terms = ("direct", "borrowed", "controls", "remainder", "totals")
        return self._replace(**{name: getattr(self, name).times(factors) for name in terms})


def estimate_variances(rows: Rows, models: list[WorkingModel], imbalance: Floats) -> list[Variance]:
    """The rule of method.md, equations 8 to 12, for each block.

    `imbalance` is blocks × estimands × outcomes.
    """
    covariance = models[0].covariance
    blocks = rows.cluster_blocks
    coefficients = np.einsum("ikm->ik", rows.coefficients) / rows.coefficients.shape[2]
    estimands, outcomes = imbalance.shape[1:]
    influence = rows.influence(rows.coefficients)
    treated = rows.treated_clusters
    variances = covariance.variances(rows, coefficients)
    expected = variances - covariance.hidden(rows, coefficients)

    def direct_estimate(clusters: Flags) -> tuple[Floats, Floats, Floats]:
        """The modelled variance of their sum, a stretch for what fitting hides, and their dof."""
        masked = variances * clusters[:, None]
        total = blocks.sum(masked)
        visible = ratio(blocks.sum(expected * clusters[:, None]), total)
        visible = np.where(visible > 1e-7, visible, 0.0)
        dof = ratio(total**2, blocks.sum(masked**2)) * np.minimum(visible, 1.0)
        stretch, dof = np.repeat([np.sqrt(ratio(1.0, visible)), dof], outcomes, axis=2)
        return total, stretch, dof

    _, inflation, direct_dof = direct_estimate(treated)
    of_controls, stretch, controls_dof = direct_estimate(~treated)
    direct = rows.split(influence, treated, inflation)
    influence[treated] = 0.0
    squares = blocks.dot(influence, influence) * stretch**2
    # The controls have their own estimate wherever they have any: under heavy weights the model's
    # would be too low.
    scales = np.array([model.scale.squares() for model in models])
    modelled = (of_controls[:, :, None] * scales[:, None]).reshape(len(models), -1)
    variance = np.where(controls_dof > 0, squares, modelled)
    # Comparisons that share clusters can each take off more than is left of their sum.
    variance = np.maximum(variance + imbalance.reshape(len(models), -1), variance / 2)
    controls = rows.split(influence, ~treated, stretch * np.sqrt(ratio(variance, squares)))
    no_remainder = ByCluster(np.zeros(0, dtype=int), np.zeros((0, influence.shape[1])))
    remainders = [no_remainder] * len(models)
    if (left := np.where(squares > 0, 0.0, variance)).any():
        for block, (clusters, pattern) in enumerate(modelled_loadings(rows, models, coefficients)):
            if left[block].any():
                pattern = pattern + ~pattern.any(axis=0)
                remainders[block] = ByCluster(clusters, pattern).rescaled(left[block])[0]

    in_treated = coefficients * treated[rows.by_cluster.position, None]
    borrowed = modelled_loadings(rows, models, in_treated)
    borrowers = _largest_borrowers(rows, covariance, in_treated, variances.sum(axis=1) * treated)
    independent, model_dof = np.array([[model.independent, model.dof] for model in models]).T
    model_dof = model_dof[:, None]
    # If every cluster has treated rows, the model serves only an estimate from a single cluster.
    trusted = (independent[:, None] > 0) | ((direct_dof < 1) & (rows.halves is not None))
    worth = np.where(trusted, np.minimum(MODEL_DOF, model_dof), 1e-6)
    totals = Totals(
        direct=np.array([term.squares() for term in direct]),
        borrowed=np.array([term.squares() for term in borrowed]),
        controls=variance,
        direct_dof=direct_dof,
        controls_dof=np.where(controls_dof > 0, np.maximum(controls_dof, 1.0), model_dof),
        model_dof=model_dof.repeat(variance.shape[1], axis=1),
        model_worth=worth,
        skewness=np.tile([model.skewness for model in models], estimands),
        floored=np.zeros(variance.shape, dtype=bool),
    )
    by_block = map(Totals._make, zip(*totals, strict=True))
    return list(
        map(Variance, direct, borrowed, controls, remainders, inflation, borrowers, by_block)
    )


def _largest_borrowers(
    rows: Rows, covariance: WorkingCovariance, coefficients: Floats, variances: Floats
) -> list[dict[tuple[int, ...], float]]:
    """For each block. `variances` are the clusters' own, summed over the estimands."""
    blocks = rows.cluster_blocks
    shares = ratio(variances, blocks.totals(variances))
    places = np.flatnonzero(shares * _MOST_BORROWERS > 1 - 1e-9)
    borrowers: list[dict[tuple[int, ...], float]] = [{} for _ in range(len(blocks))]
    if len(places) == 0:
        return borrowers
    shocks = blocks.spread(covariance.cluster_shock) * (rows.by_cluster.sum(coefficients) ** 2).sum(
        axis=1
    )
    common = np.minimum(ratio(covariance.by_past * shocks, variances), 1.0)
    of_treated = rows.by_cluster.position[rows.treated]
    sizes = np.bincount(of_treated, minlength=len(shares))
    first_units = np.full(len(shares), rows.units.max())
    np.minimum.at(first_units, of_treated, rows.units[rows.treated])
    columns = (rows.cluster_numbers, first_units, sizes, shares * common, shares * (1 - common))
    for block, cluster, first, size, of_shock, of_rest in zip(
        (blocks.starts.searchsorted(places, "right") - 1).tolist(),
        *(column[places].tolist() for column in columns),
        strict=True,
    ):
        borrowers[block] |= {(cluster,): of_shock, (cluster, first, size): of_rest}
    return borrowers


def modelled_loadings(
    rows: Rows, models: list[WorkingModel], coefficients: Floats
) -> list[ByCluster]:
    """Across estimands they have the working covariance, and across outcomes the residuals'."""
    covariances = models[0].covariance.between_estimands(rows, coefficients)
    size = coefficients.shape[1]
    if size == 1:
        sds = np.sqrt(covariances).ravel()
        return [model.scale.times(sd) for model, sd in zip(models, sds, strict=True)]
    return [
        ByCluster(
            (size * clusters[:, None] + np.arange(size)).ravel(),
            np.einsum("kl,jm->jklm", root, scale).reshape(size * len(scale), -1),
        )
        for (clusters, scale), root in zip(
            (model.scale for model in models), map(covariance_root, covariances), strict=True
        )
    ]
