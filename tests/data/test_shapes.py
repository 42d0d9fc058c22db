"""Every shape of data, and the rules that turn a panel into cells."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, PANEL, assert_same, long_panel, quietly

from didbayes import GP, DataError, did_bayes, simulate


def test_wide_and_long_two_period_data_agree(panel):
    long = panel[panel["time"].isin([2002, 2003]) & (panel["cohort"] != 2004)]
    wide = (
        long.pivot(index=["unit", "treat", "x1", "x2"], columns="time", values="y")
        .add_prefix("y")
        .reset_index()
    )
    expected = did_bayes("I(y2003 - y2002) ~ x1 + x2", wide, treat="treat")
    assert list(expected.params.index) == ["ATT"]
    for treat in ("treat", "status"):
        result = did_bayes("y ~ x1 + x2", long, treat=treat, time="time", unit="unit")
        pd.testing.assert_frame_equal(result.draws, expected.draws)
        assert "differenced over time" in str(result.summary())
    cells = did_bayes("y ~ x1 + x2", long, **PANEL)
    assert list(cells.params.index) == ["ATT(2003, 2003)"]
    assert_same(cells, expected)


@pytest.mark.parametrize(
    "columns", [{"treat": "status", "cohort": None}, {"treat": "status"}, {"treat": "treat"}]
)
def test_treatment_and_cohort_describe_the_same_panel(panel, fit, clean, columns):
    assert_same(fit(panel, **columns), clean)


def test_units_from_an_index(panel, fit, clean):
    for levels in (["unit", "time"], ["time", "unit"]):
        assert_same(fit(panel.set_index(levels), unit=None), clean)
    assert_same(fit(panel.set_index(["unit", "time", "x1"])), clean)


def test_row_numbers_in_an_index_are_not_units(panel, fit):
    expected = fit(panel, cluster="unit")
    waves = {t: wave.sample(frac=1, random_state=t) for t, wave in panel.groupby("time")}
    renumbered = {t: wave.reset_index(drop=True) for t, wave in waves.items()}
    for frame in (pd.concat(waves), pd.concat(renumbered)):
        assert_same(fit(frame, unit=None, cluster="unit"), expected)
        with pytest.raises(DataError, match="needs unit="):
            fit(frame, unit=None, cluster=None)
    named = pd.concat(renumbered, names=["wave", "row"])
    assert_same(fit(named, unit=None, cluster="unit"), expected)
    assert_same(fit(named, unit=None, cluster=["unit", "state"]), fit(panel))
    assert_same(fit(named.rename_axis(["wave", "unit"]), unit=None), fit(panel))


def test_weights_that_change_are_those_of_each_cells_base():
    data = simulate.staggered(90, periods=5, cohorts=(5,))
    data["w"] = np.random.default_rng(0).lognormal(size=len(data))
    result = quietly(did_bayes, "y ~ 1", data, weights="w", base_period="varying", **PANEL)
    levels, weights, cohorts = (
        data.pivot(index="unit", columns="time", values=name) for name in ("y", "w", "cohort")
    )
    for t in range(2, 6):
        arms = (cohorts[t] == cohort for cohort in (5, 0))
        means = [np.average(levels[t] - levels[t - 1], weights=weights[t - 1] * a) for a in arms]
        assert result.params[f"ATT(5, {t})"] == pytest.approx(means[0] - means[1])


def test_a_cohorts_share_is_its_weight_in_its_own_base_period():
    data = long_panel(150, range(2000, 2021), (0, 2002, 2019), noise=1e-3)
    data = data.assign(y=data["y"] + 2 * data["on"] * (data["g"] == 2019), w=1.05 ** data["t"])

    def first_effect(frame):
        return did_bayes("y ~ 1", frame, weights="w", **LONG).aggregate("event").params["ATT(e=0)"]

    assert first_effect(data) == pytest.approx(np.average([1, 3], weights=[1, 1.05**17]), abs=0.01)
    deflated = data["w"] / data.groupby("t")["w"].transform("mean")
    assert first_effect(data.assign(w=deflated)) == pytest.approx(2, abs=0.01)


def test_first_differences_are_summed(panel, fit, clean):
    panel["y"] = panel.groupby("unit")["y"].diff()
    assert_same(fit(panel, differenced=True), clean)
    control = panel.loc[panel["treat"] == 0, "unit"].iloc[0]
    panel.loc[(panel["unit"] == control) & (panel["time"] == 2003), "y"] = np.nan
    lost = clean.tidy()["n_control"] - fit(panel, differenced=True, quiet=True).tidy()["n_control"]
    assert list(lost) == [0, 1, 1, 1, 1, 0]  # The cells that span 2002 to 2003.


def test_never_treated_names_the_code(panel, fit, clean):
    shifted = panel.assign(
        time=panel["time"] - 2003, cohort=(panel["cohort"] - 2003).clip(lower=-99)
    )
    assert_same(fit(shifted, never_treated=-99), clean)


def test_formulas_with_interactions_transforms_and_the_callers_functions(panel):
    def squash(values):
        return np.tanh(values / width)

    width, C = 2.0, "a constant"  # noqa: F841 (it must not hide the formula's C)
    made = panel.assign(a=squash(panel["x1"]), b=panel["x1"] * panel["x2"], c=panel["x2"] / 2)
    result = did_bayes("y ~ squash(x1) + x1:x2 + {x2 / 2} + C(region)", panel, **PANEL)
    assert_same(result, did_bayes("y ~ a + b + c + region", made, **PANEL))


def test_covariates_and_weights_come_from_the_base_period(panel, fit, clean):
    spoilt = ~panel["time"].isin([2002, 2003])
    noise = np.random.default_rng(0).uniform(1, 9, len(panel))
    assert_same(
        fit(panel.assign(x1=panel["x1"].mask(spoilt, noise), w=panel["w"].mask(spoilt, noise))),
        clean,
    )
    # Without shared length-scales, one cohort's base period says nothing about another's cells.
    alone = {"gp": GP(pooling="cell"), "quiet": True}
    result = fit(panel.assign(x1=panel["x1"].mask(panel["time"] == 2003, noise)), **alone)
    assert list(np.isclose(result.params, fit(panel, **alone).params)) == [True] * 3 + [False] * 3


@pytest.mark.parametrize("control_group", ["never_treated", "not_yet_treated"])
@pytest.mark.parametrize("base_period", ["universal", "varying"])
@pytest.mark.parametrize("anticipation", [0, 1])
def test_cells_of_an_unbalanced_panel_with_a_gap(control_group, base_period, anticipation):
    data = simulate.staggered(200, periods=8, cohorts=(4, 6, 7), weights=True)
    data = data[data["time"] != 5].sample(frac=0.85, random_state=0)
    options = {
        "control_group": control_group,
        "base_period": base_period,
        "anticipation": anticipation,
    }
    result = quietly(did_bayes, "y ~ 1", data, draws=100, **data.attrs["columns"], **options)
    levels, units = (
        data.pivot(index="unit", columns="time", values="y"),
        data.groupby("unit").first(),
    )
    expected = {}
    for g in (4, 6, 7):
        for t in levels:
            base = max(p for p in levels if p + anticipation < g)
            if base_period == "varying" and t < g - anticipation:
                base = max((p for p in levels if p < t), default=t)
            if base != t:
                later = (units["cohort"] > max(t, base) + anticipation) & (units["cohort"] != g)
                controls = (units["cohort"] == 0) | (later & (control_group == "not_yet_treated"))
                arms = [
                    (levels[t] - levels[base])[arm].dropna()
                    for arm in (units["cohort"] == g, controls)
                ]
                means = [np.average(arm, weights=units["weights"][arm.index]) for arm in arms]
                expected[f"ATT({g}, {t})"] = (means[0] - means[1], *map(len, arms))
    table = result.tidy().set_index("term")[["estimate", "n_treated", "n_control"]]
    assert list(table.index) == list(expected)
    np.testing.assert_allclose(table, list(expected.values()), atol=1e-10)


def test_known_scores_follow_a_series_index():
    data = simulate.paper_dgp(2, 300)
    expected = did_bayes("dy ~ x1", data, treat="treat", propensity=data["score"].to_numpy())
    assert_same(did_bayes("dy ~ x1", data[::-1], treat="treat", propensity=data["score"]), expected)


def test_fractional_periods_stored_at_different_precisions(panel, fit, clean):
    time, cohort = (2001 + (panel[name] - 2001) / 10 for name in ("time", "cohort"))
    mixed = panel.assign(time=time.astype("float32"), cohort=cohort.where(panel["cohort"] > 0))
    assert_same(fit(mixed, quiet=True), clean)


@pytest.mark.parametrize("names", [["unit", "state"], ("state", "unit"), ["state"]])
def test_nested_cluster_columns_cluster_by_the_coarser(panel, fit, clean, names):
    result = fit(panel, cluster=names, unit="unit" if len(names) == 1 else None)
    pd.testing.assert_frame_equal(result.draws, clean.draws)
    assert "60 (state)" in str(result.summary())
