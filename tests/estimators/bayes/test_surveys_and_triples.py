"""Repeated cross-sections and triple differences under did_bayes."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import STATES, assert_same, fit_design, quietly, two_waves
from scipy import stats

from didbayes import DataError, DidBayesWarning, did_bayes, did_classic, simulate

SURVEY = simulate.cross_sections(3000, periods=4, cohorts=(3, 4), states=30)


def saturated(data, factors):
    """The highest interaction of a saturated regression, with its robust standard error."""
    frame = data.assign(group=1 * (data["cohort"] > 0), late=1 * (data["time"] == 2))
    model = smf.wls(f"y ~ {' * '.join(factors)}", frame, weights=frame["w"])
    if groups := [name for name in ("cluster", "unit") if name in frame]:
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": frame[groups[0]]})
    else:
        fit = model.fit(cov_type="HC1")
    return fit.params.iloc[-1], fit.bse.iloc[-1]


@pytest.mark.parametrize("states", [None, 60])
@pytest.mark.parametrize("design", ["survey", "triple panel", "triple survey"])
def test_without_covariates_it_is_the_difference_of_means(design, states):
    shape = {"periods": 2, "cohorts": (2,), "states": states}
    if design == "survey":
        data, factors = simulate.cross_sections(3000, **shape), ["group", "late"]
    else:
        data = simulate.triple_differences(3000, panel=design == "triple panel", **shape)
        factors = ["group", "late", "eligible"]
    data["w"] = 1 + data.get("unit", data.index) % 3
    estimate, error = saturated(data, factors)
    fit = did_bayes("y ~ 1", data, weights="w", **data.attrs["columns"])
    assert fit.params.item() == pytest.approx(estimate, abs=1e-8)
    assert fit.bse.item() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [{}, {"control_group": "not_yet_treated"}, {"base_period": "varying"}, {"anticipation": 1}],
)
def test_staggered_cells_without_covariates_are_the_classical_ones(options):
    ours, theirs = (
        quietly(function, "y ~ 1", SURVEY, **SURVEY.attrs["columns"], **options)
        for function in (did_bayes, did_classic)
    )
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-8)
    for kind in ("event", "cohort", "calendar"):
        np.testing.assert_allclose(ours.aggregate(kind).params, theirs.aggregate(kind).params)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "or"}, {"folds": 3}, {"trim": 0.05}, {"inference": "model"}],
    ids=str,
)
@pytest.mark.parametrize("design", [simulate.cross_sections, simulate.triple_differences])
def test_the_true_effect_is_found(design, options):
    data = design(1500, periods=2, cohorts=(2,))
    fit = fit_design(data, **options)
    assert abs(fit.params.item() - data.attrs["true_effect"]) < 3 * fit.bse.item() < 0.75


def test_a_status_serves_where_clusters_name_the_groups():
    data = SURVEY.eval("on = (cohort > 0) & (time >= cohort)")
    columns = {"time": "time", "panel": False}
    by_status = quietly(did_bayes, "y ~ 1", data, treat="on", cluster="cluster", **columns)
    assert_same(by_status, quietly(did_bayes, "y ~ 1", data, **data.attrs["columns"]))
    with pytest.raises(DataError, match="unit= or cluster="):
        did_bayes("y ~ 1", data, treat="on", **columns)


def test_a_survey_is_never_taken_for_a_panel():
    for columns in ({}, {"cluster": "cluster"}, {"unit": "row"}):
        with pytest.raises(DataError, match="panel=False"):
            did_bayes(
                "y ~ 1", SURVEY.reset_index(names="row"), cohort="cohort", time="time", **columns
            )


def test_an_empty_group_skips_its_cell_and_the_summary_counts_the_groups():
    data = SURVEY.query("not (cohort == 3 and time == 4)")
    with pytest.warns(DidBayesWarning, match="[Ss]kipped"):
        fit = did_bayes("y ~ 1", data, cohort="cohort", time="time", panel=False)
    assert list(fit.diagnostics["skipped"].dropna().index) == ["ATT(3, 4)"]
    sizes = data.groupby(["cohort", "time"]).size()
    counted = fit.diagnostics.loc["ATT(4, 4)"].filter(regex=r"^n(_treated|\[)")
    assert sorted(counted) == sorted(sizes.loc[[0, 4], [3, 4]])
    assert "repeated cross-sections" in fit.summary().as_text()


def test_few_control_states_get_the_t_interval_of_their_changes():
    """With 60 nearly noiseless treated states, four control states carry all the variance."""
    data = two_waves(states=64, treated=60)
    data["y"] *= np.where(data["D"], 1e-3, 1)
    changes = data.query("D == 0").groupby(["state", "t"])["y"].mean().unstack().diff(axis=1)[1]
    fit = quietly(did_bayes, "y ~ 1", data, **STATES | {"draws": 50_000})
    assert np.ptp(fit.conf_int().to_numpy()) / 2 / changes.sem() > 0.97 * stats.t.ppf(0.975, 5)


def test_one_treated_state_borrows_the_other_states_shocks():
    data = simulate.cross_sections(6000, states=30)
    data = data[
        (data["cohort"] == 0) | (data["cluster"] == data.query("cohort > 0")["cluster"].min())
    ]
    changes = (
        data.query("cohort == 0").groupby(["cluster", "time"])["y"].mean().unstack().diff(axis=1)
    )
    fit = quietly(did_bayes, "y ~ 1", data, **data.attrs["columns"])
    assert 1 < fit.bse.item() / changes[2].std() < 1.4
    assert any("treated" in warning for warning in fit.warnings)


@pytest.mark.parametrize("options", [{"differenced": True}, {"family": "poisson"}, {"dose": "x1"}])
def test_options_that_cannot_apply_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit_design(SURVEY, **options)
