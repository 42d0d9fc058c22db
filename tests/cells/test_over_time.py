"""change() and lag(), against columns made by hand and published numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, STATES, assert_same, long_panel, quietly, two_waves

from didbayes import GP, DataError, DidBayesWarning, did_bayes, did_classic, simulate

BOTH = pytest.mark.parametrize("function", [did_bayes, did_classic])


def panel(seed=0, units=240, years=range(1, 7), cohorts=(0, 0, 4, 5)):
    data, rng = long_panel(units, years, cohorts, seed=seed), np.random.default_rng([seed, 1])
    data["x"] = rng.normal(size=(units, len(years))).cumsum(axis=1).ravel()
    data["z"], data["kind"] = rng.normal(size=len(data)), rng.choice(["a", "b"], len(data))
    return data.assign(y=data["y"] + np.sin(data["x"]), pop=np.exp(data["x"]))


def cell_by_hand(data, cohort, time, base):
    """One row per unit, with each variable at the cell's period, its base and the one before."""
    at = {
        n: data[data["t"] == t].set_index("id")
        for n, t in (("now", time), ("base", base), ("before", base - 1))
    }
    wide = pd.concat({n: own[["y", "x", "z", "kind"]] for n, own in at.items()}, axis=1)
    wide.columns = [f"{name}_{when}" for when, name in wide.columns]
    wide["g"] = data.groupby("id")["g"].first()
    return wide[wide["g"].isin([0, cohort])].eval(
        "d = g > 0\ndy = y_now - y_base\ndx = x_now - x_base"
    )


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("z + change(x)", "z_base + dx"),
        ("change(np.log(pop))", "dx"),
        ("change(x**2) + lag(x)", "I(x_now**2 - x_base**2) + x_base"),
        ("change(x) * z", "dx * z_base"),
        ("change(x):C(kind)", "dx:C(kind_base)"),
        ("change(x):change(z) + lag(kind, 2)", "I(dx * (z_now - z_base)) + kind_before"),
        ("lag(y) + lag(x, k=2):z", "y_base + x_before:z_base"),
    ],
)
def test_cells_are_those_of_columns_made_by_hand(terms, by_hand):
    data = panel().sample(frac=0.95, random_state=0)
    data.loc[data.sample(frac=0.03, random_state=1).index, "x"] = np.nan
    data["pop"] = np.exp(data["x"])
    classic = quietly(did_classic, f"y ~ {terms}", data, **LONG)
    bayes = quietly(did_bayes, f"y ~ {terms}", data, gp=GP(pooling="cell"), **LONG)
    for cohort, time in [(4, 6), (5, 5), (5, 1)]:
        wide, term = cell_by_hand(data, cohort, time, cohort - 1), f"ATT({cohort}, {time})"
        for fit, function in ((classic, did_classic), (bayes, did_bayes)):
            alone = quietly(function, f"dy ~ {by_hand}", wide, treat="d")
            assert fit.diagnostics.loc[term, "n_control"] == alone.diagnostics["n_control"].item()
            assert fit.params[term] == pytest.approx(
                alone.params.item(), abs=1e-7 if fit is classic else 0.02
            )


def test_shared_length_scales_give_each_cell_its_own_changes():
    gp = {"lengthscales": [2.0, 3.0], "signal_sd": 1.0, "noise_sd": 1.5}
    shared, alone = (
        quietly(did_bayes, "y ~ z + change(x)", panel(), gp=GP(**gp, pooling=pooling), **LONG)
        for pooling in ("auto", "cell")
    )
    assert_same(shared, alone)
    assert list(shared.balance(short=True).index) == ["z", "change(x)"]
    assert "lengthscale[change(x)]" in shared.diagnostics
    assert "change(x) is x in the cell's period" in str(shared.summary())


@BOTH
@pytest.mark.parametrize("design", ["two periods", "triple", "switching", "varying base"])
def test_every_long_panel_adjusts_for_a_change(function, design):
    two = design == "two periods"
    data = panel(0, 600, *([[3, 4], (0, 4)] if two else []))
    data["x"] += (
        0.5 * data["t"] * (data["g"] > 0) * (data["id"] % 8 < 4 if design == "triple" else 1)
    )
    data["e"] = data["id"] % 8 < 4 if design == "triple" else True
    data["y"] = 0.1 * data["z"] + data["x"] + data["on"] * data["e"]
    columns = (
        LONG
        | {
            "two periods": {"cohort": None, "treat": "on"},
            "triple": {"eligible": "e"},
            "switching": {"cohort": None, "treat": "on", "carryover": "any"},
            "varying base": {"base_period": "varying"},
        }[design]
    )
    fit = quietly(function, "y ~ change(x)", data, **columns)
    assert fit.aggregate().params.item() == pytest.approx(1, abs=0.05)
    assert not any("bad control" in warning for warning in fit.warnings)


def test_minimum_wages(shared):
    counties, published = (
        shared("minwage_course.csv.gz"),
        shared("designs_reference.json")["covariates"]["minwage"],
    )
    columns = {"cohort": "G", "time": "year", "unit": "id", "draws": 500}
    lagged, base = published["lagged_outcome"], "lemp ~ C(region) + lpop + lavg_pay"
    changes = published["ours"]["base_period_covariates_and_changes_in_lpop_and_lavg_pay"]
    for formula, options, expected, digits in [
        (
            "lemp ~ lag(lemp)",
            {"control_group": "not_yet_treated", "base_period": "varying"},
            lagged["overall"][0],
            3,
        ),
        (base, {}, published["base_period_covariates"]["dr"][0], 4),
        (f"{base} + change(lpop) + change(lavg_pay)", {}, changes, 6),
    ]:
        classic, bayes = (
            quietly(f, formula, counties, **columns | options).aggregate("cohort").overall
            for f in (did_classic, did_bayes)
        )
        assert round(classic.params.item(), digits) == expected
        assert abs(bayes.params.item() - expected) < classic.bse.item()


@BOTH
def test_leads_that_are_zero_by_construction_are_left_out(function):
    fit = quietly(function, "y ~ lag(y) + lag(y, 2)", panel(), **LONG)
    assert list(fit.aggregate("event", max_e=0).tidy()["event_time"]) == [-4, -3, 0]
    assert fit.pretrend_test().n_cells == 3
    assert "as good as random" in " ".join(str(fit.summary()).split())


def test_a_lag_before_the_first_period_skips_the_cohort():
    fit = quietly(did_classic, "y ~ lag(x, 4)", panel(), **LONG)
    assert set(fit.tidy()["cohort"]) == {5}
    assert set(fit.diagnostics["skipped"].dropna()) == {"a lag falls before the first period"}
    with pytest.raises(DataError, match="a lag falls before the first period"):
        did_classic("y ~ lag(x, 5)", panel(), **LONG)


def test_a_lag_does_not_reach_across_a_period_that_everyone_lacks():
    fit = quietly(did_classic, "y ~ lag(x, 2)", panel().query("t != 2"), **LONG)
    assert set(fit.tidy()["cohort"]) == {5}


def test_a_missing_later_value_is_counted():
    data = panel()
    data.loc[(data["id"] < 3) & (data["t"] == 6), "x"] = np.nan
    with pytest.warns(
        DidBayesWarning, match=r"3 units because of missing or infinite 'change\(x\)'"
    ):
        did_classic("y ~ change(x)", data, **LONG)


def test_your_own_function_keeps_its_meaning():
    def lag(values):
        return values**2

    data = panel()
    assert_same(did_classic("y ~ lag(z)", data, **LONG), did_classic("y ~ I(z**2)", data, **LONG))
    named = data.rename(columns={"z": "change"})
    assert_same(did_classic("y ~ change", named, **LONG), did_classic("y ~ z", data, **LONG))
    assert lag(2) == 4


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ change(y)", "outcome .* is among the covariates"),
        ("y ~ lag(g)", "cohort 'g' is among"),
        ("y ~ lag(x, 0)", "at least 1"),
        ("y ~ lag(x, -1)", "at least 1"),
        ("y ~ lag(x, 1.5)", "whole number"),
        ("y ~ change(x, 2)", "must be written as"),
        ("y ~ np.log(lag(pop))", r"lag\(np.log\(x\)\)"),
        ("y ~ lag(change(x))", "inside another call"),
        ("change(y) ~ x", "give its levels"),
        ("y ~ lag(nothing)", "nothing"),
    ],
)
def test_terms_that_are_refused(formula, message):
    with pytest.raises(DataError, match=message):
        did_bayes(formula, panel(), **LONG)


def test_designs_that_refuse_them():
    with pytest.raises(DataError, match="nobody is seen twice"):
        did_bayes("y ~ lag(z)", two_waves(), **STATES)
    with pytest.raises(DataError, match="column of its own"):
        did_bayes("y ~ change(z)", two_waves(), treat="D")
    with pytest.raises(DataError, match="placebo policy"):
        simulate.placebo("y ~ lag(x):z", panel(), time="t", unit="id")
    with pytest.raises(DataError, match="no base period"):
        did_classic("y ~ change(x)", panel(), method="twfe", **LONG)


def warns_of_a_bad_control(data, formula="y ~ change(x)"):
    return any("bad control" in w for w in quietly(did_classic, formula, data, **LONG).warnings)


@pytest.mark.parametrize("selection", ["none", "on the drift", "on the level", "few treated"])
def test_the_warning_of_a_bad_control_is_rare_without_cause(selection):
    fired = []
    for seed in range(40):
        data = panel(
            seed, *([40, range(1, 7), (4, *[0] * 19)] if selection == "few treated" else [])
        )
        pull = {"on the drift": 0.5 * data["t"], "on the level": 2 * 0.7 ** data["t"]}.get(
            selection, 0
        )
        fired.append(warns_of_a_bad_control(data.assign(x=data["x"] + pull * (data["g"] > 0))))
    assert np.mean(fired) <= 0.05


@pytest.mark.parametrize("years", [range(1, 7), [3, 4]])
def test_a_covariate_that_the_treatment_moves_warns(years):
    data = panel(0, 400, years, (0, 4))
    data["x"] += 1.5 * data["on"]
    assert warns_of_a_bad_control(data)
    assert not warns_of_a_bad_control(data, "y ~ x")
