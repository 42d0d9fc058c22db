"""Robust inference against closed forms, dense algebra and short simulations."""

from functools import partial

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import fit_design, quietly

from didbayes import GP, did_bayes, simulate
from didbayes.estimators.bayes.small_sample import NoiseLaw, bootstrap_moments


def test_doubly_robust_matches_dense_algebra():
    """The formulas of docs/method.md, written out with matrices."""
    y, d, x = literal.sample(300)
    n, scores, folds = len(y), 1 / (1 + np.exp(-0.9 * x[:, 0])), np.arange(len(y)) % 3
    prior, odds, shares = literal.kernel(x, x) + 1e6, scores / (1 - scores), d / d.sum()

    def smoother(kernel, train):
        matrix = np.zeros((n, n))
        matrix[:, train] = np.linalg.solve(
            kernel[np.ix_(train, train)] + literal.SIGMA**2 * np.eye(train.sum()), kernel[train]
        ).T
        return matrix

    weights, pilot_mean = np.zeros(n), np.zeros(n)
    for fold in range(3):
        own, controls = folds == fold, (folds == fold) & (d == 0)
        riesz = shares * own - odds * controls / odds[controls].sum() * shares[own].sum()
        scale = (
            np.hypot(literal.NU, literal.SIGMA)
            * np.log(controls.sum())
            / np.sqrt(controls.sum())
            / odds[controls].mean()
        )
        pilot = smoother(prior, ~own & (d == 0))
        weights += riesz @ pilot + (shares * own - riesz) @ smoother(
            prior + scale**2 * np.outer(odds, odds), controls
        )
        pilot_mean[own] = (pilot @ y)[own]
    precision = np.linalg.inv(
        prior[np.ix_(d == 0, d == 0)] + literal.SIGMA**2 * np.eye((d == 0).sum())
    )
    residuals = precision @ y[d == 0] / np.diag(precision)
    posterior = (prior - smoother(prior, d == 0) @ prior)[np.ix_(d == 1, d == 1)]
    treated = d.sum()
    variance = (
        np.var((y - pilot_mean)[d == 1]) / (treated + 1) * (1 + 2 / (treated + 3))
        + ((weights[d == 0] * residuals) ** 2).sum()
        + (shares - weights) @ literal.kernel(x, x) @ (shares - weights)
        + (np.diag(posterior).mean() - posterior.mean()) / treated
        + 4 / (treated + 3) * 2 / (treated * (treated + 1)) * np.mean(residuals**2)
    )
    data = pd.DataFrame({"y": y, "d": d, "x1": x[:, 0], "x2": x[:, 1]})
    gp = GP(lengthscales=literal.LENGTHSCALES, signal_sd=literal.NU, noise_sd=literal.SIGMA)
    fit = quietly(
        did_bayes,
        "y ~ x1 + x2",
        data,
        treat="d",
        gp=gp,
        folds=folds,
        propensity=scores,
        draws=200_000,
    )
    freedom = fit.diagnostics["degrees_of_freedom"].iloc[0]
    assert fit.params["ATT"] == pytest.approx((shares - weights) @ y, abs=1e-5)
    assert fit.bse["ATT"] == pytest.approx(np.sqrt(variance * freedom / (freedom - 2)), rel=0.007)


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


def test_a_shock_that_treated_and_controls_share_cancels():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(400), 4)
    data = pd.DataFrame({"cluster": cluster, "treat": np.arange(1600) % 2})
    data["dy"] = 3 * rng.standard_normal(400)[cluster] + rng.standard_normal(1600)
    fit = did_bayes("dy ~ 1", data, treat="treat", cluster="cluster")
    assert fit.bse["ATT"] == pytest.approx(np.sqrt(2 / 800), rel=0.2)  # Ignoring it gives 0.22.


def test_bootstrap_moments_match_simulation():
    shares = np.array([0.7, 0.2, 0.05, 0.05])
    weights = np.random.default_rng(0).exponential(size=(400_000, 4)) * shares
    weights /= weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        bootstrap_moments(shares), [weights.mean(axis=0), weights.var(axis=0)], rtol=0.02
    )
    np.testing.assert_allclose(bootstrap_moments(np.full(5, 0.2))[1], 4 / (25 * 6), rtol=1e-6)


def test_noise_law_tells_averages_from_equally_noisy_clusters():
    rng = np.random.default_rng(0)
    sizes, noise = rng.lognormal(size=500), rng.standard_normal(500)
    law = NoiseLaw.fit(np.column_stack([noise, noise / np.sqrt(sizes)]), sizes)
    assert law.rho[0] < 0.05 and law.rho[1] > 0.8


def test_a_one_unit_cohort_gets_the_noise_of_one_unit():
    data = simulate.few_treated(controls=400)
    fit = quietly(did_bayes, "y ~ 1", data, **data.attrs["columns"])
    levels = data[data["cohort"] == 0].pivot(index="unit", columns="time", values="y")
    assert fit.bse["ATT(3, 3)"] == pytest.approx((levels[3] - levels[2]).std(), rel=0.05)


@pytest.mark.parametrize("design", [simulate.treated_by_cluster, simulate.staggered])
def test_default_intervals_cover(design):
    study = simulate.monte_carlo(design, replications=200, seed=11, n_jobs=2).summary().iloc[0]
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
