"""Whole fits against docs/method.md written out in matrices, with weights and clusters."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from scipy import stats
from sklearn.linear_model import LogisticRegression, Ridge

from didbayes import GP, did_bayes
from didbayes.estimators.bayes.cluster_noise import noise_components
from didbayes.variance.components import fit_components

Y, D, X = literal.sample(240)
X = np.column_stack([X[:, 0], np.exp(X[:, 1] / 2)])
TREATED, CLUSTERS = D == 1, np.repeat(np.arange(48), [2, 5, 8] * 16)
CLUSTERS = np.where(TREATED, CLUSTERS // 6 * 6, CLUSTERS)  # Some clusters hold both arms.
Y = Y + 0.7 * np.random.default_rng(2).normal(size=48)[CLUSTERS]
WEIGHTS = np.exp(X[:, 0] / 2) * np.random.default_rng(1).uniform(0.5, 2, len(Y))
WEIGHTS /= WEIGHTS.mean()
FOLDS = CLUSTERS // 6 % 3
DATA = pd.DataFrame({"y": Y, "d": D, "x1": X[:, 0], "x2": X[:, 1], "c": CLUSTERS, "w": WEIGHTS})
CONTROLS = [values[~TREATED] for values in (X, Y[:, None], WEIGHTS, CLUSTERS)]
(SHOCK,) = noise_components(*CONTROLS).shocks
PAIR = literal.Pair(X, TREATED, WEIGHTS, CLUSTERS, SHOCK)


def fit(solver="exact", **options):
    prior = {"signal_sd": literal.NU, "noise_sd": literal.SIGMA, "solver": solver}
    gp = GP(lengthscales=literal.LENGTHSCALES, **prior)
    columns = {"treat": "d", "cluster": "c", "weights": "w"}
    return quietly(did_bayes, "y ~ x1 + x2", DATA, gp=gp, draws=100_000, **columns, **options)


def logit(inputs, weights, ridge):
    """Scores, and Laplace's approximation to the log marginal likelihood."""
    inputs = stats.zscore(inputs) / np.sqrt(ridge)
    model = LogisticRegression(tol=1e-12, max_iter=1000).fit(inputs, D, sample_weight=weights)
    scores, regressors = model.predict_proba(inputs)[:, 1], np.c_[np.ones(len(D)), inputs]
    information = regressors.T * weights * scores * (1 - scores) @ regressors + np.diag([0, 1, 1])
    fitted = weights @ stats.bernoulli.logpmf(D, scores) - (model.coef_**2).sum() / 2
    return scores, fitted - np.linalg.slogdet(information)[1] / 2


def assert_matches(result, weights, pilot, wrong_odds, shift=0.0):
    coefficients = PAIR.shares() - weights
    assert SHOCK > 0.1
    assert result.params.item() == pytest.approx(coefficients @ Y + shift, abs=2e-4)
    gaps = Y - np.where(TREATED, pilot @ Y, PAIR.held_out_smoother() @ Y)
    centred = gaps[~TREATED] - np.average(gaps[~TREATED], weights=WEIGHTS[~TREATED])
    noise = fit_components(centred[:, None], WEIGHTS[~TREATED], [CLUSTERS[~TREATED]])
    covariance = np.diag(noise.of_rows(WEIGHTS)) + noise.shocks[0] * (CLUSTERS[:, None] == CLUSTERS)
    imbalance = PAIR.imbalance(Y, weights, wrong_odds) + shift**2
    variance = literal.variance_rule(
        coefficients, gaps, WEIGHTS, CLUSTERS, D, covariance, imbalance
    )
    law, scale = result._joint, result._joint.scale_root(np.ones((1, 1)))
    assert (scale**2).sum() == pytest.approx(variance, rel=3e-3)
    assert result.bse.item() == pytest.approx(np.sqrt(variance * law.dof / (law.dof - 2)), rel=0.02)
    balance = result.balance()["weighted_control_mean"]
    np.testing.assert_allclose(balance, weights @ X / weights.sum(), atol=1e-3)


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
def test_the_default(solver):
    effective = WEIGHTS * WEIGHTS.sum() / (WEIGHTS @ WEIGHTS)
    normal_scores = stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / len(X))
    arms = pd.DataFrame(stats.zscore(X)).groupby(D)
    within = arms.transform(lambda x: x - np.average(x, weights=WEIGHTS[x.index]))
    between = (within.mul(WEIGHTS, axis=0).groupby([CLUSTERS, D]).sum() ** 2).sum()
    ridge = np.maximum(effective.mean() * between / (WEIGHTS @ within**2), 1).to_numpy()
    (plain, evidence), (rival, against) = (logit(x, effective, ridge) for x in (X, normal_scores))
    wrong = 1 / (1 + np.exp(evidence - against))
    assert 0.1 < wrong < 0.9
    assert_matches(fit(solver), *PAIR.by_cluster((1 - wrong) * plain + wrong * rival), wrong)


def test_outcome_regression():
    weights = PAIR.shares() @ PAIR.smoother(~TREATED, with_shocks=True)
    assert_matches(fit(method="or"), weights, PAIR.smoother(~TREATED), 1.0)


def test_known_scores_are_capped_and_trusted():
    scores = stats.logistic.cdf(X[:, 0])
    scores[np.flatnonzero(~TREATED)[0]] = 0.9999
    assert_matches(fit(propensity=scores), *PAIR.by_cluster(scores), 0.0)


@pytest.mark.parametrize("learner", [False, True])
def test_folds_and_a_learner_as_the_pilot(learner):
    scores, inputs = np.empty(len(Y)), stats.zscore(X)
    for own in (fold == FOLDS for fold in range(3)):
        model = LogisticRegression(tol=1e-12).fit(inputs[~own], D[~own], WEIGHTS[~own])
        scores[own] = model.predict_proba(inputs[own])[:, 1]
    weights, pilot = PAIR.cross_fitted(scores, FOLDS)
    shift, inputs = 0.0, (X - X[~TREATED].mean(axis=0)) / X[~TREATED].std(axis=0)
    for own in (fold == FOLDS for fold in range(3 * learner)):
        train = ~own & ~TREATED
        model = Ridge(30).fit(inputs[train], Y[train], WEIGHTS[train] / WEIGHTS[train].mean())
        shift += PAIR.fold(scores, own)[0] @ (pilot @ Y - model.predict(inputs))
    result = fit(folds=FOLDS, pilot=Ridge(30) if learner else "gp")
    assert_matches(result, weights, pilot, 1.0, shift)
    if learner:
        assert result.diagnostics["pilot_shift"].item() == pytest.approx(shift, abs=1e-4)
        assert abs(shift) > 0.01
