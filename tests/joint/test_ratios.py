"""Effects that are divided or multiplied by an estimated total."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quietly
from scipy import stats

from didbayes import DataError, did_bayes, did_classic
from didbayes.joint.estimates import ByCluster, Placed
from didbayes.joint.factors import FactorDistribution, cluster_factor, factors_beside

COUNTS = {"trends": "proportional"}
EVERY_INFERENCE = {
    "robust": (did_bayes, {}),
    "model": (did_bayes, {"inference": "model"}),
    "analytic": (did_classic, {}),
    "bootstrap": (did_classic, {"inference": "bayesian_bootstrap"}),
}


def as_long(outcomes, **columns):
    """Other columns have a value for each unit, or for each unit and period."""
    unit, time = np.divmod(np.arange(outcomes.size), outcomes.shape[1])
    others = {k: v[unit] if v.ndim == 1 else v.ravel() for k, v in columns.items()}
    return pd.DataFrame({"id": unit, "t": time + 1, "y": outcomes.ravel(), **others})


def fit(data, function=did_bayes, **options):
    return quietly(function, "y ~ 1", data, **(LONG | {"draws": 4000} | options))


def jackknife(statistic, *arrays):
    """The s.e. from leaving out one unit at a time."""
    kept = ~np.eye(len(arrays[0]), dtype=bool)
    values = [statistic(*(array[rows] for array in arrays)) for rows in kept]
    return np.sqrt((len(values) - 1) * np.var(values, axis=0))


def two_periods(share, *, multiplies, units=600, seed=0):
    rng, treated = np.random.default_rng(seed), np.arange(units) < units // 3
    y = rng.uniform(10, 30, (units, 1)) + rng.normal(size=(units, 2))
    y[treated, 1] += share * (y[treated, 1] if multiplies else 20)
    return y, treated


def share_by_hand(y, treated):
    counterfactual = y[treated, 0].mean() + np.diff(y[~treated]).mean()
    return y[treated, 1].mean() / counterfactual - 1


@pytest.mark.parametrize("inference", EVERY_INFERENCE)
@pytest.mark.parametrize("multiplies", [False, True])
@pytest.mark.parametrize("share", [-0.5, 1.0])
def test_a_share_has_the_jackknifes_sd(inference, multiplies, share):
    y, treated = two_periods(share, multiplies=multiplies)
    function, options = EVERY_INFERENCE[inference]
    relative = fit(as_long(y, g=2 * treated), function, **options).relative()
    expected = jackknife(share_by_hand, y, treated)
    assert relative.params.item() == pytest.approx(share_by_hand(y, treated))
    assert relative.bse.item() == pytest.approx(expected, rel=0.05)
    assert np.diff(relative.conf_int()).item() == pytest.approx(3.92 * expected, rel=0.07)


def test_model_inference_pairs_the_mean_with_the_effect_among_very_many_units():
    y, treated = two_periods(1.0, multiplies=True, units=7500)
    data = as_long(y, g=2 * treated)
    model, analytic = fit(data, inference="model").relative(), fit(data, did_classic).relative()
    assert model.bse.item() == pytest.approx(analytic.bse.item(), rel=0.05)


def test_a_classical_share_has_fiellers_interval_whatever_the_seed():
    y, treated = two_periods(0.5, multiplies=False, units=45)
    changes = np.diff(y[~treated]).ravel()
    on_treated = np.cov(np.diff(y[treated]).ravel(), y[treated, 0], ddof=0) / treated.sum()
    (a, b), (_, c) = on_treated + np.array([[1, -1], [-1, 1]]) * changes.var() / len(changes)
    total = y[treated, 0].mean() + changes.mean()
    effect, z = y[treated, 1].mean() - total, stats.norm.ppf(0.975)
    roots = np.roots([total**2 - z**2 * c, -2 * (effect * total - z**2 * b), effect**2 - z**2 * a])
    for seed in (0, 1):
        relative = fit(as_long(y, g=2 * treated), did_classic, seed=seed).relative()
        np.testing.assert_allclose(relative.conf_int().iloc[0], np.sort(roots), atol=2e-4)


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_levels_under_proportional_trends_have_the_jackknifes_sd(function):
    def by_hand(y, treated):
        before, after = y[treated].mean(axis=0)
        return after - before * y[~treated, 1].sum() / y[~treated, 0].sum()

    y, treated = two_periods(1.0, multiplies=True)
    result = fit(as_long(y, g=2 * treated), function, **COUNTS)
    assert result.bse.item() == pytest.approx(jackknife(by_hand, y, treated), rel=0.05)
    np.testing.assert_allclose(result.aggregate().conf_int(), result.conf_int())


def test_each_subgroups_level_under_proportional_trends_is_that_of_its_own_fit():
    y, treated = two_periods(1.0, multiplies=True, units=900)
    data = as_long(y, g=2 * treated, kind=np.array(["a", "b"])[np.arange(900) % 2])
    effects = fit(data, by="kind", **COUNTS).heterogeneity()
    alone = [fit(rows, **COUNTS) for _, rows in data.groupby("kind")]
    np.testing.assert_allclose(effects.bse, [one.bse.item() for one in alone], rtol=0.07)
    shares = [one.relative().bse.item() for one in alone]
    np.testing.assert_allclose(effects.relative().bse, shares, rtol=0.07)


@pytest.mark.parametrize("function", [did_bayes, did_classic])
@pytest.mark.parametrize("options", [{}, COUNTS])
def test_levels_and_shares_agree_about_zero(function, options):
    treated, excluded = np.arange(90) < 30, []
    for seed in range(15):
        y = np.random.default_rng(seed).poisson(np.c_[np.full(90, 12), 12 - 2 * treated])
        levels = fit(as_long(y, g=2 * treated), function, **options)
        results = levels, levels.relative()
        excluded.append([result.conf_int().to_numpy().prod() > 0 for result in results])
        assert results[1].pvalues.item() == pytest.approx(levels.pvalues.item(), abs=1e-3)
        assert excluded[-1][0] == excluded[-1][1] == (levels.pvalues.item() < 0.05)
    assert 0 < np.mean(excluded) < 1


def staggered(shares, units=300, levels=(100, 10, 100)):
    rng, kind = np.random.default_rng(0), np.arange(units) % 3
    cohorts = np.array([0, 3, 4])[kind]
    on = (cohorts[:, None] > 0) & (np.arange(1, 6) >= cohorts[:, None])
    untreated = np.array(levels)[kind, None] * rng.uniform(0.5, 1.5, (units, 1))
    y = (untreated + rng.normal(size=on.shape)) * (1 + np.array([0, *shares])[kind, None] * on)
    return y, cohorts


def overall_by_hand(y, cohorts, *, proportional):
    """The overall effect, and its share."""
    controls, observed, counterfactual, cells = y[cohorts == 0].mean(axis=0), 0, 0, 0
    for cohort in (3, 4):
        base, later = y[cohorts == cohort, cohort - 2, None], y[cohorts == cohort, cohort - 1 :]
        then, now = controls[cohort - 2], controls[cohort - 1 :]
        counterfactual += (base * now / then if proportional else base + now - then).sum()
        observed, cells = observed + later.sum(), cells + later.size
    return (observed - counterfactual) / cells, observed / counterfactual - 1


@pytest.mark.parametrize("function", [did_bayes, did_classic])
@pytest.mark.parametrize("proportional", [False, True])
@pytest.mark.parametrize("shares", [(0.5, 0.5), (1.0, 0.0)])
def test_the_mix_of_cohorts_counts_in_both_totals(function, proportional, shares):
    y, cohorts = staggered(shares)
    overall = fit(as_long(y, g=cohorts), function, **COUNTS if proportional else {}).aggregate()
    expected = jackknife(lambda *a: overall_by_hand(*a, proportional=proportional), y, cohorts)
    found = overall.bse.item(), overall.relative().bse.item()
    np.testing.assert_allclose(found, expected, rtol=0.12)


def test_shares_stay_paired_with_their_means_through_other_questions():
    """An effect in proportion to the level is known far better as a share than in levels."""
    y, cohorts = staggered((1.0, 1.0), levels=(100, 100, 100))
    result = fit(as_long(y, g=cohorts))
    event = result.aggregate("event")
    usual = event.relative().overall.bse.item()
    assert usual < 0.2 * event.overall.bse.item() / 100
    conditioned = quietly(result.condition_on_pretrends).aggregate("event").relative().overall
    relaxed = event.relative().relax_parallel_trends(drift=0, step_sd=0).overall
    assert conditioned.bse.item() < 0.35 * event.overall.bse.item() / 100
    assert relaxed.bse.item() < 0.35 * event.overall.bse.item() / 100
    bounded = event.relative().sensitivity(bounds=[0]).tidy().iloc[0, 1:]
    np.testing.assert_allclose(bounded, event.relative().overall.conf_int().iloc[0], atol=usual / 5)


def test_one_treated_unit_is_judged_against_its_own_outcome():
    y, _ = two_periods(0.0, multiplies=True, units=60)
    y[0, 1] *= 2
    levels = fit(as_long(y, g=2 * (np.arange(60) == 0)))
    np.testing.assert_allclose(levels.relative().draws, levels.draws / (y[0, 1] - levels.draws))


@pytest.mark.parametrize("inference", EVERY_INFERENCE)
def test_the_effect_per_dose_has_the_jackknifes_sd(inference):
    def by_hand(y, doses):
        treated = doses[:, -1] > 0
        changes = y[:, 2:] - y[:, [1]]
        effects = changes[treated].mean(axis=0) - changes[~treated].mean(axis=0)
        given = doses[treated, 2:].mean(axis=0)
        return [*effects / given.cumsum(), effects.sum() / given.sum()]

    rng, doses = np.random.default_rng(0), np.zeros((300, 5))
    doses[:150, 2:] = rng.integers(1, 6, size=(150, 1))
    y = 7 * doses + rng.normal(size=doses.shape)
    function, options = EVERY_INFERENCE[inference]
    switches = {"cohort": None, "treat": "d", "carryover": "any"}
    result = fit(as_long(y, d=doses), function, **switches, **options)
    per_dose = result.aggregate("event", min_e=0).per_dose()
    np.testing.assert_allclose([*per_dose.params, *per_dose.overall.params], by_hand(y, doses))
    found = [*per_dose.bse, *per_dose.overall.bse]
    np.testing.assert_allclose(found, jackknife(by_hand, y, doses), rtol=0.06)


@pytest.mark.parametrize("clusters", [5, 200])
def test_further_sums_have_the_right_covariance_with_the_first(clusters):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, clusters, 3))
    first[:, 2], first[-1] = first[:, 0], 0
    second[:, 0] = 2 * first[:, 1]
    terms = [Placed(np.arange(3), ByCluster(np.arange(clusters - 1), first[:-1]))]
    others = [Placed(np.arange(3), ByCluster(np.arange(clusters), second))]
    one, other = (
        FactorDistribution(np.zeros(3), list(factors), 10, 0, closed_form=True)
        for factors in ([cluster_factor(terms)], factors_beside(terms, others))
    )
    total = first + second
    np.testing.assert_allclose(one.plus(other).covariance(), total.T @ total, atol=1e-9)
    np.testing.assert_allclose(other.draws[:, 0], 2 * one.draws[:, 1], atol=1e-6)


def test_a_staggered_jackknife_weighs_the_cohorts_again_without_each_unit():
    """Without noise among the controls, synthetic DiD's effects are the units' own."""
    cohorts = np.repeat([5, 6, 0], [2, 3, 10])
    gains = np.append([1.0, 9.0, 2.0, 4.0, 3.5], np.zeros(10))
    on = (cohorts[:, None] > 0) & (np.arange(1, 8) >= cohorts[:, None])
    data = as_long(10 + gains[:, None] * on, g=cohorts)
    result = fit(data, did_classic, trends="synthetic", inference="jackknife").aggregate()
    expected = jackknife(lambda g, spans: np.average(g, weights=spans), gains, on.sum(axis=1))
    assert result.bse.item() == pytest.approx(expected, rel=0.01)
    assert result.relative().bse.item() == pytest.approx(expected / 10, rel=0.01)


def test_a_noisy_total_is_refused_and_the_advice_works():
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 1.5, (40, 1)) * rng.lognormal(0, 0.4, (40, 2))
    y[:4] = y[:4] / y[:4].sum()
    data = as_long(y, g=2 * (np.arange(40) < 4))
    with pytest.raises(DataError, match="are not. For an outcome .* trends='proportional'"):
        fit(data).relative()
    assert fit(data, **COUNTS).relative().conf_int().iloc[0, 0] > -1
