"""paths(), control_weights() and relative(), against means taken by hand."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, factor_panel, quietly, two_waves

from didbayes import DataError, compare, did_bayes, did_classic, simulate

DATA = factor_panel(40, 8, {5: 8, 7: 6}).assign(
    y=lambda d: 20 + d["y"], w=lambda d: 1 + d["id"] % 3
)
WIDE = DATA.pivot(index="id", columns="t", values="y")
UNITS = DATA.groupby("id").first()


def fit(formula="y ~ 1", function=did_bayes, data=DATA, **options):
    return quietly(function, formula, data, **(LONG | options))


def mean_path(cohort):
    own = UNITS["g"] == cohort
    return np.average(WIDE[own], axis=0, weights=UNITS["w"][own])


def test_the_counterfactual_is_the_base_plus_the_controls_change():
    result = fit(weights="w")
    path, controls, treated = result.paths(5), mean_path(0), mean_path(5)
    np.testing.assert_allclose(path["observed"], treated)
    np.testing.assert_allclose(path["counterfactual"], treated[3] + controls - controls[3])
    assert list(path["kind"]) == ["estimated"] * 3 + ["reference"] + ["estimated"] * 4
    limits = result.conf_int().loc["ATT(5, 8)"]
    np.testing.assert_allclose(
        path.iloc[-1][["conf_high", "conf_low"]].astype(float), treated[-1] - limits
    )
    drawn = result.plot_paths(5).lines
    np.testing.assert_allclose(
        [line.get_ydata() for line in drawn[:2]], path[["observed", "counterfactual"]].T
    )
    assert len(result.plot_paths().figure.axes) == 2


@pytest.mark.parametrize(
    ("formula", "function", "options"),
    [
        ("y ~ 1", did_bayes, {}),
        ("y ~ x + trend", did_bayes, {}),
        ("y ~ x", did_bayes, {"control_group": "not_yet_treated"}),
        ("y ~ x", did_classic, {}),
        ("y ~ x", did_classic, {"method": "ipw"}),
        ("y ~ x", did_classic, {"method": "or"}),
    ],
)
def test_the_weighted_controls_give_the_effect(formula, function, options):
    result, changes = fit(formula, function, weights="w", **options), WIDE[6] - WIDE[4]
    weights = result.control_weights("ATT(5, 6)")
    effect = mean_path(5)[5] - mean_path(5)[3] - (weights * changes).sum()
    assert weights.sum() == pytest.approx(1) == result.control_weights().sum()
    assert effect == pytest.approx(result.params["ATT(5, 6)"], abs=1e-6)


def test_a_surveys_weights_are_signed_and_by_row():
    data = two_waves()
    result = did_bayes("y ~ z", data, treat="D", time="t", panel=False)
    effect = (
        data.query("D == 1 and t == 1")["y"].mean() - (result.control_weights() * data["y"]).sum()
    )
    assert effect == pytest.approx(result.params.item())
    np.testing.assert_allclose(
        result.paths()["observed"], data.query("D == 1").groupby("t")["y"].mean()
    )


def test_a_fitted_past_is_the_weighted_controls_shifted_to_the_treated():
    result = fit(function=did_classic, data=DATA[DATA["g"] != 5], trends="synthetic")
    synthetic = (result.control_weights() @ WIDE[UNITS["g"] == 0]).loc[:6]
    shifted = synthetic + (WIDE[UNITS["g"] == 7].mean().loc[:6] - synthetic).mean()
    fitted = result.paths().query("kind == 'fitted'")
    np.testing.assert_allclose(fitted["counterfactual"], shifted[fitted["time"]])


def test_relative_effects_are_ratios_of_totals():
    result, sizes = fit(weights="w"), UNITS.groupby("g")["w"].sum()
    paths = result.paths().query("event_time >= 0")
    totals = paths[["observed", "counterfactual"]].mul(paths["cohort"].map(sizes), axis=0)
    by_event = totals.groupby(paths["event_time"]).sum()
    relative = result.aggregate("event", min_e=0).relative()
    np.testing.assert_allclose(
        relative.params, by_event["observed"] / by_event["counterfactual"] - 1
    )
    overall, observed = (
        result.aggregate(),
        totals["observed"].sum() / paths["cohort"].map(sizes).sum(),
    )
    expected = overall.params / (observed - overall.params)
    np.testing.assert_allclose(overall.relative().params, expected)
    pd.testing.assert_frame_equal(result.relative().aggregate().tidy(), overall.relative().tidy())
    assert "ratio of totals" in relative.summary().as_text()
    table = compare({"Levels": overall, "Share": overall.relative()}).as_dataframe()
    assert table.loc["Effect", "Share"] == "Relative"


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: fit("I(y - 20) ~ 1").aggregate().relative(), "clearly positive"),
        (lambda: fit().relative().relative(), "already"),
        (lambda: fit().contrast({"ATT(5, 6)": 1}).relative(), "contrasts"),
        (lambda: fit(function=did_classic, method="twfe").paths(), "no cells"),
        (lambda: did_bayes("dy ~ 1", simulate.smooth(60), treat="treat").paths(), "in levels"),
        (lambda: fit().condition_on_pretrends().control_weights(), "not offered"),
        (lambda: fit("y ~ x", pilot="forest").control_weights(), "learner"),
    ],
)
def test_what_has_no_meaning_is_refused(ask, cause):
    with pytest.raises(DataError, match=cause):
        quietly(ask)
