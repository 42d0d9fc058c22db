"""A cell built by hand, of three signed comparisons and two questions, against dense algebra."""

import literal
import numpy as np
import pytest

from didbayes import GP
from didbayes.cells.block import Block, Comparison, Group, Role
from didbayes.estimators.bayes.estimator import BayesEstimator
from didbayes.estimators.bayes.robust import RobustInference
from didbayes.estimators.shared.options import BayesOptions

SIGNS = [1.0, 1.0, -1.0]


def group(number, size):
    rng = np.random.default_rng(number)
    x = rng.standard_normal((size, 2)) + 0.2 * number
    # The comparisons share clusters, as the same states do in two periods.
    clusters = np.arange(size) % 12 + 12 * (number == 0)
    return Group(
        units=1000 * number + np.arange(size),
        outcomes=(number * np.sin(x[:, 0]) + x[:, 1] + rng.standard_normal(size))[:, None],
        covariates=x,
        points=1000 * number + np.arange(size),
        weights=rng.uniform(0.5, 2, size),
        questions=np.column_stack([np.ones(size), x[:, 1] > 0]),
        clusters=clusters,
        scores=1 / (1 + np.exp(-0.5 * x[:, 0])),
        folds=clusters % 2,
    )


TARGET, GROUPS = group(0, 70), [group(1, 60), group(2, 80), group(3, 50)]


@pytest.fixture(scope="module")
def estimates():
    gp = GP(lengthscales=literal.LENGTHSCALES, signal_sd=literal.NU, noise_sd=literal.SIGMA)
    options = BayesOptions(
        method="dr", inference="robust", propensity="given", pilot="gp", folds="given",
        trim=None, draws=100, seed=0, family="gaussian", gp=gp,
    )  # fmt: skip
    comparisons = [Comparison(Role(str(k), SIGNS[k]), GROUPS[k]) for k in range(3)]
    block = Block(cells=np.array([0]), target=TARGET, comparisons=comparisons)
    estimator = BayesEstimator(options, RobustInference(100, 0), literal.LENGTHSCALES)
    return estimator.fit_cohort([block]).blocks[0].estimates


def dense(own, question):
    """The comparison's weights, its residuals with each cluster left out, and its variance."""

    def stacked(name):
        return np.concatenate([getattr(own, name), getattr(TARGET, name)])

    treated = np.arange(len(own) + len(TARGET)) >= len(own)
    pair = literal.Pair(stacked("covariates"), treated, stacked("weights"), stacked("clusters"))
    weights, _ = pair.cross_fitted(
        stacked("scores"),
        stacked("folds"),
        stacked("questions")[:, question],
        adjusted=question == 0,
    )
    y, asked = stacked("outcomes")[:, 0], stacked("questions")[:, question]
    variance = pair.comparison_variance(y, weights, 0.0, asked)
    return weights[~treated], pair.held_out_residuals(y), variance


@pytest.mark.parametrize("question", [0, 1])
def test_the_estimate_and_each_clusters_influence(estimates, question):
    expected = np.average(
        TARGET.outcomes[:, 0], weights=TARGET.weights * TARGET.questions[:, question]
    )
    influence, variances = np.zeros(12), []
    for sign, own in zip(SIGNS, GROUPS, strict=True):
        weights, residuals, variance = dense(own, question)
        expected -= sign * weights @ own.outcomes[:, 0]
        shown = np.bincount(own.clusters, weights * residuals)
        influence -= sign * shown * np.sqrt(variance / (shown @ shown))
        variances.append(variance)
    result = estimates[question]
    assert result.values.item() == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(result.normal.values[:, 0], influence, atol=1e-4)
    np.testing.assert_allclose([p.variance[0] for p in result.parts[1:]], variances, rtol=2e-3)
