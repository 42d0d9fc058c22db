"""Effects by level, along a covariate and by dose."""

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL, fit_design, quietly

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
        fit = did_bayes("y ~ 1", data, by="rare", **PANEL)
    noise = data[data["cohort"] == 0].groupby("unit")["y"].diff().std()
    assert noise < fit.heterogeneity().bse.iloc[1] < 1.4 * noise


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
