"""Frames that give a result, with one warning per cause."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, fit_design, quietly
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from didbayes import GP, DidBayesWarning, did_bayes, simulate


def said(result, *phrases):
    """Exactly one warning has all the phrases, and the result is still a number."""
    assert np.isfinite(result.params).all() and np.isfinite(result.bse).all()
    matches = [text for text in result.warnings if all(phrase in text for phrase in phrases)]
    assert len(matches) == 1, result.warnings


def test_a_clean_fit_is_silent(clean):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = simulate.staggered()
        assert did_bayes("y ~ x1 + x2", data, **PANEL).warnings == clean.warnings == ()


def test_warnings_point_at_the_caller_and_nothing_raw_leaks(panel):
    panel["size"] = np.where(panel["unit"] < 2, 0, np.exp(panel["x1"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = did_bayes(
            "y ~ np.log(size)", panel, propensity=LogisticRegression(max_iter=1), **PANEL
        )
    assert [(w.category, w.filename) for w in caught] == [(DidBayesWarning, __file__)] * 2
    said(result, "8 rows (2 units)", "np.log(size)")
    said(result, "scikit-learn", "converge")


def test_missing_and_infinite_outcomes(panel, fit):
    panel.loc[[3, 7], "y"] = [np.nan, np.inf]
    result = fit(panel, quiet=True)
    said(result, "Dropped 2 rows", "'y'")
    said(result, "2 units", "unbalanced")
    np.testing.assert_array_equal(result.params, fit(panel.drop([3, 7]), quiet=True).params)


@pytest.mark.parametrize("column", ["unit", "time", "state", "w", "region", "cohort"])
def test_missing_values_elsewhere_and_the_account(panel, fit, column):
    result = fit(panel.assign(**{column: panel[column].mask(panel["unit"] == 9)}), quiet=True)
    said(result, "Dropped 4 rows", "missing")
    assert result.nobs == 119
    sample = result.sample
    assert list(sample["rows"]) == [480, 4, 476]
    assert sample["units"].iloc[0] == sample["units"].iloc[1:].sum()
    assert "Rows dropped:  4" in str(result.summary())


def test_a_missing_value_does_not_pass_through_a_comparison(panel, fit):
    result = fit(
        panel.assign(x2=panel["x2"].mask(panel["unit"] == 0)),
        "y ~ scale(x2) + I(x2 > 0)",
        quiet=True,
    )
    assert result.nobs == 119


def test_covariates_are_needed_in_base_periods_only(panel, fit, clean):
    result = fit(panel.assign(x1=panel["x1"].where(panel["time"].isin([2002, 2003]))))
    np.testing.assert_allclose(result.params, clean.params)


def test_zero_weights(panel, fit):
    said(
        fit(panel.assign(w=panel["w"].mask(panel["unit"] < 3, 0)), quiet=True),
        "3 units",
        "zero weight",
    )


def test_gap_years_and_period_codes(panel, fit):
    said(fit(panel[panel["time"] != 2002], quiet=True), "gap", "2001 and 2003")
    codes = {0: 0, 2001: 201003, 2002: 201004, 2003: 201317, 2004: 201318}
    said(
        fit(
            panel.assign(time=panel["time"].map(codes), cohort=panel["cohort"].map(codes)),
            quiet=True,
        ),
        "look like codes",
    )


def test_a_cohort_missing_from_a_period(panel, fit):
    result = fit(panel[(panel["cohort"] != 2003) | (panel["time"] != 2004)], quiet=True)
    said(result, "Skipped 1 of 6 cells", "ATT(2003, 2004): no treated units")
    assert result.diagnostics.loc["ATT(2003, 2004)", "skipped"] == "no treated units"
    assert "ATT(2003, 2004)" not in result.params
    assert "leave out 1 skipped cell" in str(result.aggregate("simple").summary())


def test_units_that_enter_already_treated(panel, fit):
    late = panel["unit"].isin(panel.loc[panel["cohort"] == 2003, "unit"].unique()[:2])
    for columns in ({}, {"cohort": None, "treat": "status"}):
        result = fit(panel[~late | (panel["time"] == 2004)], quiet=True, **columns)
        said(result, "2 units", "enter already treated")
        np.testing.assert_array_equal(result.params, fit(panel[~late]).params)


def test_a_covariate_that_is_constant_in_some_cells(panel, fit):
    panel["x2"] = panel["x2"].where(panel["time"] != 2002, 1.0)
    result = fit(panel, quiet=True)
    said(result, "Constant in up to 3 cells", "x2")
    assert result.diagnostics["lengthscale[x2]"].isna().sum() == 3


@pytest.mark.parametrize("level", ["a_first", "z_last"])
def test_a_level_that_the_controls_lack(panel, fit, level):
    panel.loc[(panel["treat"] == 1) & (panel["unit"] < 30), "region"] = level
    said(fit(panel, quiet=True), "no controls like them", level)


def test_separation_and_a_range_that_the_controls_lack(panel, fit):
    result = fit(panel.assign(x1=panel["x1"] + 20 * panel["treat"], w=1), "y ~ x1", quiet=True)
    said(result, "outside the controls' range of x1")


def test_weak_overlap():
    data = simulate.smooth(600)
    data["treat"] = 1 * (4 * data["x1"] + np.random.default_rng(0).logistic(size=600) > 0)
    result = fit_design(data)
    said(result, "Weak overlap", f"{result.diagnostics['scores_capped'].item()} propensity scores")
    trimmed = fit_design(data, trim=0.1)
    assert (
        trimmed.sample.loc["dropped: trimmed by propensity score", "units"]
        == 600 - trimmed.nobs
        > 50
    )


def test_tiny_cohorts_and_few_clusters(panel, fit):
    said(fit_design(simulate.few_treated()), "cohort 3 has 1 unit", "cohort 4 has 2 units")
    said(fit(panel.assign(state=panel["unit"] % 6), quiet=True), "Few control clusters", "6")


def test_a_constant_outcome_among_controls(panel, fit):
    result = fit(
        panel.assign(y=panel["y"].where(panel["treat"] == 1, 0.1 * panel["time"])), quiet=True
    )
    said(result, "constant among the controls in every cell")
    assert (fit(panel.assign(y=1.0), quiet=True).tvalues == 0).all()


def test_periods_in_which_every_unit_is_treated(panel, fit):
    result = fit(panel[panel["treat"] == 1], quiet=True)
    said(result, "every unit is treated", "last cohort (2004)")
    assert list(result.params.index) == ["ATT(2003, 2001)", "ATT(2003, 2003)"]
    assert "the last cohort" in dict(result._about.facts)["Controls"]


def test_an_outcome_that_looks_differenced_and_a_removed_intercept(panel, fit):
    said(fit(panel.assign(y=panel.groupby("unit")["y"].diff()), quiet=True), "differenced=True")
    said(fit(panel, "y ~ 0 + x1", quiet=True), "intercept")


def test_the_rank_limit():
    result = fit_design(simulate.paper_dgp(4, 600), gp=GP(solver="low_rank", max_rank=20))
    said(result, "rank limit (20)")


def test_a_pilot_that_overfits_widens_the_interval_or_warns():
    data = simulate.smooth(300)
    options = {"pilot": make_pipeline(PolynomialFeatures(8), LinearRegression()), "folds": 1}
    said(fit_design(data, inference="model", **options), "pilot learner moves")
    result = fit_design(data, **options)
    assert result.bse.item() > abs(result.diagnostics["pilot_shift"].item()) > 0


def test_likely_slips_in_describing_the_data(panel, fit):
    indexed = panel.set_index(["unit", "time"])
    said(fit(indexed, cohort=None, time=None, unit=None, treat="treat", quiet=True), "Pass time=")
    biennial = panel.assign(time=2 * panel["time"], cohort=2 * panel["cohort"])
    said(fit(biennial, anticipation=1, quiet=True), "anticipation=1", "step of 2")
    said(
        fit(panel.assign(name="s" + panel["state"].astype(str)), "y ~ name", quiet=True),
        "60 dummies",
    )
    said(fit(panel.assign(state=2.0**60 + 4096 * panel["state"]), quiet=True), "may have merged")


@pytest.mark.parametrize("design", [simulate.treated_by_cluster, simulate.heteroskedastic])
def test_model_inference_warns_where_its_assumptions_fail(design):
    options = {"method": "or", "inference": "model"}
    said(fit_design(design(), **options), "too narrow")
    assert fit_design(simulate.smooth(), **options).warnings == ()


def test_a_missing_value_code_that_swamps_a_covariate():
    data = simulate.smooth(200)
    data.loc[data["treat"].idxmin(), "x1"] = 999_999
    said(fit_design(data), "Outliers dominate x1")


def test_overdispersed_counts():
    data = simulate.outcome_family("poisson", 200)
    assert fit_design(data).warnings == ()
    said(fit_design(data.assign(y=20 * data["y"])), "as much as the family allows")


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_an_imbalance_warns_only_if_the_covariate_predicts_the_outcome(slope):
    rng = np.random.default_rng(0)
    treat = np.arange(400) < 150
    x = rng.standard_normal(400) + 0.8 * treat
    data = pd.DataFrame({"x": x, "treat": treat, "y": slope * x + rng.standard_normal(400)})
    # So stiff a process gives every control the same weight.
    fit = quietly(did_bayes, "y ~ x", data, treat="treat", method="or", gp=GP(lengthscales=1e6))
    assert any("leave x out of balance" in warning for warning in fit.warnings) == bool(slope)
