"""inference="model" against a literal transcription of the paper."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from sklearn.linear_model import LogisticRegression

from didbayes import GP, did_bayes

DRAWS = 40_000
Y, D, X = literal.sample()
UNITS = np.arange(len(Y))
CLUSTERS = np.repeat(np.arange(30), [2, 5, 8] * 10)
DATA = pd.DataFrame({"y": Y, "d": D, "x1": X[:, 0], "x2": X[:, 1], "cluster": CLUSTERS})


def logit_scores(train):
    standardised = (X - X.mean(axis=0)) / X.std(axis=0)
    model = LogisticRegression(tol=1e-10).fit(standardised[train], D[train])
    return model.predict_proba(standardised)[:, 1]


def fit(solver="exact", adjustment=1.0, **options):
    prior = {"mean": literal.MU, "signal_sd": literal.NU, "noise_sd": literal.SIGMA}
    gp = GP(lengthscales=literal.LENGTHSCALES, solver=solver, adjustment=adjustment, **prior)
    return quietly(
        did_bayes, "y ~ x1 + x2", DATA, treat="d", inference="model", gp=gp, draws=DRAWS, **options
    )


def assert_same_law(result, expected, clustered):
    """Four Monte Carlo standard errors of the difference, in mean and s.d."""
    ours, sd = result.draws["ATT"], expected.std()
    assert abs(ours.mean() - expected.mean()) < 4 * sd * np.sqrt(2 / DRAWS)
    assert abs(ours.std() - sd) < 4 * sd / np.sqrt(DRAWS)
    if not clustered:  # Unequal clusters move the bootstrap's mean off the mean weights.
        assert abs(result.params["ATT"] - expected.mean()) < 4 * sd / np.sqrt(DRAWS)


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize("clustered", [False, True])
def test_outcome_regression(clustered, solver):
    expected = literal.outcome_regression(
        Y, D, X, CLUSTERS if clustered else UNITS, DRAWS, np.random.default_rng(1)
    )
    assert_same_law(
        fit(solver, method="or", cluster="cluster" if clustered else None), expected, clustered
    )


@pytest.mark.parametrize("solver", ["exact", "low_rank"])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_doubly_robust(count, clustered, solver):
    clusters = CLUSTERS if clustered else UNITS
    folds = clusters // 3 % count
    expected = literal.doubly_robust(
        Y, D, X, clusters, logit_scores, folds, DRAWS, np.random.default_rng(1)
    )
    result = fit(solver, folds=folds if count > 1 else 1, cluster="cluster" if clustered else None)
    assert_same_law(result, expected, clustered)


@pytest.mark.parametrize("adjustment", [0.0, 5.0])
def test_known_scores_and_the_scale_of_the_adjustment(adjustment):
    scores, rng = 1 / (1 + np.exp(-0.9 * X[:, 0])), np.random.default_rng(1)
    expected = literal.doubly_robust(
        Y, D, X, UNITS, lambda _: scores, UNITS % 3, DRAWS, rng, adjustment
    )
    assert_same_law(fit(adjustment=adjustment, folds=UNITS % 3, propensity=scores), expected, False)
