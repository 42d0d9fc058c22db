"""Partial pooling and normal priors, against closed forms and a plain Gibbs sampler."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly
from scipy import stats

from didbayes import DataError, DidBayesWarning, compare, did_bayes, did_classic, join
from didbayes.joint.estimates import ByCluster
from didbayes.joint.factors import Factor, FactorDistribution
from didbayes.joint.influence import OWN, Influence
from didbayes.questions.shrinkage import (
    Scales,
    _Contrasts,
    _propagate,
    exchangeable,
    shrink,
    smooth_path,
)

DATA = long_panel(60, range(1, 9), (0, 3, 0, 4, 0, 5, 6, 7)).eval("y = y + 2 * on * (g == 5)")
PRIORS = {"groups": exchangeable(6), "path": smooth_path(np.array([0.0, 1, 2, 4, 5, 6]))}
ESTIMATES = np.array([0.2, -0.9, 0.7, 6.0, 1.1, 0.1])
ROOT = np.diag([1, 0.6, 1.5, 1, 0.8, 2]) + 0.4 * np.tri(6, k=-1).T


def normal(estimates, root):
    terms = {OWN: ByCluster(np.arange(len(root)), root)}
    factors = [Factor(np.arange(len(estimates)), root)]
    influence = Influence.known(terms, len(estimates))
    return FactorDistribution(estimates, factors, 40_000, 0, np.inf, True, influence)


def given_scales(prior, sds):
    """The mean and covariance of the coefficients, with a flat prior on the free ones."""
    design = np.hstack(prior)
    weighted = np.linalg.solve(ROOT.T @ ROOT, design).T
    covariance = np.linalg.inv(weighted @ design + np.diag(np.append(0.0, sds**-2.0)))
    return covariance @ weighted @ ESTIMATES, covariance


TYPICAL = np.median(np.linalg.norm(ROOT, axis=0))


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_fixed_scales_give_the_normal_posterior(prior):
    sds = np.array([0.5, 1, 0.3, 4, 0.7, 0.2])
    fixed = Scales(np.ones(1), sds[None] / TYPICAL, np.zeros(1))
    found = shrink(normal(ESTIMATES, ROOT), np.arange(6), prior, 0, fixed).effects
    mean, covariance = given_scales(prior, sds)
    design = np.hstack(prior)
    np.testing.assert_allclose(found.estimates, design @ mean, atol=1e-8)
    np.testing.assert_allclose(found.covariance(), design @ covariance @ design.T, 0.03, 0.02)


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_the_posterior_is_that_of_a_gibbs_sampler(prior):
    rng = np.random.default_rng(0)
    grid = TYPICAL * np.geomspace(0.25, 100, 400)
    mixing, spread, draws, spreads = np.ones(6), TYPICAL, [], []
    for _ in range(12_000):
        mean, covariance = given_scales(prior, spread * mixing)
        coefficients = mean + np.linalg.cholesky(covariance) @ rng.normal(size=7)
        shrunk = coefficients[1:]
        log_density = np.log(grid / (1 + (grid / TYPICAL) ** 2))
        log_density += np.log(grid / (grid**2 + shrunk[:, None] ** 2)).sum(axis=0)
        spread = grid[np.argmax(log_density + rng.gumbel(size=len(grid)))]
        mixing = np.sqrt((1 + (shrunk / spread) ** 2) / rng.chisquare(2, 6))
        draws.append(np.hstack(prior) @ coefficients)
        spreads.append(spread)
    found = shrink(normal(ESTIMATES, ROOT), np.arange(6), prior, 0)
    sds = np.std(draws, axis=0)
    assert np.all(np.abs(found.effects.estimates - np.mean(draws, axis=0)) < 0.06 * sds)
    limits = np.quantile(draws, [0.05, 0.95], axis=0).T
    assert np.all(np.abs(found.effects.interval(0.1) - limits) < 0.12 * sds[:, None])
    assert np.mean(np.log(found.spread)) == pytest.approx(np.mean(np.log(spreads)), abs=0.08)


def test_a_singular_covariance_keeps_what_is_known_exactly():
    root = np.column_stack([ROOT[:, :5], ROOT[:, 4]])
    found = shrink(normal(ESTIMATES, root), np.arange(6), exchangeable(6), 0).effects
    np.testing.assert_allclose(found.draws[:, 4] - found.draws[:, 5], 1.0, atol=1e-6)


def test_the_seed_does_not_move_the_estimates():
    one, other = (
        quietly(did_bayes, "y ~ 1", DATA, by="id", seed=seed, **LONG | {"draws": 5000})
        for seed in (0, 1)
    )
    for ask in (
        lambda f: f.heterogeneity(),
        lambda f: f.aggregate("cohort"),
        lambda f: f.aggregate("event"),
    ):
        first, second = ask(one).pool(), ask(other).pool()
        assert ((first.params - second.params).abs() < 0.02 * first.bse).all()


def test_leads_are_left_alone_and_everything_says_what_was_done():
    event = did_bayes("y ~ 1", DATA, **LONG).aggregate("event")
    smoothed = event.pool()
    leads = (event.tidy()["event_time"] < 0).to_numpy()
    pd.testing.assert_frame_equal(smoothed.conf_int()[leads], event.conf_int()[leads])
    assert smoothed.tidy()["pooled"].tolist() == list(~leads)
    assert smoothed.cumulative().params.iloc[-1] == pytest.approx(smoothed.params[~leads].sum())
    table = compare({"a": event, "b": smoothed})
    assert table.as_dataframe().loc["Prior"].tolist() == ["No", "Smoothed"]
    for ax in (smoothed.plot(), smoothed.cumulative().plot()):
        assert ax.get_ylabel().endswith("smoothed")
    assert "b, smoothed" in [text.get_text() for text in table.plot().get_legend().get_texts()]
    with pytest.raises(ValueError, match="cannot name a lead"):
        event.pool(["ATT(e=-2)", "ATT(e=0)"])
    with pytest.raises(DataError, match="Ask it of aggregate"):
        did_bayes("y ~ 1", DATA, **LONG).pool()


def test_proportional_trends_pool_the_logarithms():
    counts = DATA.assign(y=np.exp(DATA["y"] / 4 + DATA["g"]))
    cohorts = quietly(did_classic, "y ~ 1", counts, trends="proportional", **LONG).aggregate(
        "cohort"
    )
    shares = cohorts.relative()
    root = np.linalg.cholesky(shares.cov_params()).T / (1 + shares.params.to_numpy())
    logs = shrink(
        normal(np.log1p(shares.params.to_numpy()), root), np.arange(5), exchangeable(5), 0
    )
    for pooled in (cohorts.pool().relative(), shares.pool()):
        np.testing.assert_allclose(pooled.params, np.expm1(logs.effects.estimates), 1e-6)


def test_joined_fits_pool_their_overall_effects():
    fits = {
        k: quietly(did_classic, "y ~ 1", rows, **LONG) for k, rows in DATA.groupby(DATA["id"] // 20)
    }
    pooled = join(fits).pool()
    expected = join({k: fit.aggregate() for k, fit in fits.items()}).pool()
    assert list(pooled.params.index) == ["0: ATT", "1: ATT", "2: ATT"]
    np.testing.assert_allclose(pooled.params, expected.params, 1e-6)


def test_a_normal_prior_on_a_normal_estimate_is_conjugate():
    event = quietly(did_classic, "y ~ 1", DATA, **LONG).aggregate("event")
    estimate, sd = event.overall.params.item(), event.overall.bse.item()
    result = event.with_prior(1.2, 0.3)
    precision = sd**-2 + 0.3**-2
    assert result.params.item() == pytest.approx((estimate / sd**2 + 1.2 / 0.3**2) / precision)
    assert result.bse.item() == pytest.approx(precision**-0.5)
    assert result.disagreement == pytest.approx((estimate - 1.2) / np.hypot(sd, 0.3))
    every = event.with_prior(1.2, 0.3, term="ATT").params
    assert every.filter(regex=r"e=\d").mean() == pytest.approx(result.params.item())
    with pytest.raises(ValueError, match="sd positive"):
        event.with_prior(0, 0)


@pytest.mark.parametrize("mean", [1.0, -3.0])
def test_student_tails_give_way_to_a_prior_and_a_conflict_warns(mean):
    overall = did_bayes("y ~ 1", DATA, **LONG | {"draws": 20_000}).aggregate()
    dof = overall._joint.influence.dof
    scale = overall._joint.exact_sd().item() * np.sqrt(1 - 2 / dof)
    grid = np.linspace(-6, 6, 20_001)
    density = stats.t.pdf(grid, dof, overall.params.item(), scale) * stats.norm.pdf(grid, mean, 0.3)
    density /= density.sum()
    if mean < 0:
        with pytest.warns(DidBayesWarning, match="The prior and the data conflict"):
            result = overall.with_prior(mean, 0.3)
    else:
        result = overall.with_prior(mean, 0.3)
    assert result.params.item() == pytest.approx(density @ grid, abs=1e-3)
    limits = np.interp([0.025, 0.975], density.cumsum(), grid)
    np.testing.assert_allclose(result.conf_int().iloc[0], limits, atol=3e-3)


def test_expectation_propagation_is_near_the_sum_over_all_scales():
    """Importance weights correct it, so a poor approximation would only cost precision."""
    values, covariance = np.array([0.4, 3.0, -1.0]), 0.3 * np.eye(3) + 0.7
    variances, prior = np.array([0.2, 1.0, 6.0]), np.array([0.5, 0.3, 0.2])
    contrasts = _Contrasts(values, np.eye(3), covariance)
    evidence, chances = _propagate(contrasts, variances, np.ones(1), np.log(prior)[None])
    masses = np.empty((3, 3, 3))
    for index in np.ndindex(3, 3, 3):
        total = covariance + np.diag(variances[list(index)])
        masses[index] = prior[list(index)].prod() * stats.multivariate_normal(cov=total).pdf(values)
    exact = [masses.sum(axis=others) / masses.sum() for others in ((1, 2), (0, 2), (0, 1))]
    np.testing.assert_allclose(chances[0], exact, atol=0.01)
    assert evidence.item() == pytest.approx(np.log(masses.sum() * (2 * np.pi) ** 1.5), abs=0.02)
