"""Refits, power, and the robustness table."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly
from scipy import stats

from didbayes import DataError, DidBayesWarning, did_bayes, did_classic, simulate

DATA = long_panel(36, range(1, 9), (0, 5, 0, 7)).eval("w = 1 + id % 5")
DATA["x"] = np.sin(DATA["id"])
FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]


def figures(result):
    return result.tidy()[FIGURES].iloc[0].tolist()


def test_each_unit_left_out_is_the_fit_without_it():
    data = DATA.assign(id="u" + DATA["id"].astype(str), y=DATA["y"] + 50)
    result = did_bayes("y ~ 1", data, **LONG).relative().leave_one_out()
    table = result.tidy().set_index("left_out")
    assert len(table) == 36 and table["treated"].sum() == 18 and result.refused == 0
    for unit in ("u0", "u13"):
        by_hand = did_bayes("y ~ 1", data[data["id"] != unit], **LONG).aggregate().relative()
        assert table.loc[unit, FIGURES].tolist() == pytest.approx(figures(by_hand))
    assert "12 of 36 that move it most" in result.summary().as_text()


def test_a_refused_refit_is_counted_and_reported():
    fit = quietly(did_bayes, "y ~ 1", DATA.query("g == 0 or id == 1"), **LONG)
    with pytest.warns(DidBayesWarning, match="refused 1 of 19 refits.*no treated units"):
        result = fit.leave_one_out()
    assert result.tidy().dropna(subset="error")["left_out"].tolist() == [1] and result.refused == 1
    assert "1 refused" in result.plot().get_ylabel()


def test_a_placebo_date_sees_no_real_effect_and_no_anticipation():
    large = DATA.assign(y=DATA["y"] + 1000 * DATA.eval("g > 0 and t >= g - 1"))
    one, other = (did_bayes("y ~ 1", data, anticipation=1, **LONG) for data in (DATA, large))
    pd.testing.assert_frame_equal(one.placebo_date(2).tidy(), other.placebo_date(2).tidy())
    assert "adoption 2 periods earlier" in one.placebo_date(2).summary().as_text()
    with pytest.raises(DataError, match="still lies within anticipation=1"):
        one.placebo_date(1)
    with pytest.raises(DataError, match="With adoption 7 periods earlier, the data give no"):
        one.placebo_date(7)


def test_with_one_treated_unit_every_other_is_tried_once():
    data = DATA.query("g == 0 or id == 1")
    test = quietly(did_classic, "y ~ 1", data, **LONG).randomization_test(5)
    by_hand = {
        unit: quietly(did_classic, "y ~ 1", data.eval(f"g = 5 * (id == {unit})"), **LONG)
        .aggregate()
        .tvalues.item()
        for unit in data["id"].unique()
    }
    expected = pd.Series(by_hand)
    found = test.tidy().set_index("treated")["statistic"].sort_index()
    np.testing.assert_allclose(found, expected.drop(1))
    assert test.pvalue == pytest.approx((expected.abs() >= abs(expected[1])).mean())
    assert len(test.plot().lines) >= 19


def test_a_randomization_test_depends_on_its_seed_alone():
    shuffled = DATA.sample(frac=1, random_state=0).eval("id = 100 - id")
    one, other = (did_bayes("y ~ 1", data, **LONG) for data in (DATA, shuffled))
    test = one.randomization_test(19)
    pd.testing.assert_frame_equal(test.tidy(), other.randomization_test(19).tidy())
    as_far = (test.tidy()["statistic"].abs() >= abs(test.statistic)).sum()
    assert test.pvalue == (1 + as_far) / 20
    assert test.statistic == pytest.approx(one.aggregate().tvalues.item(), rel=0.1)
    assert (
        one.randomization_test(19, seed=1).tidy()["estimate"].isin(test.tidy()["estimate"]).sum()
        == 0
    )


def test_the_rows_of_the_table_are_the_calls_that_they_name():
    options = LONG | {"weights": "w"}
    fit = quietly(did_bayes, "y ~ x", DATA, **options)
    result = quietly(fit.robustness)

    def overall(function, formula="y ~ x", **changes):
        return quietly(function, formula, DATA, **options | changes).aggregate()

    expected = {
        "main": fit.aggregate(),
        "control_group": overall(did_bayes, control_group="not_yet_treated"),
        "no_covariates": overall(did_bayes, "y ~ 1"),
        "no_weights": overall(did_bayes, weights=None),
        "classic": overall(did_classic),
        "imputation": overall(did_classic, method="imputation"),
        "twfe": overall(did_classic, method="twfe"),
        "trends": overall(did_bayes, trends="synthetic"),
        "relaxed": fit.aggregate("event").relax_parallel_trends().overall,
        "conditioned": quietly(fit.condition_on_pretrends).aggregate(),
        "placebo_date": quietly(fit.placebo_date, 2).aggregate(),
    }
    table = result.tidy().set_index("row")
    for name, by_hand in expected.items():
        assert table.loc[name, FIGURES].tolist() == pytest.approx(figures(by_hand)), name
    left_out = fit.leave_one_out().tidy()["estimate"]
    assert table.loc["leave_one_out", "estimate"].tolist() == [left_out.min(), left_out.max()]
    marked = set(table.index[table["estimand_differs"]]) - {"leave_one_out"}
    assert marked == {"no_weights", "twfe", "relaxed", "placebo_date"} and not result.omitted
    assert len(result.plot().get_yticklabels()) == 13


def test_the_table_says_what_it_leaves_out_and_takes_a_choice_of_rows():
    fit = did_bayes("y ~ 1", DATA, trends="synthetic", **LONG)
    result = fit.robustness(["twfe", "no_weights", "trends"])
    assert result.tidy()["label"].tolist() == ["Main estimate (DR Bayes)", "Parallel trends"]
    assert "cannot apply with trends='synthetic'" in result.omitted["twfe"]
    assert "Not shown (no weights): The fit has none." in result.as_latex()
    with pytest.raises(ValueError, match="Did you mean 'twfe'"):
        fit.robustness(["twf"])


def test_raw_trends_are_the_cohorts_weighted_means():
    ax = did_bayes("y ~ 1", DATA, weights="w", **LONG).plot_trends()
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    for label, cohort in (("Cohort 7", 7), ("Never treated", 0)):
        rows = DATA[DATA["g"] == cohort]
        sums = rows.eval("total = w * y").groupby("t")[["total", "w"]].sum()
        np.testing.assert_allclose(lines[label], sums["total"] / sums["w"])
    assert [
        line.get_xdata()[0]
        for line in ax.lines
        if line.get_linestyle() == ":" and len(line.get_xdata())
    ] == [
        4.5,
        6.5,
    ]


def test_power_has_its_closed_forms():
    event = quietly(did_classic, "y ~ 1", DATA, **LONG).aggregate("event")
    np.testing.assert_allclose(event.minimum_detectable_effect(), 2.801582 * event.bse, 1e-5)
    np.testing.assert_allclose(event.power(-3 * event.bse), 0.850839, 1e-5)
    overall = did_bayes("y ~ 1", DATA, **LONG | {"draws": 50_000}).aggregate()
    dof = overall._joint.influence.dof
    scale = overall.bse.item() * np.sqrt(1 - 2 / dof)
    expected = scale * stats.t.ppf([0.975, 0.9], dof).sum()
    assert overall.minimum_detectable_effect(0.9).item() == pytest.approx(expected, rel=0.01)
    with pytest.raises(ValueError, match="must lie between alpha"):
        overall.minimum_detectable_effect(80)
    with pytest.raises(ValueError, match="one for each of the terms"):
        event.power([1, 2])


def test_the_rejection_rate_counts_intervals_that_exclude_zero():
    study = simulate.monte_carlo(
        lambda seed: simulate.staggered(90, effect=0.5, seed=seed), replications=6
    )
    rows = study.replications
    expected = (rows["low"] * rows["high"] > 0).mean()
    assert 0 < expected < 1 and study.summary()["rejection_rate"].item() == expected
