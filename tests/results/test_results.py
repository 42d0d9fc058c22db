"""The members of a result, aggregates, the pre-trend check and the HonestDiD export."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design

from didbayes import DataError, did_bayes, did_classic, simulate

DATA = simulate.staggered(effect=1.0)


@pytest.fixture(scope="module")
def fit():
    return fit_design(DATA)


def test_members_are_functions_of_the_draws(fit):
    for result in (fit, fit.aggregate("event"), fit.aggregate("cohort").overall):
        draws = result.draws
        assert draws.shape == (5000, len(result.params)) and result.nobs == 400
        pd.testing.assert_series_equal(result.bse, draws.std())
        pd.testing.assert_frame_equal(result.cov_params(), draws.cov())
        np.testing.assert_allclose(result.conf_int(0.1), draws.quantile([0.05, 0.95]).T)
        np.testing.assert_allclose(result.tvalues, result.params / result.bse)
        np.testing.assert_allclose(
            result.pvalues, 2 * np.minimum((draws > 0).mean(), (draws < 0).mean()), atol=3e-4
        )
        np.testing.assert_allclose(result.probability_above(1.0), (draws > 1).mean())
        assert (abs(draws.mean() - result.params) < 0.06 * result.bse).all()


def test_tidy_columns(fit):
    common = ["term", "estimate", "std_error", "conf_low", "conf_high"]
    of_cells = ["cohort", "time", "event_time", "n_treated", "n_control"]
    assert list(fit.tidy()) == [*common, *of_cells, "p_value"]
    np.testing.assert_array_equal(fit.tidy()["p_value"], fit.pvalues)
    assert list(fit.aggregate("event").tidy()["event_time"]) == [-4, -3, -2, 0, 1, 2, 3]
    assert list(fit.aggregate("group").tidy()["n_treated"]) == list(
        DATA.groupby("cohort")["unit"].nunique()[1:]
    )


def test_joint_draws_have_the_influence_functions_correlations(fit):
    no_covariates = DATA.copy()
    no_covariates.attrs["formula"] = "y ~ 1"
    for options in ({}, {"control_group": "not_yet_treated"}):
        ours = fit_design(no_covariates, draws=40_000, **options).draws.corr()
        analytic = fit_design(no_covariates, did_classic, **options)
        np.testing.assert_allclose(
            ours, analytic.cov_params() / np.outer(analytic.bse, analytic.bse), atol=0.03
        )


def test_cohort_shares_are_redrawn():
    # Without noise, the overall effect is uncertain only through the two cohorts' shares.
    data = simulate.staggered(periods=3, cohorts=(2, 3))
    data["y"] = 1.0 * ((data["cohort"] == 3) & (data["time"] == 3))
    data.attrs["formula"] = "y ~ 1"
    last = fit_design(data).aggregate("calendar").tidy().iloc[-1]
    share, treated = last["estimate"], last["n_treated"]
    assert last["std_error"] == pytest.approx(
        np.sqrt(share * (1 - share) / (treated + 1)), rel=0.04
    )


def test_results_are_immutable_and_survive_a_pickle(fit):
    with pytest.raises(AttributeError):
        fit.params = 0
    for copy in (fit.params, fit.draws):
        copy.iloc[0] = 99
    table = fit.diagnostics
    table["n_treated"] = 99
    assert 99 not in (
        fit.params.iloc[0],
        fit.draws.iloc[0, 0],
        fit.diagnostics["n_treated"].iloc[0],
    )
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())


def test_windows_of_event_time(fit):
    event = fit.aggregate("event")
    window = fit.aggregate("event", min_e=-2, max_e=1)
    pd.testing.assert_series_equal(window.params, event.params[2:5])
    assert window.overall.params.item() == pytest.approx(event.params[3:5].mean())
    on_impact = fit.aggregate("simple", max_e=0)
    np.testing.assert_allclose(on_impact.draws["ATT"], event.draws["ATT(e=0)"])
    assert fit.aggregate("cohort", min_e=3).params.to_dict() == {
        "ATT(g=3)": pytest.approx(fit.params["ATT(3, 6)"])
    }
    with pytest.raises(DataError, match="no overall effect"):
        _ = fit.aggregate("event", max_e=-1).overall


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "events"}, "Did you mean 'event'"),
        ({"kind": "simple", "balance_e": 1}, "balance_e applies"),
        ({"kind": "event", "min_e": 2, "max_e": 1}, "above max_e"),
        ({"kind": "event", "balance_e": 9}, "No cell is left"),
        ({"kind": "event", "max_e": "2"}, "must be a number"),
    ],
)
def test_bad_aggregates(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit.aggregate(**arguments)


def test_the_band_holds_the_draws_path_at_its_level(fit):
    event = fit.aggregate("event")
    band, interval = event.conf_int(0.1, simultaneous=True), event.conf_int(0.1)
    assert ((event.draws >= band[0]) & (event.draws <= band[1])).all(
        axis=1
    ).mean() == pytest.approx(0.9, abs=0.002)
    assert (band[0] < interval[0]).all() and (band[1] > interval[1]).all()


def test_contrasts(fit):
    event = fit.aggregate("event")
    growth = event.contrast({"ATT(e=2)": 1, "ATT(e=0)": -1}, name="growth")
    np.testing.assert_allclose(
        growth.draws["growth"], event.draws["ATT(e=2)"] - event.draws["ATT(e=0)"]
    )
    assert event.contrast([0, 0, 0, -1, 0, 1, 0]).params.item() == growth.params.item()
    with pytest.raises(ValueError, match="no term"):
        event.contrast({"ATT(e=-1)": 1})
    with pytest.raises(ValueError, match="7 finite weights"):
        event.contrast([1, -1])


def test_pretrend_check_finds_a_planted_trend_and_skips_anticipation(fit):
    assert fit.pretrend_test().df == 6
    assert fit_design(simulate.staggered(pretrend=0.4)).pretrend_test().pvalue < 0.001
    assert fit_design(DATA, anticipation=1, base_period="varying").pretrend_test().n_cells == 3
    with pytest.raises(DataError, match="two periods before"):
        fit_design(simulate.staggered(periods=3, cohorts=(2,))).pretrend_test()


def test_pretrend_check_keeps_its_size_with_more_cells_than_clusters():
    design = partial(simulate.staggered, 60, periods=18, cohorts=(17, 18), clusters=20)

    def check(result, data):
        test = result.pretrend_test()
        return {"rejects": test.pvalue < 0.05, "df": test.df, "cells": test.n_cells}

    options = {"plain": {"formula": "y ~ 1", "draws": 500}}

    def without_covariate_trends(seed):
        data = design(seed=seed)
        data["y"] -= data["time"] * (np.sin(data["x1"]) + 0.3 * data["x2"] ** 2) / 2
        return data

    study = (
        simulate.monte_carlo(without_covariate_trends, options, replications=400, statistics=check)
        .summary()
        .iloc[0]
    )
    assert study["cells"] > 30 and study["df"] < 5
    assert study["rejects"] <= 0.08


def test_honest_did_export(fit):
    event = fit.aggregate("event", min_e=-3)
    export = event.to_honest_did()
    assert (export.num_pre_periods, export.num_post_periods) == (2, 4)
    np.testing.assert_array_equal(export.betahat, event.params)
    np.testing.assert_array_equal(export.sigma, event.cov_params())
    anticipated = fit_design(DATA, anticipation=1).aggregate("event").to_honest_did()
    assert list(anticipated.event_times[: anticipated.num_pre_periods]) == [-4, -3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit_design(DATA, base_period="varying").aggregate("event"), "varying"),
        (lambda: fit_design(DATA[DATA["time"] != 2]).aggregate("event"), "gaps"),
        (lambda: fit_design(DATA).aggregate("event", min_e=1), "before and after"),
        (lambda: fit_design(DATA).aggregate("event", min_e=0), "before and after"),
        (lambda: fit_design(DATA).aggregate("cohort"), "event study"),
    ],
)
def test_honest_did_refusals(make, message):
    with pytest.raises(DataError, match=message):
        make().to_honest_did()


def test_summary_says_what_was_used_in_the_right_words(fit):
    text = fit.summary(alpha=0.1).as_text()
    for phrase in (
        "staggered",
        "doubly robust",
        "robust",
        "400 (",
        "Clusters",
        "Matern 3/2",
        "5,000",
        "Rows dropped",
    ):
        assert phrase in text
    assert text.index("Overall effect") < text.index("ATT(3, 1)")
    assert "Posterior s.d." in text and "90% credible interval" in text and "confidence" not in text
    classic = str(fit_design(DATA, did_classic).summary())
    assert (
        "Standard error" in classic
        and "confidence interval" in classic
        and "osterior" not in classic
    )


def test_diagnostics_and_balance():
    data = simulate.smooth(2000)
    fit = fit_design(data)
    row, balance = fit.diagnostics.iloc[0], fit.balance().loc[("ATT", "x1")]
    controls, treated = (arm for _, arm in data.groupby("treat"))
    assert (row["n_treated"], row["n_control"]) == (len(treated), len(controls))
    assert row["held_out_r2"] == pytest.approx(1 - 1 / controls["dy"].var(), abs=0.04)
    odds = np.exp(controls["x1"])
    assert row["effective_controls"] == pytest.approx(odds.sum() ** 2 / (odds**2).sum(), rel=0.3)
    gap = (treated["x1"].mean() - controls["x1"].mean()) / np.sqrt(
        (treated["x1"].var() + controls["x1"].var()) / 2
    )
    assert balance["std_diff_before"] == pytest.approx(gap, rel=0.01)
    assert abs(balance["std_diff_after"]) < 0.05


@pytest.mark.parametrize("function", [did_bayes, did_classic])
@pytest.mark.parametrize("cause", ["trimmed", "missing covariate", "leaves early"])
def test_shares_count_only_the_units_of_post_treatment_cells(function, cause):
    data = simulate.staggered(450, periods=4, cohorts=(3, 4))
    data["y"] += 5 * ((data["cohort"] == 4) & (data["time"] == 4))
    half = (data["cohort"] == 4) & (data["unit"] % 2 == 0)
    options = {"base_period": "varying"}
    if cause == "trimmed":
        data["x1"] += 2 * (data["cohort"] == 4)
        options = {"trim": 0.15, "control_group": "not_yet_treated"}
    else:
        column, time = ("x1", 3) if cause == "missing covariate" else ("y", 4)
        data.loc[half & (data["time"] == time), column] = np.nan
    fit = fit_design(data, function, draws=100, **options)
    post = fit.tidy().query("event_time >= 0")
    assert post["n_treated"].iloc[-1] < 0.8 * (data["cohort"] == 4).sum() / 4
    expected = np.average(
        post["estimate"], weights=post.groupby("cohort")["n_treated"].transform("max")
    )
    assert fit.aggregate().params.item() == pytest.approx(expected)
