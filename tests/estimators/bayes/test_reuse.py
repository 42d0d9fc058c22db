"""Work that is done once for many cells gives what each cell would get on its own."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design, quietly

from didbayes import GP, simulate
from didbayes.estimators.bayes import estimator, odds, robust
from didbayes.gp.regression import GaussianRegression

TRIPLE = simulate.triple_differences(1200, periods=6, cohorts=range(3, 7))


def calls_of(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def assert_alike(fit, other, tolerance):
    pd.testing.assert_frame_equal(fit.draws, other.draws, atol=tolerance, rtol=0)
    pd.testing.assert_frame_equal(fit.balance(), other.balance(), atol=tolerance, rtol=0)
    pd.testing.assert_frame_equal(fit.diagnostics, other.diagnostics, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "x1"}, {"inference": "model", "folds": 1}, {"gp": GP(pooling="cell")}],
    ids=["default", "by", "model", "unpooled"],
)
def test_a_control_cohort_is_fitted_once_for_each_treated_one(monkeypatch, options):
    options = {"control_group": "not_yet_treated", "gp": GP(solver="exact"), "draws": 100} | options
    monkeypatch.setattr("didbayes.estimators.bayes.imbalance._NEGLIGIBLE", 0.0)
    calls = calls_of(monkeypatch, estimator, "make_weighting")
    together = quietly(fit_design, TRIPLE, **options)
    # Each cohort has its own ineligible, and both kinds in the never treated and each later cohort.
    assert len(calls) == sum(1 + 2 * (1 + later) for later in range(4))
    monkeypatch.setattr("didbayes.estimators.bayes.comparisons.BLOCK_VALUES", 0)
    assert_alike(together, quietly(fit_design, TRIPLE, **options), 1e-5)


def test_a_surveys_base_period_is_fitted_once(monkeypatch):
    data = simulate.cross_sections(1500, periods=6, cohorts=[4], states=12)
    calls = calls_of(monkeypatch, GaussianRegression, "__init__")
    reused = quietly(fit_design, data, draws=100)
    assert len(calls) == 5 + 2  # The controls of each other wave, and both arms at the base.
    monkeypatch.setattr("didbayes.gp.space._CACHED_ENTRIES", -1)
    assert_alike(reused, quietly(fit_design, data, draws=100), 1e-10)


def test_runs_of_points_give_what_scattered_ones_do(monkeypatch):
    data, options = simulate.staggered(3000), {"gp": GP(solver="low_rank"), "draws": 100}
    in_runs = fit_design(data, **options)
    assert set(in_runs.diagnostics["n_treated"]).isdisjoint(np.arange(200))
    monkeypatch.setattr("didbayes.gp.features._LONG_RUN", 10**9)
    assert_alike(in_runs, fit_design(data, **options), 1e-7)


def without_covariates(data, **columns):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    call = {"formula": "y ~ 1", "columns": data.attrs["columns"] | {"weights": "w"} | columns}
    data = data.assign(w=weights, constant=1.0)
    data.attrs = call
    return data


LATER = {"control_group": "not_yet_treated"}
MEANS = {
    "panel": without_covariates(simulate.staggered(90), **LATER),
    "clusters": without_covariates(
        simulate.staggered(300, periods=9, cohorts=range(4, 9), clusters=30), **LATER
    ),
    "survey": without_covariates(
        simulate.cross_sections(1500, periods=6, cohorts=[3, 5], states=12)
    ),
    "triple": without_covariates(TRIPLE, **LATER),
}


def assert_same_fit(fit, other):
    pd.testing.assert_frame_equal(fit.draws, other.draws, atol=1e-7, rtol=0)
    pd.testing.assert_frame_equal(fit.diagnostics, other.diagnostics, atol=1e-7, rtol=1e-5)
    assert fit.warnings == other.warnings


@pytest.mark.parametrize("design", MEANS)
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ constant"])
def test_a_weighted_mean_is_what_the_process_gives_without_inputs(monkeypatch, design, formula):
    data = MEANS[design].copy()
    data.attrs = data.attrs | {"formula": formula}
    calls = calls_of(monkeypatch, GaussianRegression, "__init__")
    means = fit_design(data, draws=100)
    assert not calls
    monkeypatch.setattr(estimator.BayesEstimator, "_level_is_a_mean", False)
    assert_same_fit(means, fit_design(data, draws=100))
    assert calls


@pytest.mark.parametrize("design", MEANS)
def test_blocks_have_the_same_variances_together_as_alone(monkeypatch, design):
    calls = calls_of(monkeypatch, robust, "estimate_variances")
    together = fit_design(MEANS[design], draws=100)
    stacks = len(calls)
    monkeypatch.setattr(estimator, "SMALL_VALUES", 0)
    monkeypatch.setattr("didbayes.variance.runs._SHORT", 0)
    assert_same_fit(together, fit_design(MEANS[design], draws=100))
    assert len(calls) - stacks > stacks


def test_a_logit_that_starts_on_some_rows_ends_at_the_same_scores(monkeypatch):
    data = simulate.smooth(3000)
    cold = fit_design(data, draws=100)
    calls = calls_of(monkeypatch, odds, "newton")
    monkeypatch.setattr(odds, "_ROWS_FOR_START", 200)
    assert_alike(cold, fit_design(data, draws=100), 1e-7)
    assert len(calls) == 2 + 2
