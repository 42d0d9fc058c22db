"""Robust inference against closed forms and short simulations."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design, quietly
from scipy import stats

from didbayes import GP, DidBayesWarning, did_bayes, simulate


@pytest.mark.parametrize("inference", ["robust", "model"])
@pytest.mark.parametrize("n", [400, 30_000])
def test_no_covariates_give_the_weighted_difference_of_means(inference, n):
    data = simulate.smooth(n).assign(w=np.random.default_rng(1).uniform(0.5, 2, n))
    fit = did_bayes("dy ~ 1", data, treat="treat", weights="w", inference=inference)
    means, variance = [], 0.0
    for _, arm in data.groupby("treat"):
        means.append(np.average(arm["dy"], weights=arm["w"]))
        variance += ((arm["w"] * (arm["dy"] - means[-1])) ** 2).sum() / arm["w"].sum() ** 2
    assert fit.params["ATT"] == pytest.approx(means[1] - means[0], abs=1e-10)
    assert fit.bse["ATT"] == pytest.approx(np.sqrt(variance), rel=0.06)


def test_a_large_sample_has_the_efficient_standard_deviation():
    """With half treated and lognormal odds, the influence function's variance is 4 exp(1/2)."""
    sds = [fit_design(simulate.smooth(20_000, seed=seed)).bse.item() for seed in range(3)]
    assert np.mean(sds) == pytest.approx(np.sqrt(4 * np.exp(0.5) / 20_000), rel=0.05)


def test_a_shock_that_treated_and_controls_share_cancels():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(400), 4)
    data = pd.DataFrame({"cluster": cluster, "treat": np.arange(1600) % 2})
    data["dy"] = 3 * rng.standard_normal(400)[cluster] + rng.standard_normal(1600)
    fit = did_bayes("dy ~ 1", data, treat="treat", cluster="cluster")
    assert fit.bse["ATT"] == pytest.approx(np.sqrt(2 / 800), rel=0.2)  # Ignoring it gives 0.22.


@pytest.mark.parametrize("shock", [0.0, 0.5])
def test_a_small_treated_state_among_large_ones_gets_its_own_noise(shock):
    rng, state = np.random.default_rng(0), np.repeat(np.arange(201), [3] + [40] * 200)
    change = rng.standard_normal(len(state)) + shock * rng.standard_normal(201)[state]
    data = pd.DataFrame({"dy": change, "state": state, "treat": state == 0})
    fit = quietly(did_bayes, "dy ~ 1", data, treat="treat", cluster="state")
    assert fit.bse.item() == pytest.approx(np.sqrt(1 / 3 + shock**2), rel=0.2)


def rare_events(treated_events, control_events):
    treat, position = np.arange(530) < 30, np.r_[np.arange(30), np.arange(500)]
    events = position < np.where(treat, treated_events, control_events)
    return did_bayes("y ~ 1", pd.DataFrame({"y": events, "treat": treat}), treat="treat")


def test_no_events_among_few_treated_units_borrow_the_controls_tail():
    fit, variance = rare_events(0, 15), 0.03 * 0.97
    prior = 2 + stats.bernoulli(14 / 500).stats("s") ** 2  # One event does not count.
    expected = np.sqrt(variance * (prior / (prior + 29) / 30 + 1 / 500))
    assert fit.bse.item() == pytest.approx(expected, rel=0.03)
    assert fit.pvalues.item() > 0.2


def test_an_outcome_too_rare_for_either_arm_warns():
    (warning,) = quietly(rare_events, 0, 2).warnings
    assert "very rare or skewed" in warning


def test_few_clusters_give_students_interval():
    rng = np.random.default_rng(3)
    noise = rng.standard_normal(6)
    data = pd.DataFrame({"dy": np.r_[noise, noise], "treat": np.arange(12) < 6})
    fit = quietly(did_bayes, "dy ~ 1", data, treat="treat", draws=100_000)
    plain = noise.var(ddof=1) / 6
    own, control = 5 / 7 * plain, plain + 2 / 7 * plain
    dof = 7 * (own + control) ** 2 / (own**2 + control**2) - 2
    expected = stats.t.ppf(0.975, dof) * np.sqrt(own + control)
    assert fit.conf_int().loc["ATT", 1] == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize(
    "data",
    [simulate.smooth(1500), simulate.staggered(weights=True, clusters=40)],
    ids=["one cell", "staggered"],
)
def test_the_estimate_ignores_the_seed_and_is_negated_with_the_outcome(data):
    fit, outcome = fit_design(data, draws=100), data.attrs["formula"].split()[0]
    np.testing.assert_array_equal(fit_design(data, draws=100, seed=7).params, fit.params)
    negated = fit_design(data.assign(**{outcome: -data[outcome]}), draws=100)
    np.testing.assert_allclose(negated.params, -fit.params, rtol=1e-10)


def test_a_one_unit_cohort_gets_the_noise_of_one_unit():
    data = simulate.few_treated((1,), controls=400)
    fit = quietly(did_bayes, "y ~ 1", data, **data.attrs["columns"])
    levels = data[data["cohort"] == 0].pivot(index="unit", columns="time", values="y")
    assert fit.bse["ATT(3, 3)"] == pytest.approx((levels[3] - levels[2]).std(), rel=0.05)


@pytest.mark.parametrize("design", [simulate.treated_by_cluster, simulate.staggered])
def test_default_intervals_cover(design):
    study = (
        simulate.monte_carlo(design, {"default": {"draws": 500}}, replications=100, seed=11)
        .summary()
        .iloc[0]
    )
    assert study["coverage"] >= 0.90
    assert study["length"] < 1.4 * 3.92 * study["rmse"]


@pytest.mark.parametrize("family", ["poisson", "bernoulli", "exponential"])
@pytest.mark.parametrize("options", [{"method": "or"}, {"folds": 3}], ids=["or", "dr"])
def test_families_agree_with_the_gaussian_fit_when_clustered(family, options):
    data = simulate.outcome_family(family, 600).assign(cluster=np.arange(600) // 4)
    fit = partial(fit_design, data, cluster="cluster", draws=2000, **options)
    gaussian = fit(family="gaussian")
    for inference in ("robust", "model"):
        result = fit(inference=inference)
        assert abs(result.params - gaussian.params).item() < gaussian.bse.item()
        assert 0.7 < (result.bse / gaussian.bse).item() < 1.4
        assert abs(result.draws.mean() - result.params).item() < 0.15 * result.bse.item()
        assert result.diagnostics["solver"].item() == "laplace"


@pytest.mark.parametrize("family", ["poisson", "exponential"])
def test_a_log_link_does_not_exponentiate_the_adjustment_at_extreme_scores(family):
    data = simulate.outcome_family(family)
    scores = np.where(data.index == data["treat"].idxmax(), 0.99, 0.5)
    fit = partial(fit_design, data, propensity=scores, draws=1000)
    assert fit(inference="model").bse.item() < 2 * fit().bse.item()


def test_far_from_every_control_the_effect_is_as_uncertain_as_the_prior():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 60, 300), np.full(100, 90.0)]
    data = pd.DataFrame({"x": x, "treat": x > 60, "y": np.sin(x) + 0.1 * rng.standard_normal(400)})
    gp = GP(lengthscales=1.0, signal_sd=2.0, noise_sd=0.1, mean=0.0)
    with pytest.warns(DidBayesWarning):
        fit = did_bayes("y ~ x", data, treat="treat", method="or", gp=gp)
    # Hardly any control has weight, so the tails are the heaviest allowed: Student's with 5.
    assert fit.bse.item() == pytest.approx(2.0 * stats.t(5).std(), rel=0.05)


@pytest.mark.parametrize("noise_sd", [None, 0.7])
def test_a_given_signal_leaves_the_noise_its_own_size_where_no_covariate_varies(noise_sd):
    data = simulate.smooth(400).assign(constant=1.0)
    gp = GP(signal_sd=1.0, noise_sd=noise_sd)
    fit = quietly(did_bayes, "dy ~ constant", data, treat="treat", gp=gp, inference="model")
    controls, treated = (arm["dy"] for _, arm in data.groupby("treat"))
    noise = noise_sd or controls.std()
    assert fit.diagnostics["noise_sd"].item() == pytest.approx(noise, rel=0.01)
    variance = noise**2 / len(controls) + treated.var() / len(treated)
    assert fit.bse.item() == pytest.approx(np.sqrt(variance), rel=0.04)


@pytest.mark.parametrize("inference", ["robust", "model"])
def test_a_given_signal_adds_no_noise_to_controls_that_have_none(inference):
    data = simulate.smooth(400)
    data["dy"] *= data["treat"]
    fit = fit_design(data, gp=GP(signal_sd=0.1), inference=inference)
    assert fit.diagnostics["noise_sd"].item() < 1e-4
    assert fit.bse.item() == pytest.approx(data.query("treat == 1")["dy"].sem(), rel=0.04)
