"""Effects by level, along a covariate and by dose."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, PANEL, fit_design, long_panel, quietly

from didbayes import DataError, DidBayesWarning, compare, did_bayes, simulate


def with_levels(data, ids):
    """Three levels with very different trends, whose effects differ by 2."""
    level = ids % 3
    on = (data["cohort"] > 0) & (data["time"] >= data["cohort"]) & (data.get("eligible", 1) == 1)
    outcome = data["y"] + level * (20 * data["time"] + 2 * on)
    return data.assign(kind=np.array(["a", "b", "c"])[level], y=outcome)


STAGGERED = simulate.staggered(600, periods=5, cohorts=(3, 4), effect=1.0, weights=True)
DESIGNS = {
    "two periods": simulate.staggered(600, periods=2, cohorts=(2,)),
    "weights": STAGGERED,
    "clusters": simulate.staggered(600, periods=4, cohorts=(3, 4), clusters=40),
    "cross-sections": simulate.cross_sections(2400),
    "survey of states": simulate.cross_sections(3000, states=40),
    "triple differences": simulate.triple_differences(1200, periods=3, cohorts=(3,)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_level_agrees_with_a_fit_on_it_alone(name):
    data = DESIGNS[name]
    data = with_levels(data, data.get("unit", pd.Series(np.arange(len(data)))) // 2)
    columns = data.attrs["columns"]
    fit = quietly(did_bayes, "y ~ 1", data, by="kind", **columns)
    levels = fit.heterogeneity()
    assert list(levels.tidy()["at"]) == ["a", "b", "c"]
    for level, part in data.groupby("kind"):
        alone = quietly(did_bayes, "y ~ 1", part, **columns).aggregate("simple")
        term = f"ATT(kind={level})"
        assert abs(levels.params[term] - alone.params.item()) < 0.25 * alone.bse.item()
        assert levels.bse[term] == pytest.approx(alone.bse.item(), rel=0.25)
    assert levels.equality_test().pvalue < 0.01


def test_levels_average_back_and_have_event_studies():
    data = with_levels(STAGGERED, STAGGERED["unit"])
    fit = quietly(did_bayes, "y ~ 1", data, by="kind", **data.attrs["columns"])
    levels, rows = fit.heterogeneity(min_e=1), data.query("cohort > 0 and time > cohort")
    shares = rows.groupby("kind")["weights"].sum() / rows["weights"].sum()
    overall = fit.aggregate("simple", min_e=1)
    assert levels.params @ shares.to_numpy() == pytest.approx(overall.params.item())
    # The rest of the overall effect's variance is that of the levels' shares.
    averaged = levels.draws @ shares.to_numpy()
    assert averaged.cov(overall.draws["ATT"]) == pytest.approx(averaged.var(), rel=0.15)
    event = levels.event_study("b")
    alone = quietly(did_bayes, "y ~ 1", data.query("kind == 'b'"), **data.attrs["columns"])
    alone = alone.aggregate("event")
    assert (abs(event.params - alone.params) < 0.25 * alone.bse).all()
    np.testing.assert_allclose(event.bse, alone.bse, rtol=0.3)
    assert event.tidy()["n_treated"].equals(alone.tidy()["n_treated"])
    assert abs(event.draws.corrwith(levels.event_study("a").draws)).max() < 0.3
    assert "ATT(kind=a)" in compare([levels, event.relax_parallel_trends()]).as_text()


@pytest.mark.parametrize("along", ["covariate", "dose"])
@pytest.mark.parametrize("shape", ["linear", "wavy"])
def test_a_curve_finds_the_truth_and_averages_back(along, shape):
    data = simulate.varying_effect(shape, 3000, along=along)
    fit, column = fit_design(data), "x1" if along == "covariate" else "dose"
    ask = fit.heterogeneity if along == "covariate" else fit.dose_response
    curve, treated = ask(), data.query("cohort > 0 and time == 2").sort_values(column)
    values, effects = treated[column].to_numpy(), treated["effect"].to_numpy()
    truth = np.interp(curve.tidy()["at"], values, effects)
    assert (abs(curve.params - truth) < 3.5 * curve.bse).all() and curve.bse.median() < 0.15
    slope = (
        np.polyfit(values, effects, 1)[0]
        if along == "covariate"
        else np.gradient(effects, values).mean()
    )
    assert abs(curve.slope.params.item() - slope) < 3 * curve.slope.bse.item() < 0.3
    assert ask(at=values).params.mean() == pytest.approx(fit.params.item())


def test_few_doses_are_levels_with_slopes_between_them():
    data = simulate.staggered(600, periods=2, cohorts=(2,))
    data["dose"] = (data["cohort"] > 0) * np.array([1, 2, 4])[data["unit"] % 3]
    response = did_bayes("y ~ 1", data, dose="dose", **PANEL).dose_response()
    changes = data.groupby("unit").agg(dose=("dose", "first"), dy=("y", lambda y: y.diff().sum()))
    means, sizes = changes.groupby("dose")["dy"].mean(), changes["dose"].value_counts()
    np.testing.assert_allclose(response.params, means[[1, 2, 4]] - means[0], atol=1e-8)
    rises = [means[2] - means[1], (means[4] - means[2]) / 2]
    assert response.slope.params.item() == pytest.approx(np.average(rises, weights=sizes[[2, 4]]))
    errors = changes.groupby("dose")["dy"].sem()
    np.testing.assert_allclose(response.bse, np.hypot(errors[[1, 2, 4]], errors[0]), rtol=0.1)
    assert "strong parallel" in " ".join(response.summary().as_text().split())


@pytest.mark.parametrize(
    ("formula", "by", "store"),
    [
        ("y ~ C(k)", "k", int),
        ("y ~ 1", "C(k)", int),
        ("y ~ 1", "k", "{:02d}".format),
        ("y ~ k", "k", "{:02d}".format),
        ("y ~ 1", "k", lambda code: "15+" if code == 15 else str(code)),
    ],
)
def test_codes_are_levels(formula, by, store):
    data = long_panel(900, [1, 2], (0, 2), effect=0.0, noise=0.01)
    code = data["id"] // 2 % 15 + 1
    data = data.assign(y=data["y"] + 2 * data["on"] * (code % 2), k=code.map(store))
    fit = did_bayes(formula, data, by=by, **LONG)
    assert len(fit.heterogeneity().params) == 15
    np.testing.assert_allclose(fit.heterogeneity(at=[7, 8]).params, [2, 0], atol=0.02)


@pytest.mark.parametrize("name", ["class", "C", "my `direct`", "a b", "np", "C(k)", 7])
@pytest.mark.parametrize("values", [["EU", "NA"], np.arange(50) / 7], ids=["levels", "curve"])
def test_any_column_can_be_by(name, values):
    data = long_panel(200, [1, 2], (0, 2)).assign(k=lambda d: np.resize(values, 100)[d["id"] // 2])
    expected = did_bayes("y ~ 1", data, by="k", **LONG).heterogeneity()
    result = did_bayes("y ~ 1", data.rename(columns={"k": name}), by=name, **LONG).heterogeneity()
    np.testing.assert_allclose(result.params, expected.params)
    assert len(result.params) == (2 if len(values) == 2 else 25)


@pytest.mark.parametrize("option", ["by", "dose"])
@pytest.mark.parametrize("cause", ["always treated", "missing covariate", "no base period"])
def test_dropped_units_shape_nothing(option, cause):
    data = long_panel(300, range(1, 5), (0, 3), noise=0.1)
    gone, level = (data["id"] < 20) & (data["g"] > 0), 1 + data["id"] % 3
    data["k"] = np.where(gone, 10 + data["id"], level) * ((data["g"] > 0) | (option == "by"))
    data["x"] = np.sin(data["id"]).mask(gone & (cause == "missing covariate"))
    data["g"] = data["g"].mask(gone & (cause == "always treated"), 1)
    data["y"] = data["y"].mask(gone & (data["t"] == 2) & (cause == "no base period"))
    fits = (quietly(did_bayes, "y ~ x", d, **{option: "k"}, **LONG) for d in (data, data[~gone]))
    ours, expected = (f.heterogeneity() if option == "by" else f.dose_response() for f in fits)
    assert list(ours.tidy()["at"]) == [1, 2, 3]
    np.testing.assert_allclose(ours.params, expected.params, atol=0.002)


def test_trimmed_units_do_not_choose_the_lengthscales():
    data, rng = long_panel(400, [1, 2, 3], (0,), noise=0.3), np.random.default_rng(1)
    x, z, wild = rng.normal(size=(3, 400))[:, data["id"]]
    treated = (rng.logistic(size=400)[data["id"]] < 1.5 * x).astype(int)
    data = data.assign(g=2 * treated, x=x, z=z, y=data["y"] + data["t"] * np.sin(2 * x))
    spoilt = data.assign(y=data["y"] + (1 - treated) * (x > 1.2) * data["t"] * 20 * wild)
    fits = [quietly(did_bayes, "y ~ x + z", d, trim=0.25, **LONG) for d in (data, spoilt)]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-3)


def test_units_without_a_dose_are_in_no_doses_leads():
    data = long_panel(400, range(1, 6), (0, 4), noise=0.01)
    leaves = (data["id"] < 100) & (data["g"] > 0)
    data = data.assign(d=data["on"] * (1 + data["id"] // 2 % 2), y=data["y"] + leaves * data["t"])
    fit = quietly(did_bayes, "y ~ 1", data[~leaves | (data["t"] < 4)], dose="d", **LONG)
    event = fit.dose_response().event_study(2)
    np.testing.assert_allclose(event.params, [0, 0, 1, 1], atol=0.01)
    assert set(event.tidy()["n_treated"]) == {75}


def test_the_slope_weighs_the_units():
    data = long_panel(600, [1, 2], (0, 2), effect=0.0, noise=1e-3)
    level = data["id"] // 2 % 3
    data = data.assign(k=level, w=np.array([10, 10, 1])[level], y=data["y"] + data["on"] * level**2)
    slope = did_bayes("y ~ 1", data, by="k", weights="w", **LONG).heterogeneity().slope
    expected = np.polyfit([0, 1, 2], [0, 1, 4], 1, w=np.sqrt([10, 10, 1]))[0]
    assert slope.params.item() == pytest.approx(expected, abs=1e-3)


def test_a_curves_band_allows_for_what_smoothing_erased():
    """Waves this faint are mostly smoothed away, and what is left of the error is mostly that."""
    held = []
    for seed in range(50):
        data = simulate.varying_effect("flat", 400, seed=seed)
        data["y"] += (data["cohort"] == data["time"]) * 0.35 * np.sin(4 * data["x1"])
        curve = quietly(
            did_bayes, "y ~ x1 + x2", data, **data.attrs["columns"], draws=500
        ).heterogeneity()
        truth, band = (
            1 + 0.35 * np.sin(4 * curve.tidy()["at"].values),
            curve.conf_int(simultaneous=True),
        )
        held.append(((band[0] <= truth) & (truth <= band[1])).all())
    assert np.mean(held) >= 0.86


def test_the_equality_check_sees_a_straight_line_at_its_stated_size():
    found = []
    for seed in range(60):
        data = long_panel(300, [1, 2], (0, 2), seed=seed)
        data["z"] = np.random.default_rng([seed, 1]).normal(size=300)[data["id"]]
        for slope in (0.0, 0.4):
            tilted = data.assign(y=data["y"] + slope * data["on"] * data["z"])
            curve = quietly(did_bayes, "y ~ 1", tilted, by="z", **LONG).heterogeneity()
            found.append([curve.equality_test().pvalue, curve.slope.pvalues.item()])
    (size, _), (power, slope_power) = (np.reshape(found, (60, 2, 2)) < 0.05).mean(axis=0)
    assert size <= 0.1
    assert power >= 0.75 * slope_power > 0.4


def test_didhetero_vignette(shared):
    data = shared("didhetero_vignette.csv")
    figures = shared("extensions_reference.json")["didhetero_vignette.csv"]["references"][1]
    columns = {"cohort": "G", "time": "period", "unit": "id", "control_group": "not_yet_treated"}
    fit = quietly(did_bayes, "Y ~ Z", data, by="Z", **columns)
    curve = fit.heterogeneity(max_e=0)
    band, truth = curve.conf_int(simultaneous=True), np.sin(np.pi * curve.tidy()["at"].values) + 1
    assert ((band[0] <= truth) & (truth <= band[1])).all()
    points = fit.heterogeneity(at=figures["published"]["z"], max_e=0)
    assert (points.bse <= 1.3 * np.array(figures["published"]["se"])).all()


def test_contdid_readme(shared):
    columns = {"cohort": "G", "time": "time_period", "unit": "id"}
    data, controls = shared("contdid_readme.csv.gz"), {"control_group": "not_yet_treated"}
    fit = did_bayes("Y ~ 1", data, dose="D", **columns, **controls)
    assert fit.aggregate("cohort").overall.params.item() == pytest.approx(-0.0265, abs=1e-4)
    low, high = fit.dose_response().slope.conf_int().iloc[0]
    assert low < 0 < high


def test_a_level_in_few_clusters_warns_and_borrows_noise():
    data = simulate.staggered(300, periods=2, cohorts=(2,))
    lone = data.loc[data["cohort"] > 0, "unit"].iloc[0]
    data["rare"] = (data["unit"] == lone) | ((data["cohort"] == 0) & (data["unit"] % 2 == 0))
    with pytest.warns(DidBayesWarning, match=r"rare = (1|True) \(1 cluster\)"):
        fit = did_bayes("y ~ 1", data, by="rare", draws=100_000, **PANEL)
    noise = data[data["cohort"] == 0].groupby("unit")["y"].diff().std()
    assert fit.heterogeneity().bse.iloc[1] == pytest.approx(noise, rel=0.03)


DOSED = simulate.varying_effect(n=200, along="dose", periods=3)


@pytest.mark.parametrize(
    ("dose", "message"),
    [
        (DOSED["dose"] * DOSED["time"], "changes after adoption"),
        (-DOSED["dose"], "negative"),
        (DOSED["dose"] + 1, "is positive"),
    ],
)
def test_impossible_doses_are_refused(dose, message):
    with pytest.raises(DataError, match=message):
        fit_design(DOSED.assign(dose=dose))


def test_unsupported_questions_are_refused():
    fit = fit_design(DOSED)
    for ask, message in (
        (fit.heterogeneity, "by="),
        (lambda: fit.dose_response(at=[9.0]), "within the treated units' range"),
        (lambda: fit.dose_response().event_study(1.0), "needs levels"),
        (lambda: fit_design(DOSED, inference="model"), "robust"),
        (lambda: fit_design(DOSED, by="x1"), "by="),
    ):
        with pytest.raises(ValueError, match=message):
            ask()
