"""The terms of a draw under the two kinds of inference; docs/method.md has the formulas."""

import numpy as np

from didbayes.arrays import Floats, Ints, chunks, ratio
from didbayes.estimators.cross_fit import CrossFit, FoldPosterior, Weighting
from didbayes.estimators.small_sample import NoiseLaw, bootstrap_moments, freedom, top_up
from didbayes.estimators.summary import ByCluster, Freedom, Ratio, Summary, by_cluster
from didbayes.gp.laplace import LaplacePosterior
from didbayes.gp.model import Regression
from didbayes.gp.posterior import GaussianPosterior
from didbayes.panel.block import Block


def robust_summary(
    block: Block,
    weighting: Weighting,
    fit: CrossFit,
    model: Regression,
    residuals: Floats,
) -> Summary:
    """Bootstrap both arms' residuals, and add the process's own uncertainty about its fit."""
    everyone, controls = np.arange(len(block.units)), slice(block.n_control)
    weights = fit.posterior_weights + fit.pilot_weights
    influence = by_cluster(block.clusters[controls], weights * residuals)
    spread = model.posterior(everyone).spread(weighting.shares, block.clusters)
    # Another learner has no weights to trace its error through, so all that it moved counts.
    variance = model.prior_variance(fit.contrast) + spread + fit.pilot_shift**2
    treated = _bootstrap_mean(block, weighting, fit.pilot_mean, everyone)
    borrowed, stretch, degrees = _small_sample(
        block, weights, residuals, [treated], _squares(influence.values) + variance
    )
    treated = treated._replace(totals=stretch * treated.totals)
    normal, own_variance = _along(influence, variance)
    return Summary(
        cells=block.cells,
        estimates=fit.estimates,
        freedom=degrees,
        ratios=[treated],
        # With unequal clusters the bootstrap's mean is not the weighted mean.
        shift=ratio(bootstrap_moments(treated.mass)[0], treated.mass) @ treated.totals,
        resampled=ByCluster(influence.clusters, -influence.values),
        normal=normal,
        cohort_normal=ByCluster(influence.clusters, borrowed),
        own_variance=own_variance,
        widen=True,
    )


def model_summary(
    block: Block, weighting: Weighting, fit: CrossFit, residuals: Floats, draws: int, seed: int
) -> Summary:
    """The paper's posterior: the Bayesian bootstrap of the treated, and the function's own law."""
    variance = np.zeros(len(block.cells))
    deviations = None
    rng = np.random.default_rng([seed, 2])
    for fold in fit.folds:
        shares, clusters = weighting.shares[fold.members], block.clusters[fold.members]
        if isinstance(fold.posterior, GaussianPosterior):
            variance += _function_variance(fold, shares, clusters)
        else:
            drawn = _function_draws(fold, shares, clusters, draws, rng)
            deviations = drawn if deviations is None else deviations + drawn
    ratios = [_bootstrap_mean(block, weighting, fit.posterior_mean, f.members) for f in fit.folds]
    influence = by_cluster(block.clusters[~block.treated], fit.posterior_weights * residuals)
    _, _, degrees = _small_sample(
        block, fit.posterior_weights, residuals, ratios, _squares(influence.values)
    )
    normal, own_variance = _along(influence, variance)
    return Summary(
        cells=block.cells,
        estimates=fit.estimates,
        freedom=degrees,
        ratios=ratios,
        normal=normal,
        own_variance=own_variance,
        deviations=deviations,
    )


def _squares(values: Floats) -> Floats:
    return (values**2).sum(axis=0)


def _bootstrap_mean(block: Block, weighting: Weighting, fitted: Floats, members: Ints) -> Ratio:
    """The members' treated residuals, resampled among themselves."""
    treated = members[block.treated[members]]
    shares, residuals = weighting.shares[treated], block.outcomes[treated] - fitted[treated]
    residuals = residuals - residuals[0]  # So that equal residuals centre to exactly zero.
    centred = shares[:, None] * (residuals - np.average(residuals, axis=0, weights=shares))
    clusters, sums = by_cluster(block.clusters[treated], np.column_stack([shares, centred]))
    return Ratio(clusters, sums[:, 0] / shares.sum(), sums[:, 1:])


def _along(influence: ByCluster, variance: Floats) -> tuple[ByCluster, Floats]:
    """A normal of this variance, correlated across cells as the controls' residuals are."""
    norm = _squares(influence.values)
    loadings = influence.values * np.sqrt(ratio(variance, norm))
    return ByCluster(influence.clusters, loadings), np.where(norm > 0, 0.0, variance)


def _small_sample(
    block: Block, weights: Floats, residuals: Floats, ratios: list[Ratio], control_variance: Floats
) -> tuple[Floats, Floats, Freedom]:
    """The top-up's loadings and stretch, and the degrees of freedom."""
    clusters, unit_weights = block.clusters[~block.treated], block.weights[~block.treated]
    sizes = by_cluster(clusters, unit_weights).values
    mean_residuals = by_cluster(clusters, unit_weights[:, None] * residuals).values / sizes[:, None]
    treated_sizes = by_cluster(block.clusters[block.treated], block.weights[block.treated]).values
    law = NoiseLaw.fit(mean_residuals, sizes)
    borrowed, stretch = top_up(law, treated_sizes, sizes, mean_residuals)
    bootstrapped = [_squares(part.totals) / (1 + part.mass @ part.mass) for part in ratios]
    return (
        borrowed,
        stretch,
        freedom(
            treated_sizes[:, None] ** 2 * law.variances(treated_sizes),
            by_cluster(clusters, np.abs(weights)).values ** 2 * law.variances(sizes),
            stretch**2 * np.sum(bootstrapped, axis=0),
            _squares(borrowed),
            control_variance,
        ),
    )


def _function_variance(fold: FoldPosterior, shares: Floats, clusters: Ints) -> Floats:
    """E (wˢ - g)'V(wˢ - g) over the bootstrap weights wˢ: its value at their mean, plus E δ'Vδ.

    δ's covariance is that of centred independent terms of variance E[wⱼ²]/2, exactly so for equal
    clusters.
    """
    assert isinstance(fold.posterior, GaussianPosterior)
    treated, total = shares > 0, shares.sum()
    distinct, masses = by_cluster(clusters[treated], shares[treated] / total)
    mean, variance = bootstrap_moments(masses)
    position = np.searchsorted(distinct, clusters[treated])
    expected, factors = np.zeros((2, len(shares)))
    expected[treated] = shares[treated] / total * (mean / masses)[position]
    factors[treated] = ((1 + variance / mean**2) / 2)[position]
    at_mean = fold.posterior.variance(fold.functional - shares + total * expected)
    return at_mean + total**2 * fold.posterior.spread(expected, clusters, factors)


def _function_draws(
    fold: FoldPosterior, shares: Floats, clusters: Ints, draws: int, rng: np.random.Generator
) -> Floats:
    """-(wˢ - g)'(mˢ - m̄), for a link under which this is not linear in the process.

    It is uncorrelated with the bootstrap of the residuals, so it takes weights of its own.
    """
    assert isinstance(fold.posterior, LaplacePosterior)
    distinct, position = np.unique(clusters, return_inverse=True)
    deviations = np.empty((draws, 1))
    for part in chunks(draws, 1_000_000 // len(shares)):
        size = part.stop - part.start
        weights = rng.standard_exponential((size, len(distinct)))[:, position] * shares
        weights *= shares.sum() / weights.sum(axis=1, keepdims=True)
        errors = fold.posterior.sample(size, rng) - fold.posterior.mean[:, 0]
        deviations[part, 0] = -((weights - shares + fold.functional) * errors).sum(axis=1)
    return deviations
