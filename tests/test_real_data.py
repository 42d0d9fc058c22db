"""Published and reference numbers, on data that no package ships."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly
from mpdta import MPDTA, counties

from didbayes import DidBayesWarning, did_bayes, did_classic

MEDICAID = {"cohort": "treat_year", "time": "year", "unit": "county_code", "weights": "set_wt"}
EMPLOYMENT = "I(empft2 + nmgrs2 + 0.5 * emppt2 - empft - nmgrs - 0.5 * emppt)"


def test_card_krueger(shared):
    data = shared("card_krueger.csv")
    with pytest.warns(DidBayesWarning, match="Dropped 26 rows"):
        plain = did_bayes(f"{EMPLOYMENT} ~ 1", data, treat="state")
    assert (plain.nobs, plain.params["ATT"]) == (384, pytest.approx(2.75, abs=1e-10))
    assert plain.bse["ATT"] == pytest.approx(1.342, rel=0.05)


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


def test_minimum_wage_panel_runs_as_it_is(shared):
    formula, data = "lemp ~ lpop + lavg_pay + C(region)", shared("minwage_counties.csv")
    with pytest.warns(DidBayesWarning) as caught:
        fit = did_bayes(formula, data, **MPDTA)
    said = " ".join(str(warning.message) for warning in caught)
    assert "always-treated units (cohort 2001)" in said
    assert "no controls like them: C(region)[1]" in said
    assert -0.1 < fit.aggregate("simple").params["ATT"] < 0


def test_medicaid_weights_that_unbalance_a_covariate_warn(shared):
    formula = "crude_rate_20_64 ~ perc_female + perc_white + perc_hispanic + unemp_rate"
    with pytest.warns(DidBayesWarning, match="leave perc_female out of balance"):
        fit = did_bayes(formula, shared("medicaid_counties.csv"), **MEDICAID)
    assert fit.balance(short=True).loc["perc_female", "largest_after"] > 0.5


def test_one_countrys_interval_follows_its_own_past(shared):
    paths = shared("penn.csv").pivot(index="country", columns="year", values="log_gdp").to_numpy()
    figures = {"quietest": [], "noisiest": []}
    for end in (16, 28, 40):
        window = paths[:, end - 16 : end]
        order = np.argsort(np.diff(window[:, :13] - window[:, :13].mean(axis=0)).std(axis=1))
        data = long_panel(len(window), range(1, 17), (0,)).assign(y=window.ravel())
        for name, units in (("quietest", order[:27]), ("noisiest", order[-28:])):
            for unit in units:
                law = data.assign(g=14 * (data["id"] == unit))
                effect = quietly(did_bayes, "y ~ 1", law, **LONG).aggregate()
                figures[name].append([effect.params.item(), *effect.conf_int().iloc[0]])
    for name, (estimates, low, high) in ((k, np.transpose(v)) for k, v in figures.items()):
        assert np.mean((low <= 0) & (high >= 0)) >= 0.92, name
        assert np.mean(high - low) <= 1.35 * 3.92 * np.sqrt(np.mean(estimates**2)), name


@pytest.mark.parametrize("formula", ["lemp ~ 1", "lemp ~ lpop"])
def test_no_cell_of_mpdta_is_far_less_precise_than_in_r(formula):
    columns = {"cohort": "first_treat", "time": "year", "unit": "countyreal"}
    ours, r = (f(formula, counties(), **columns) for f in (did_bayes, did_classic))
    assert (ours.bse / r.bse).between(0.9, 1.35).all()
