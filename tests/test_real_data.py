"""Published and reference numbers on real data."""

import numpy as np
import pytest
from helpers import (
    MPDTA,
    MPDTA_DESIGNS,
    assert_matches,
    assert_matches_everywhere,
    mpdta_options,
    quietly,
    reference_cells,
)

from didbayes import DidBayesWarning, did_bayes, did_classic

MEDICAID = {"cohort": "treat_year", "time": "year", "unit": "county_code", "weights": "set_wt"}
EMPLOYMENT = "I(empft2 + nmgrs2 + 0.5 * emppt2 - empft - nmgrs - 0.5 * emppt)"


@pytest.mark.parametrize("design", MPDTA_DESIGNS)
def test_mpdta_without_covariates(shared, design):
    key = f"{design}|nocov"
    reference = shared("mpdta_reference.json")["computed"][key]
    fit = quietly(did_bayes, "lemp ~ 1", shared("mpdta.csv"), **mpdta_options(key))
    assert_matches_everywhere(fit, reference, atol=1e-8, se_rtol=None)
    # Cohorts of 20 and 40 counties borrow the controls' skewed tail, which R's errors never see.
    wider = fit.bse / [cell["se"] for cell in reference_cells(reference)[1]]
    assert wider.min() > 0.95 and wider.max() < 1.5
    assert wider.filter(like="ATT(2007").max() < 1.15
    assert fit.nobs == reference["n_units"]
    assert -0.02 < fit.pretrend_test().pvalue - reference["wald_p"] < 0.1


def test_mpdta_with_a_covariate_and_the_cluster_as_the_unit(shared):
    columns = {"treat": "treat", "cohort": "first_treat", "time": "year", "cluster": "countyreal"}
    overall = did_bayes("lemp ~ lpop", shared("mpdta.csv"), **columns).aggregate("simple")
    assert overall.params["ATT"] == pytest.approx(-0.0418, abs=0.0115 / 2)


def test_mpdta_clustered_by_state_matches_r(shared):
    data = shared("mpdta.csv").assign(state=lambda d: d["countyreal"] // 1000)
    key = "cluster=countyreal//1000|nevertreated|varying|ant0|nocov"
    reference = shared("mpdta_reference.json")["r_full_precision"][key]
    fit = quietly(did_classic, "lemp ~ 1", data, cluster="state", base_period="varying", **MPDTA)
    assert_matches(fit, reference["att_gt"], atol=1e-10, se_rtol=1e-8)


def test_card_krueger(shared):
    data = shared("card_krueger.csv")
    with pytest.warns(DidBayesWarning, match="Dropped 26 rows"):
        plain = did_bayes(f"{EMPLOYMENT} ~ 1", data, treat="state")
    assert (plain.nobs, plain.params["ATT"]) == (384, pytest.approx(2.75, abs=1e-10))
    assert plain.bse["ATT"] == pytest.approx(1.342, rel=0.05)
    formula = f"{EMPLOYMENT} ~ co_owned + C(chain) + hrsopen + psoda + pentree"
    data = data.dropna(subset=["wage_st", "wage_st2"])
    adjusted = quietly(did_bayes, formula, data, treat="state", method="or")
    assert adjusted.nobs == 338
    assert adjusted.params["ATT"] == pytest.approx(2.5, abs=0.15)
    assert adjusted.bse["ATT"] == pytest.approx(1.5, abs=0.15)
    paper = quietly(did_bayes, formula, data, treat="state", method="or", inference="model")
    assert any("too narrow" in message for message in paper.warnings)


def test_published_medicaid_event_study(shared):
    reference = shared("panels_reference.json")["medicaid_counties"]["GxT"]
    data = shared("medicaid_counties.csv")
    fit = did_bayes("crude_rate_20_64 ~ 1", data, control_group="not_yet_treated", **MEDICAID)
    event = fit.aggregate("event", min_e=-5, max_e=5)
    assert event.overall.params["ATT"] == pytest.approx(0.0867675805, abs=1e-9)
    np.testing.assert_allclose(
        event.params, np.delete(reference["published_dynamic_m5_5"], 4), atol=1e-8
    )
    assert event.overall.bse["ATT"] == pytest.approx(
        reference["computed"]["dynamic_e0_5"]["se"], rel=0.15
    )


def test_castle(shared):
    data = shared("castle.csv")
    with pytest.warns(DidBayesWarning, match="cohort 2005 has 1 unit"):
        fit = did_bayes("l_homicide ~ 1", data, cohort="cohort", time="year", unit="state")
    assert fit.aggregate("simple").params["ATT"] == pytest.approx(0.110383, abs=1e-6)
    controls = data[data["cohort"] == 0].pivot(index="state", columns="year", values="l_homicide")
    for cohort in (2005, 2009):
        one_state = (controls[2010] - controls[cohort - 1]).std()
        assert fit.bse[f"ATT({cohort}, 2010)"] == pytest.approx(one_state, rel=0.15)


def test_minimum_wage_panel_runs_as_it_is(shared):
    formula, data = "lemp ~ lpop + lavg_pay + C(region)", shared("minwage_counties.csv")
    with pytest.warns(DidBayesWarning) as caught:
        fit = did_bayes(formula, data, **MPDTA)
    said = " ".join(str(warning.message) for warning in caught)
    assert "always-treated units (cohort 2001)" in said
    assert "no controls like them: C(region)[1]" in said
    assert -0.1 < fit.aggregate("simple").params["ATT"] < 0


def test_nsw_cps_runs_with_default_options(shared):
    formula = "I(re78 - re75) ~ age + educ + black + married + nodegree + hisp + re74"
    fit = did_bayes(formula, shared("nsw_cps.csv"), treat="experimental")
    assert fit.diagnostics["solver"].item() == "low_rank"
    assert fit.bse["ATT"] == pytest.approx(394, rel=0.3)


def test_medicaid_weights_that_unbalance_a_covariate_warn(shared):
    formula = "crude_rate_20_64 ~ perc_female + perc_white + perc_hispanic + unemp_rate"
    with pytest.warns(DidBayesWarning, match="leave perc_female out of balance"):
        fit = did_bayes(formula, shared("medicaid_counties.csv"), **MEDICAID)
    assert fit.balance(short=True).loc["perc_female", "largest_after"] > 0.5
