"""trends="synthetic": the history as an input of the process."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, assert_same, factor_panel, long_panel, quietly

from didbayes import GP, did_bayes, did_classic
from didbayes.estimators.bayes import feature_model
from didbayes.estimators.bayes.reductions import history
from didbayes.gp.noise import fit_noise

DATA = factor_panel(48, 12, {8: 6, 10: 6}).assign(
    state=lambda d: d["id"] // 2, w=lambda d: 1 + d["id"] % 3
)
DESIGNS = {
    "plain": {},
    "covariates": {"formula": "y ~ x"},
    "weights and clusters": {"weights": "w", "cluster": "state"},
    "not yet treated": {"control_group": "not_yet_treated"},
    "varying base": {"base_period": "varying"},
    "classic": {"function": did_classic},
}


def fit(data=DATA, formula="y ~ 1", function=did_bayes, **options):
    return quietly(function, formula, data, **(LONG | {"trends": "synthetic"} | options))


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
def test_constants_of_units_and_periods_change_nothing_and_an_effect_adds(options):
    treated = (DATA["g"] > 0) & (DATA["t"] >= DATA["g"])
    # SDID's ridge, as published, counts the periods' effects as noise unless they are linear.
    by_period = DATA["t"] ** (1 if "function" in options else 2)
    y = 7 * (DATA["y"] + 50 * np.cos(DATA["id"]) + by_period)
    before, after = fit(**options), fit(DATA.assign(y=y + 14 * treated), **options)
    later = before.tidy()["event_time"].to_numpy() >= 0
    np.testing.assert_allclose(after.params / 7 - 2 * later, before.params, atol=1e-4)
    np.testing.assert_allclose(after.bse / 7, before.bse, rtol=2e-3)


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_leads_are_forecasts_that_have_not_seen_their_periods(function):
    data = factor_panel(30, 15, {13: 5})
    bumped = data.assign(y=data["y"] + 3.0 * ((data["g"] > 0) & (data["t"] == 11)))
    before, after = fit(data, function=function), fit(bumped, function=function)
    leads = [f"ATT(13, {year})" for year in (9, 10, 11, 12)]
    assert list(before.params.index[:4]) == leads
    np.testing.assert_allclose((after.params - before.params)[leads], [0, 0, 3, 0], atol=1e-8)


def test_the_check_sees_a_departure_before_treatment():
    data = factor_panel(40, 15, {13: 8})
    early = data.assign(y=data["y"] + (data["g"] > 0) * (data["t"] - 9).clip(0))
    assert fit(data).pretrend_test().pvalue > 0.05 > 0.001 > fit(early).pretrend_test().pvalue


def test_adoption_that_follows_the_trend_is_no_effect():
    data = factor_panel(120, 16, {}, cycle=0.0)
    data["g"] = 13 * ((data["trend"] > 0.3) & (data["id"] % 3 == 0))
    usual, ours = (fit(data, trends=trends).aggregate() for trends in ("parallel", "synthetic"))
    assert usual.params.item() > 0.6
    assert abs(ours.params.item()) < 2 * ours.bse.item() < 0.4


def test_a_covariate_shows_what_the_history_cannot():
    data = factor_panel(150, 10, {})
    data["g"] = 8 * ((data["x"] > 0) & (data["id"] % 3 == 0))
    data["y"] += 2 * data["x"] * (data["t"] >= 8)
    assert fit(data).aggregate().params.item() > 1.2
    assert fit(data, "y ~ x").aggregate().params.item() == pytest.approx(0, abs=0.3)


def test_one_treated_unit_is_covered():
    tails = [
        fit(factor_panel(25, 10, {9: 1}, seed=seed), draws=200).aggregate().pvalues.item()
        for seed in range(40)
    ]
    assert np.mean(np.array(tails) < 0.05) <= 0.125 and 0.35 < np.mean(tails) < 0.7


def test_a_random_walks_steps_have_the_variance_of_the_time_that_they_take(monkeypatch):
    years, rng = np.array([1, 2, 6, 7, 8, 17, 18, 22]), np.random.default_rng(0)
    data = long_panel(1000, years, (0,) * 9 + (22,))
    data["y"] = rng.normal(size=(1000, 22)).cumsum(axis=1)[:, years - 1].ravel()
    fit_over_time, factors = history._fit_over_time, []

    def recorded(*arguments):
        factors.append(fit_over_time(*arguments))
        return factors[-1]

    monkeypatch.setattr(history, "_fit_over_time", recorded)
    fit(data)
    variances = (factors[-1] ** 2).sum(axis=1)
    np.testing.assert_allclose(variances / variances[0], np.diff(years), rtol=0.15)


def test_first_differences_give_the_same_fit():
    assert_same(fit(DATA.assign(y=DATA.groupby("id")["y"].diff()), differenced=True), fit())


def test_counties_by_state_give_the_answer_of_their_means():
    counties, rng = DATA.loc[DATA.index.repeat(6)], np.random.default_rng(1)
    counties = counties.assign(
        county=6 * counties["id"] + np.arange(len(counties)) % 6,
        y=counties["y"] + rng.normal(size=len(counties)),
    )
    means = fit(counties.groupby(["id", "t", "g"], as_index=False)["y"].mean()).aggregate()
    ours = fit(counties, unit="county", cluster="id").aggregate()
    assert ours.params.item() == pytest.approx(means.params.item(), abs=0.2 * means.bse.item())
    assert ours.bse.item() == pytest.approx(means.bse.item(), rel=0.1)


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_a_past_out_of_the_controls_reach_warns_until_it_is_logged(function):
    data = factor_panel(30, 12, {10: 1})
    data["y"] = np.exp(0.1 * data["t"] + 0.02 * data["y"] + 3 * (data["g"] > 0))
    assert any("take a logarithm" in text for text in fit(data, function=function).warnings)
    assert not any("reproduce" in text for text in fit(data, "np.log(y) ~ 1", function).warnings)


def test_gaps_and_short_pasts_are_counted():
    gapped = fit(DATA[(DATA["id"] != 59) | (DATA["t"] > 4)])  # Too much of its past is absent.
    assert_same(gapped, fit(DATA[DATA["id"] != 59]))
    assert "absent" in gapped.warnings[0] and gapped.nobs == 59
    assert "too short a past" in fit(DATA[DATA["t"] > 5]).warnings[0]
    with pytest.raises(ValueError, match="too short a past"):
        fit(DATA[DATA["t"] > 7])


@pytest.mark.parametrize("unit", [0, 59])
def test_a_short_gap_is_interpolated_beside_the_periods_effects(unit):
    data = DATA[DATA["g"] != 10].assign(y=lambda d: d["y"] + 10 * np.cos(3 * d["t"]))
    data = data.assign(id=pd.factorize(data["id"])[0])
    unit = min(unit, data["id"].max())
    is_gap = (data["id"] == unit) & (data["t"] == 3)
    wide = data.pivot(index="id", columns="t", values="y")
    others = wide[(data.groupby("id")["g"].first() == 0) & (wide.index != unit)].mean()
    by_hand = others[3] + (wide.loc[unit] - others)[[2, 4]].mean()
    gapped, filled = fit(data[~is_gap]), fit(data.assign(y=data["y"].mask(is_gap, by_hand)))
    assert gapped.nobs == filled.nobs
    later = gapped.tidy()["event_time"].to_numpy() >= 0
    assert np.all(np.abs(gapped.params - filled.params)[later] < 0.1 * filled.bse[later])


def test_a_period_that_most_units_lack_is_no_part_of_the_history():
    early = DATA[(DATA["id"] == 59) & (DATA["t"] == 1)].assign(t=0, y=100.0)
    longer = fit(pd.concat([early, DATA]), never_treated=0).aggregate()
    usual = fit(DATA).aggregate()
    assert longer.params.item() == pytest.approx(usual.params.item(), abs=1e-6)
    assert longer.bse.item() == pytest.approx(usual.bse.item(), rel=0.05)


def test_controls_without_noise_give_the_exact_effect():
    data = DATA.assign(y=DATA["id"] + 0.1 * DATA["t"] + 2.0 * (DATA["g"] == 8) * (DATA["t"] >= 8))
    for function in (did_bayes, did_classic):
        by_cohort = fit(data, function=function).aggregate("cohort").params
        np.testing.assert_allclose(by_cohort, [2, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"inference": "model"}, "needs inference='robust'"),
        ({"dose": "x"}, "dose= cannot apply"),
        ({"panel": False}, "panel=False cannot apply"),
        ({"formula": "y ~ lag(y)"}, "lag"),
        ({"formula": "y ~ x", "trim": 0.1}, "trim= cannot apply"),
        ({"formula": "y ~ x", "gp": GP(pooling="cell")}, "pooling"),
        ({"function": did_classic, "formula": "y ~ x"}, "no covariates.*Use did_bayes"),
        ({"function": did_classic, "weights": "w"}, "no weights.*Use did_bayes"),
        ({"function": did_classic, "method": "twfe"}, "'twfe' cannot apply"),
        ({"function": did_classic, "inference": "placebo", "trends": "parallel"}, "needs trends="),
    ],
)
def test_what_cannot_be_combined_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**options)


def test_questions_that_need_one_base_are_refused():
    result = fit()
    event = result.aggregate("event")
    for question in (event.relax_parallel_trends, event.sensitivity, result.condition_on_pretrends):
        with pytest.raises(ValueError, match="synthetic"):
            question()


def test_the_patterns_are_the_covariances_of_their_shocks():
    """A level that reverts to its mean, and the integral of a growth rate that does."""
    times = np.array([0.0, 1, 2, 4, 5])
    patterns = history._patterns(times, None, slice(0, 4), slice(0, 4))
    differences = np.diff(np.eye(5), axis=0)
    for pattern, memory in zip(patterns[1:3], (1.5, 6), strict=True):
        levels = np.exp(-np.abs(times[:, None] - times) / memory) / 2
        np.testing.assert_allclose(pattern, differences @ levels @ differences.T)
    np.testing.assert_allclose(patterns[3], np.diag(np.diff(times)))
    fine = np.arange(0.005, 5, 0.01)
    integrals = 0.01 * ((times[:-1, None] < fine) & (fine < times[1:, None]))
    for pattern, memory in zip(patterns[4:6], (1.5, 10), strict=True):
        rates = np.exp(-np.abs(fine[:, None] - fine) / memory) / (2 * memory**2)
        np.testing.assert_allclose(pattern, integrals @ rates @ integrals.T, rtol=1e-4)


def test_a_clusters_history_counts_against_the_noise_of_its_mean(monkeypatch):
    """With no signal in the histories, the noise ratio is capped: by 12 for each unit in a mean."""
    caps = []

    def recording(space, training, centred, row_noise, gp, most):
        caps.append(most * (1 / 4 + row_noise.shock))
        return fit_noise(space, training, centred, row_noise, gp, most)

    monkeypatch.setattr(feature_model, "fit_noise", recording)
    data = long_panel(80, range(1, 11), [0] * 12 + [8] * 4).eval("state = id // 4")
    quietly(did_bayes, "y ~ 1", data, **LONG, cluster="state", trends="synthetic")
    assert caps and caps == pytest.approx([12.0] * len(caps))
