"""Periods that all units lack, and outcomes that are seen less often than the rest."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import DataError, DidBayesWarning, did_bayes, did_classic

SWITCHES = {"treat": "on", "time": "t", "unit": "id", "draws": 500}


def leads(formula, data, **options):
    fit = quietly(did_classic, formula, data, **LONG, **options)
    return fit.aggregate("event", max_e=-1).tidy().set_index("event_time")["estimate"]


@pytest.mark.parametrize("carryover", ["any", 0, 1])
def test_a_biennial_outcome_keeps_every_event(carryover):
    data = long_panel(120, range(1, 11), (0, 0, 5, 6, 7, 8), effect=0.0, noise=0.01)
    data["y"] = (data["y"] + data["on"] * np.where(data["g"] % 2, 1, 3)).where(data["t"] % 2 == 0)
    fit = quietly(did_bayes, "y ~ 1", data, carryover=carryover, **SWITCHES)
    event = fit.aggregate("event", min_e=0)
    np.testing.assert_allclose(event.params, [3, 1, 3, 1, 3, 1], atol=0.02)
    np.testing.assert_allclose(event.per_dose().params[:2], [3, 1 / 2], atol=0.02)
    assert len(fit.warnings) == 1 and "differenced" not in fit.warnings[0]


def test_doses_count_a_period_that_all_units_lack():
    data = long_panel(60, range(1, 9), (0, 3), effect=0.0, noise=0.001)
    data["y"] += data.groupby("id")["on"].cumsum()
    fit = quietly(did_bayes, "y ~ 1", data[data["t"] != 4], carryover="any", **SWITCHES)
    np.testing.assert_allclose(fit.aggregate("event", min_e=0).per_dose().params, 1, atol=0.01)


def test_such_a_period_hides_the_date_of_a_change():
    data = long_panel(60, range(1, 9), (0, 4), noise=0.001).query("t != 4")
    with pytest.raises(DataError, match=r"a gap hides its date \(30\).*number the periods"):
        did_bayes("y ~ 1", data, carryover="any", **SWITCHES)
    numbered = data.assign(t=data["t"].rank(method="dense"))
    fit = did_bayes("y ~ 1", numbered, carryover="any", **SWITCHES)
    assert fit.aggregate().params.item() == pytest.approx(1, abs=0.01)


def test_only_leads_that_are_zero_by_construction_are_dropped():
    data = long_panel(100, range(1, 8), (0, 6))
    assert list(leads("y ~ lag(y, 2)", data).index) == [-5, -4, -3, -2]
    assert list(leads("y ~ lag(y) + lag(y, 3)", data).index) == [-5, -4, -2]
    changes = data.assign(y=data.groupby("id")["y"].diff())
    assert list(leads("y ~ lag(y, 2)", changes, differenced=True).index) == [-5, -4, -3, -2]
    assert list(leads("y ~ lag(y) + lag(y, 3)", changes, differenced=True).index) == [-5, -4, -3]


def test_lags_count_periods_without_an_outcome():
    data = long_panel(100, range(2002, 2014), (0, 2012))
    blank = data.assign(y=data["y"].where(data["t"] % 2 == 0))
    found = leads("y ~ lag(y) + lag(y, 3)", blank)
    assert list(found.index) == [-10, -8, -6]
    np.testing.assert_allclose(found, leads("y ~ lag(y) + lag(y, 2)", blank.dropna()))


def test_an_average_of_a_few_events_warns_until_robust_inference_is_used():
    data = long_panel(100, range(1, 5), (0, 3))
    data.loc[data["id"] % 4 == 0, "on"] = 1
    data.loc[(data["id"] == 0) & (data["t"] > 2), "on"] = 0
    with pytest.warns(DidBayesWarning, match="this average has 1") as caught:
        did_classic("y ~ 1", data, carryover="any", **SWITCHES).aggregate(direction="down")
    assert caught[0].filename == __file__
    robust = did_bayes("y ~ 1", data, carryover="any", **SWITCHES)
    assert robust.aggregate(direction="down").warnings == ()


def test_a_balanced_event_study_says_when_events_drop_out():
    data = long_panel(100, range(1, 7), (0, 3)).eval("on = on + 1")
    data.loc[(data["id"] % 4 == 1) & (data["t"] > 3), "on"] = 0
    fit = did_bayes("y ~ 1", data, carryover="any", **SWITCHES)
    with pytest.warns(DidBayesWarning, match="from 25 to 50 events"):
        fit.aggregate("event", balance_e=2)
