"""Terms of a draw that both kinds of Bayesian inference use."""

from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.estimators.bayes.cross_fit import Counterfactual
from didbayes.estimators.bayes.small_sample import NoiseLaw, top_up
from didbayes.estimators.shared.freedom import freedom_of
from didbayes.joint.estimates import ByCluster, Ratio, VariancePart, by_cluster


def bootstrap_mean(effects: Floats, shares: Floats, clusters: Ints) -> Ratio:
    """The target's unit effects, resampled by cluster among those that have a share."""
    effects, clusters, shares = effects[shares > 0], clusters[shares > 0], shares[shares > 0]
    effects = effects - effects[0]  # So that equal effects centre to exactly zero.
    centred = shares[:, None] * (effects - np.average(effects, axis=0, weights=shares))
    distinct, sums = by_cluster(clusters, np.column_stack([shares, centred]))
    return Ratio(distinct, sums[:, 0] / shares.sum(), sums[:, 1:])


def control_influence(fit: Counterfactual, weights: Floats) -> ByCluster:
    """uⱼ = sign × Σ bᵢrᵢ over each of the comparison's clusters."""
    return by_cluster(fit.pair.clusters[fit.pair.controls], fit.sign * weights * fit.residuals)


def along(influence: ByCluster, variance: Floats) -> tuple[ByCluster, Floats]:
    """A normal of this variance, correlated across cells as the controls' residuals are.

    Where they are all zero, the variance is returned for an independent normal.
    """
    norm = influence.squares()
    loadings = influence.values * np.sqrt(ratio(variance, norm))
    return ByCluster(influence.clusters, loadings), np.where(norm > 0, 0.0, variance)


class TargetNoise(NamedTuple):
    """The top-up's loadings on the first comparison, the bootstrap's stretch κ, and their sum."""

    borrowed: ByCluster
    stretch: Floats
    part: VariancePart


def target_noise(fit: Counterfactual, question: int, ratios: list[Ratio]) -> TargetNoise:
    pair = fit.pair
    law, sizes, mean_residuals = _noise_law(fit)
    mass = (pair.weights * pair.questions[:, question])[pair.target]
    target_sizes = by_cluster(pair.clusters[pair.target][mass > 0], mass[mass > 0]).values
    loadings, stretch = top_up(law, target_sizes, sizes, mean_residuals.values)
    borrowed = ByCluster(mean_residuals.clusters, loadings)
    bootstrapped = sum((r.totals**2).sum(axis=0) / (1 + r.mass @ r.mass) for r in ratios)
    variance = stretch**2 * bootstrapped + borrowed.squares()
    share = ratio(borrowed.squares(), variance)
    own = freedom_of(target_sizes[:, None] ** 2 * law.variances(target_sizes))
    freedom = 1 / ((1 - share) ** 2 / own + share**2 / max(len(sizes) - 1, 1))
    return TargetNoise(borrowed, stretch, VariancePart(variance, freedom))


def comparison_part(fit: Counterfactual, weights: Floats, variance: Floats) -> VariancePart:
    law, sizes, _ = _noise_law(fit)
    leverage = by_cluster(fit.pair.clusters[fit.pair.controls], np.abs(weights)).values
    return VariancePart(variance, freedom_of(leverage**2 * law.variances(sizes)))


def _noise_law(fit: Counterfactual) -> tuple[NoiseLaw, Floats, ByCluster]:
    clusters, weights = fit.pair.clusters[fit.pair.controls], fit.pair.weights[fit.pair.controls]
    distinct, sums = by_cluster(clusters, weights[:, None] * fit.residuals)
    sizes = by_cluster(clusters, weights).values
    mean_residuals = sums / sizes[:, None]
    return NoiseLaw.fit(mean_residuals, sizes), sizes, ByCluster(distinct, mean_residuals)
