"""A cell built by hand, of three signed comparisons, against dense algebra."""

import literal
import numpy as np
import pytest

from didbayes import GP
from didbayes.cells.block import Block, Group, Role, SignedGroup
from didbayes.estimators.bayes.cluster_noise import noise_components
from didbayes.estimators.bayes.estimator import BayesEstimator
from didbayes.estimators.bayes.robust import RobustInference
from didbayes.estimators.shared.options import BayesOptions
from didbayes.variance.components import fit_components

SIGNS = [1.0, 1.0, -1.0]


def group(number, size):
    rng = np.random.default_rng(number)
    x = rng.standard_normal((size, 2)) + 0.2 * number
    # The comparisons share clusters, as the same states do in two periods.
    clusters = np.arange(size) % 12 + 12 * (number == 0)
    noise = rng.standard_normal(size) + np.cos(clusters) + np.sin(number * clusters) / 2
    return Group(
        units=1000 * number + np.arange(size),
        outcomes=(number * np.sin(x[:, 0]) + x[:, 1] + noise)[:, None],
        covariates=x,
        points=1000 * number + np.arange(size),
        weights=rng.uniform(0.5, 2, size),
        estimands=np.ones((size, 1)),
        past=np.full(size, np.nan),
        clusters=clusters,
        scores=1 / (1 + np.exp(-0.5 * x[:, 0])),
        folds=clusters % 2,
    )


TARGET, GROUPS = group(0, 70), [group(1, 60), group(2, 80), group(3, 50)]


def estimates():
    gp = GP(lengthscales=literal.LENGTHSCALES, signal_sd=literal.NU, noise_sd=literal.SIGMA)
    options = BayesOptions(
        method="dr", inference="robust", propensity="given", pilot="gp", folds="given",
        trim=None, draws=100, seed=0, family="gaussian", gp=gp,
    )  # fmt: skip
    comparisons = [SignedGroup(Role(str(k), SIGNS[k]), GROUPS[k]) for k in range(3)]
    block = Block(
        cells=np.array([0]), forecasts=np.array([True]), target=TARGET, comparisons=comparisons
    )
    estimator = BayesEstimator(options, RobustInference(100, 0), literal.LENGTHSCALES)
    return estimator.fit_cohort([block]).blocks[0].estimates


def stacked(name, groups):
    return np.concatenate([getattr(own, name) for own in groups])


def dense(own):
    """The comparison's weights, its residuals, its predictions for the target, its imbalance."""
    names = ("covariates", "weights", "clusters", "scores", "folds", "outcomes")
    x, weights, clusters, scores, folds, y = (stacked(name, [own, TARGET]) for name in names)
    treated, y = np.arange(len(y)) >= len(own), y[:, 0]
    (shock,) = noise_components(own.covariates, own.outcomes, own.weights, own.clusters).shocks
    pair = literal.Pair(x, treated, weights, clusters, shock)
    b, pilot = pair.cross_fitted(scores, folds)
    return b[~treated], pair.held_out_residuals(y), (pilot @ y)[treated], pair.imbalance(y, b, 0.0)


def test_the_estimate_and_its_variance():
    groups, (b, residuals, predictions, imbalance) = (
        [*GROUPS, TARGET],
        zip(*map(dense, GROUPS), strict=True),
    )
    weights, clusters, y = (stacked(name, groups) for name in ("weights", "clusters", "outcomes"))
    c = np.concatenate(
        [
            *(-s * own for s, own in zip(SIGNS, b, strict=True)),
            TARGET.weights / TARGET.weights.sum(),
        ]
    )
    gaps = np.concatenate([*residuals, TARGET.outcomes[:, 0] - np.array(SIGNS) @ predictions])
    number = np.repeat(np.arange(4), [len(own) for own in groups])
    centred = gaps - (np.bincount(number, weights * gaps) / np.bincount(number, weights))[number]
    parts, own = 4 * clusters + number, number < 3
    noise = fit_components(centred[own, None], weights[own], [parts[own], clusters[own]])
    covariance = np.diag(noise.of_rows(weights))
    for shock, codes in zip(noise.shocks, (parts, clusters), strict=True):
        covariance += shock * (codes[:, None] == codes)
    variance = literal.variance_rule(c, gaps, weights, clusters, number, covariance, sum(imbalance))
    result = estimates()
    assert result.values.item() == pytest.approx(c @ y[:, 0], abs=1e-6)
    assert sum(part.variance.item() for part in result.parts) == pytest.approx(variance, rel=2e-3)
