"""The working model of the noise, against dense likelihoods and known truths."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly
from scipy import stats
from scipy.special import expit, softmax

from didbayes import did_bayes
from didbayes.estimators.bayes.cluster_noise import noise_components
from didbayes.variance.components import fit_components


def test_components_are_the_posterior_means_of_the_dense_likelihood():
    rng, parts = np.random.default_rng(0), np.repeat(np.arange(12), [1, 2, 3] * 4)
    clusters, weights = parts // 3, rng.uniform(0.3, 3, 24)
    y = rng.normal(size=24) + rng.normal(size=12)[parts] + rng.normal(size=4)[clusters]
    grid = np.meshgrid(np.linspace(-7, 5, 13), *[np.linspace(-10, 10, 21)] * 2, indexing="ij")
    rho, fine, coarse = (own.reshape(-1, 1, 1) for own in (expit(grid[0]), *np.exp(grid[1:])))
    covariances = np.eye(24) * (1 - rho + rho * weights.mean() / weights)
    covariances += fine * (parts[:, None] == parts) + coarse * (clusters[:, None] == clusters)
    forms = np.linalg.inv(covariances) @ y @ y
    mass = softmax(-(24 * np.log(forms) + np.linalg.slogdet(covariances)[1]) / 2)
    found = fit_components(y[:, None], weights, [parts, clusters])
    means = [mass @ own.ravel() for own in grid]
    np.testing.assert_allclose(
        [found.rho, *found.shocks], [expit(means[0]), *np.exp(means[1:])], 1e-5
    )


def test_averages_are_told_from_equally_noisy_units():
    rng = np.random.default_rng(0)
    weights, noise, units = rng.lognormal(size=500), rng.standard_normal((500, 1)), np.arange(500)
    assert fit_components(noise, weights, [units]).rho < 0.05
    assert fit_components(noise / np.sqrt(weights[:, None]), weights, [units]).rho > 0.8


@pytest.mark.parametrize("covariates", ["none that matter", "dummies"])
def test_the_clusters_covariates_do_not_hide_their_shock(covariates):
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(40), 20)
    inputs = (np.eye(40) if covariates == "dummies" else rng.normal(size=(40, 15)))[clusters]
    y = rng.normal(size=40)[clusters] + rng.normal(size=800)
    assert noise_components(inputs, y[:, None], np.ones(800), clusters).shocks[0] in (1, 2, 4)


@pytest.mark.parametrize("design", ["panel", "clusters", "survey", "triple"])
@pytest.mark.parametrize("own_sd", [0.3, 3.0])
def test_one_treated_unit_borrows_a_variance_scaled_by_its_past(design, own_sd):
    rng = np.random.default_rng(0)
    data = long_panel(150, range(1, 61), (0,), effect=0.0)
    data["y"] *= np.append(own_sd, rng.lognormal(size=149))[data["id"]]
    data["g"], columns = 58 * (data["id"] == 0), LONG
    if design != "panel":
        twins = data.assign(y=data["y"] * (design != "triple") + 0.01 * rng.normal(size=len(data)))
        data = pd.concat([data.assign(half=1), twins.assign(half=0)], ignore_index=True)
        data = data.assign(state=data["id"], id=2 * data["id"] + data["half"])
        columns = columns | {"cluster": "state"}
        columns |= {"survey": {"panel": False, "unit": None}, "triple": {"eligible": "half"}}.get(
            design, {}
        )
    fit = quietly(did_bayes, "y ~ 1", data, **columns | {"draws": 5000})
    controls = np.exp(2) / 149
    assert fit.bse.iloc[-1] == pytest.approx(np.sqrt(2 * (own_sd**2 + controls)), rel=0.3)


def test_a_past_that_says_nothing_is_not_believed():
    data = long_panel(400, range(1, 7), (0,), effect=0.0)
    data["g"] = 5 * (data["id"] == 0)
    data.loc[(data["id"] == 0) & (data["t"] < 5), "y"] *= 0.2
    fit = quietly(did_bayes, "y ~ 1", data, **LONG | {"draws": 5000})
    assert fit.bse.iloc[-1] == pytest.approx(np.sqrt(2), rel=0.25)


def test_a_steady_pre_trend_does_not_excuse_itself():
    data = long_panel(100, range(1, 11), (0,), effect=0.0)
    data["y"] *= np.random.default_rng(1).lognormal(size=100)[data["id"]]
    data["g"] = 8 * (data["id"] == 0)
    drifting = data.assign(y=data["y"] + 5 * data["t"] * (data["id"] == 0))
    plain, tilted = (quietly(did_bayes, "y ~ 1", own, **LONG) for own in (data, drifting))
    np.testing.assert_allclose(tilted.bse, plain.bse, rtol=0.02)
    assert tilted.pretrend_test().pvalue < 0.001


@pytest.mark.parametrize("states", [3, 4, 12])
def test_few_paired_clusters_get_students_interval(states):
    rng, state = np.random.default_rng(states), np.repeat(np.arange(states), 20)
    data = pd.DataFrame({"state": state, "d": np.arange(len(state)) % 2})
    data["y"] = rng.normal(size=(states, 2))[state, data["d"]] + rng.normal(size=len(state))
    gaps = data.groupby(["state", "d"])["y"].mean().unstack().diff(axis=1)[1]
    fit = quietly(did_bayes, "y ~ 1", data, treat="d", cluster="state", draws=100_000)
    half = stats.t.ppf(0.975, states - 1) * gaps.sem()
    assert np.ptp(fit.conf_int().to_numpy()) / 2 == pytest.approx(half, rel=0.02)
