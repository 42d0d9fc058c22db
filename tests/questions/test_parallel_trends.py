"""Relaxed, bounded and exact parallel trends, against closed forms and published numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, fit_design, long_panel, quietly

from didbayes import DataError, DidBayesWarning, compare, did_bayes, did_classic, simulate
from didbayes.joint.distribution import Joint
from didbayes.questions.bounds import _lasso_path, relative_magnitudes, smoothness
from didbayes.questions.random_walk import relax

DATA = simulate.staggered(400, periods=8, cohorts=(5, 6), effect=1.0)
HRS = {"cohort": "wave_hosp", "time": "wave", "unit": "hhidpn", "never_treated": 11}


@pytest.fixture(scope="module")
def classic():
    return fit_design(DATA, did_classic)


def published(shared, name):
    """An event study's law, its steps from the reference, and the reference figures."""
    table = shared(f"honestdid_{name}.csv")
    root = np.linalg.cholesky(table.filter(like="cov_").to_numpy()).T
    estimates, leads = table["betahat"].to_numpy(), (table["post"] == 0).sum()
    draws = estimates + np.random.default_rng(0).standard_normal((5000, len(root))) @ root
    steps = np.delete(np.arange(len(root) + 1.0) - leads, leads)
    references = shared("extensions_reference.json")[f"honestdid_{name}.csv"]["references"]
    return Joint(estimates, draws, root), steps, [entry["published"] for entry in references]


def closed_form(event, steps, drift, step_sd, drift_sd=0.0):
    pre, post, b = steps < 0, steps > 0, event.params.to_numpy() - drift * steps
    walk = np.minimum.outer(abs(steps), abs(steps)) * (np.outer(steps, steps) > 0)
    w = event.cov_params().to_numpy() + step_sd**2 * walk + drift_sd**2 * np.outer(steps, steps)
    gain = w[post][:, pre] @ np.linalg.inv(w[pre][:, pre])
    evidence = -np.linalg.slogdet(w[pre][:, pre])[1] - b[pre] @ np.linalg.solve(
        w[pre][:, pre], b[pre]
    )
    return b[post] - gain @ b[pre], w[post][:, post] - gain @ w[pre][:, post], evidence / 2


@pytest.mark.parametrize(("function", "rtol"), [(did_classic, 1e-9), (did_bayes, 0.04)])
@pytest.mark.parametrize("anticipation", [0, 1])
def test_a_fixed_walk_gives_the_closed_form(function, rtol, anticipation):
    event = fit_design(DATA, function, anticipation=anticipation).aggregate("event")
    times = event.tidy()["event_time"].to_numpy()
    mean, covariance, _ = closed_form(event, times + 1.0 + anticipation, 0.07, 0.1)
    relaxed = event.relax_parallel_trends(drift=0.07, step_sd=0.1)
    np.testing.assert_allclose(relaxed.params, mean, atol=1e-10)
    np.testing.assert_allclose(relaxed.bse, np.sqrt(np.diag(covariance)), rtol=rtol)
    np.testing.assert_allclose(relaxed.draws.std(), np.sqrt(np.diag(covariance)), rtol=0.04)
    np.testing.assert_allclose(relaxed.draws.mean(), mean, atol=0.02)
    assert relaxed.overall.params.item() == pytest.approx(mean[anticipation:].mean())


def test_a_learnt_walk_is_the_mixture_over_its_priors():
    drifting = simulate.staggered(400, periods=8, cohorts=(5, 6), pretrend=0.3)
    event = fit_design(drifting, did_classic).aggregate("event")
    steps = event.tidy()["event_time"].to_numpy() + 1.0
    leads = np.pad(event.cov_params().to_numpy()[steps < 0][:, steps < 0], (0, 1))
    scale = np.sqrt(np.diag(np.diff(np.diff(leads), axis=0)).min()) / 2
    grid = scale * np.tan(np.pi / 2 * (np.arange(60) + 0.5) / 60)
    parts = [closed_form(event, steps, 0.0, b, a) for a in grid for b in grid]
    means, covariances, evidence = map(np.array, zip(*parts, strict=True))
    mass = np.exp(evidence - evidence.max()) / np.exp(evidence - evidence.max()).sum()
    sd = np.sqrt(mass @ (np.einsum("kii->ki", covariances) + means**2) - (mass @ means) ** 2)
    relaxed = event.relax_parallel_trends()
    np.testing.assert_allclose(relaxed.params, mass @ means, atol=0.01)
    np.testing.assert_allclose(relaxed.bse, sd, rtol=0.06)
    low, high = relaxed.overall.conf_int().loc["ATT"]
    assert low < 0 < high < event.overall.conf_int().loc["ATT", 0]


def test_kwon_and_roth(shared):
    joint, steps, (_, prior, posterior) = published(shared, "lw")
    effects = relax(joint, steps, prior["mu"], prior["sigma"], 0).effects
    np.testing.assert_allclose(effects.estimates[:10], posterior["mean"], atol=0.03)
    np.testing.assert_allclose(effects.sd()[:10], posterior["sd"], atol=0.03)


@pytest.mark.parametrize(("name", "step"), [("ehec", 1), ("lw", 17)])
def test_smoothness_matches_honestdid(shared, name, step):
    joint, steps, (figures, *_) = published(shared, name)
    limits = smoothness(joint, steps, 1.0 * (steps == step), 0.05)
    for bound, low, high in zip(figures["M"], figures["lb"], figures["ub"], strict=True):
        np.testing.assert_allclose(limits(bound), [low, high], atol=0.01 * (high - low))


@pytest.mark.parametrize(
    ("name", "entry", "first"), [("ehec", 1, [1]), ("ehec", 2, [0.5, 0.5]), ("bc", 0, [1])]
)
def test_relative_magnitudes_are_close_to_honestdid(shared, name, entry, first):
    joint, steps, references = published(shared, name)
    target = np.zeros(len(steps))
    target[np.flatnonzero(steps > 0)[: len(first)]] = first
    limits, figures = relative_magnitudes(joint, steps, target, 0.05), references[entry]
    rows = np.column_stack([figures.get("Mbar", 1), figures["lb"], figures["ub"]])
    for bound, low, high in rows:
        ours, length = limits(bound), high - low
        assert np.ptp(ours) <= 1.25 * length
        assert ours[0] <= low + 0.03 * length and ours[1] >= high - 0.03 * length


@pytest.mark.parametrize("restriction", ["relative_magnitudes", "smoothness"])
def test_intervals_grow_and_reach_zero_at_the_breakdown(classic, restriction):
    event = classic.aggregate("event")
    default = event.sensitivity(restriction)
    value = default.breakdown
    assert default.tidy()["bound"].iloc[0] == 0 < value < default.tidy()["bound"].iloc[-1]
    table = event.sensitivity(restriction, np.linspace(0, 2 * value, 201)).tidy()
    assert (np.diff(table["conf_high"] - table["conf_low"]) >= 0).all()
    assert table["conf_low"][100] == pytest.approx(0, abs=2e-3) and table["conf_low"][98] > 0
    assert f"{value:.3g}" in default.summary().as_text()
    weights = dict.fromkeys(event.params.index[-4:], 0.25)
    assert event.sensitivity(restriction, term=weights).breakdown == pytest.approx(value)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_relaxing_continues_a_line_over_uneven_periods(function, dated):
    years = np.array([2000, 2002, 2005, 2007, 2012, 2015, 2016])
    data = long_panel(600, years, (0, 2012, 2015), effect=0.0, noise=0.01)
    data["y"] += 0.1 * (data["g"] > 0) * (data["t"] - 2000)
    if dated:
        data[["t", "g"]] = data[["t", "g"]].map(lambda y: f"{y}-03-15" if y else None)
    event = quietly(function, "y ~ 1", data, **LONG).aggregate("event")
    for relaxed in (event.relax_parallel_trends(), event.relax_parallel_trends(0.1, 0.0)):
        np.testing.assert_allclose(relaxed.params, 0, atol=0.02)
    with pytest.raises(DataError, match="evenly spaced.*relax_parallel_trends"):
        event.sensitivity()


def test_relaxing_counts_the_days_between_irregular_waves():
    days = np.array([0, 40, 170, 200, 390, 420])
    data = long_panel(600, days, (0, 390), effect=0.0, noise=0.01)
    data["y"] += 0.01 * (data["g"] > 0) * data["t"]
    dates = {day: pd.Timestamp("2010-01-05") + pd.Timedelta(days=day) for day in days}
    data = data.assign(t=data["t"].map(dates), g=data["g"].map({390: dates[390]}))
    event = quietly(did_classic, "y ~ 1", data, **LONG).aggregate("event")
    np.testing.assert_allclose(event.relax_parallel_trends().params, 0, atol=0.05)
    with pytest.raises(DataError, match="evenly spaced"):
        event.sensitivity("smoothness")


def test_a_gap_outside_the_window_changes_nothing():
    data = long_panel(200, [2003, *range(2005, 2016)], (0, 2012))
    fits = [quietly(did_classic, "y ~ 1", d, **LONG) for d in (data, data[data["t"] > 2003])]
    gapped, even = (fit.aggregate("event", min_e=-4) for fit in fits)
    np.testing.assert_allclose(
        gapped.relax_parallel_trends().params, even.relax_parallel_trends().params
    )
    pd.testing.assert_frame_equal(*(e.sensitivity("smoothness").tidy() for e in (gapped, even)))
    assert len(fits[0].condition_on_pretrends().params) == 4


def test_a_given_walk_has_the_variance_of_the_time_elapsed():
    data = long_panel(200, [2000, 2002, 2004, 2006, 2014], (0, 2006), noise=1e-4)
    event = quietly(did_classic, "y ~ 1", data, **LONG).aggregate("event")
    relaxed = event.relax_parallel_trends(drift=0.0, step_sd=1.0)
    np.testing.assert_allclose(relaxed.bse**2, [1, 5], rtol=1e-4)
    assert "A period is 2 in the units of t" in str(relaxed.summary())


@pytest.mark.parametrize(("units", "leads"), [(40, 30), (50, 20)])
def test_many_leads_and_few_clusters_keep_their_coverage(units, leads):
    limits = []
    for seed in range(100):
        data = long_panel(units, range(1999 - leads, 2004), (0, 2000), effect=0.0, seed=seed)
        event = quietly(did_bayes, "y ~ 1", data, **LONG).aggregate("event")
        table = event.sensitivity("smoothness", [0, 0.002]).tidy().to_numpy()[:, 1:]
        limits.append([*table, event.relax_parallel_trends(0, 0).overall.conf_int().iloc[0]])
    low, high = np.array(limits).T
    assert np.all(((low <= 0) & (high >= 0)).mean(axis=1) >= 0.89)
    # Under white noise the best estimator compares the mean of 4 periods with that of the others.
    assert np.mean(high[2] - low[2]) < 1.15 * 3.92 * np.sqrt(4 / units * (1 / 4 + 1 / leads))
    with pytest.warns(DidBayesWarning, match="Keep fewer leads with min_e="):
        event.to_honest_did()
    quietly(did_bayes, "y ~ 1", data, **LONG).aggregate("event", min_e=-4).to_honest_did()


def test_relaxing_with_few_clusters_sees_past_a_noisy_reference_period():
    results = []
    for seed in range(40):
        data = long_panel(40, range(1993, 2004), (0, 2000), effect=0.0, seed=seed)
        data.loc[data["t"] == 1999, "y"] += np.random.default_rng([seed, 1]).normal(0, 5, 40)
        event = quietly(did_bayes, "y ~ 1", data, **LONG).aggregate("event")
        overall = event.relax_parallel_trends().overall
        results.append([overall.params.item(), *overall.conf_int().iloc[0]])
    errors, low, high = np.array(results).T
    # The usual estimate carries all of that period's variance of 26.
    assert np.sqrt(np.mean(errors**2)) < np.sqrt(4 / 40 * (26 + 1 / 4)) / 3
    assert np.mean((low <= 0) & (high >= 0)) >= 0.9


def test_conditioning_pays_for_its_estimated_slope():
    """Regressing on one lead with d degrees of freedom costs d/(d - 2) in variance."""
    data = long_panel(12, [1, 2, 3], (0, 3))
    fit = quietly(did_bayes, "y ~ 1", data, **LONG | {"draws": 200_000})
    (lead, shared), (_, later) = fit.cov_params().to_numpy()
    inflation = quietly(fit.condition_on_pretrends).bse.item() ** 2 / (later - shared**2 / lead)
    assert 1.15 < inflation < 1.4  # For ten degrees of freedom it is 1.25.


def test_sensitivity_with_one_lead_in_closed_form(classic):
    event = classic.aggregate("event", min_e=-2, max_e=0)
    extrapolated = event.contrast([1, 1]).conf_int().to_numpy()
    line = event.sensitivity("smoothness", [0, 100]).tidy().to_numpy()
    np.testing.assert_allclose(line[:1, 1:], extrapolated, atol=1e-7)
    assert line[1, 2] == pytest.approx(
        event.params.sum() + 100 + 1.645 * np.ptp(extrapolated) / 3.92
    )
    usual = event.sensitivity(bounds=0, term="ATT(e=0)").tidy()
    np.testing.assert_allclose(usual.iloc[0, 1:], event.conf_int().iloc[1])


def test_conditioning_is_the_regression_on_the_leads():
    fit = fit_design(simulate.staggered(1500, periods=5, cohorts=(3, 4)), did_classic)
    lead, b, s = fit.tidy()["event_time"].to_numpy() < 0, fit.params, fit.cov_params().to_numpy()
    gain = s[~lead][:, lead] @ np.linalg.inv(s[lead][:, lead])
    given = quietly(fit.condition_on_pretrends)
    np.testing.assert_allclose(given.params, b[~lead] - gain @ b[lead])
    np.testing.assert_allclose(given.cov_params(), s[~lead][:, ~lead] - gain @ s[lead][:, ~lead])
    assert list(given.params.index) == list(b.index[~lead])


def test_few_clusters_condition_on_an_average():
    data = simulate.staggered(120, periods=12, cohorts=(9, 10), clusters=24)
    given = quietly(fit_design(data).condition_on_pretrends)
    assert "conditioned on the mean of 15 leads" in given.summary().as_text()


# Its cohorts borrow the controls' skewed tail, which moves the slopes.
OFF_BY_A_HAIR = pytest.mark.xfail(strict=True, reason="ATT(8, 9) is 0.051 s.e. from the table")


@pytest.mark.parametrize("function", [did_classic, pytest.param(did_bayes, marks=OFF_BY_A_HAIR)])
def test_chen_santanna_and_xie(shared, function):
    table = shared("extensions_reference.json")["hrs.csv.gz"]["references"][0]["published"]
    fit = quietly(function, "oop_spend ~ 1", shared("hrs.csv.gz").query("wave <= 10"), **HRS)
    given = fit.condition_on_pretrends()
    event = given.aggregate("event")
    expected = np.array([*table["cells"].values(), *table["es"].values(), table["es_avg"]])
    found = np.r_[given.params, event.params, event.overall.params]
    assert np.all(
        abs(found - expected[:, 0]) <= (1 if function is did_classic else 0.05 * expected[:, 1])
    )


def test_leads_that_contradict_the_assumption_warn():
    fit = fit_design(simulate.staggered(600, pretrend=0.5), did_classic)
    with pytest.warns(DidBayesWarning, match="leads contradict"):
        assert "leads contradict" in fit.condition_on_pretrends().warnings[-1]


def test_leads_that_were_used_are_refused(classic):
    given = quietly(classic.condition_on_pretrends)
    event, relaxed = given.aggregate("event"), classic.aggregate("event").relax_parallel_trends()
    for question in (
        given.pretrend_test,
        given.condition_on_pretrends,
        event.relax_parallel_trends,
        event.sensitivity,
        event.to_honest_did,
        relaxed.sensitivity,
        relaxed.relax_parallel_trends,
    ):
        with pytest.raises(DataError, match="has already used"):
            question()
    assert "trends relaxed" in compare([given, relaxed.overall]).as_text()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"base_period": "varying"}, "varying base"),
        (DATA[(DATA["time"] > 3) & (DATA["cohort"] != 6)], {}, "before"),
    ],
)
def test_unsuitable_studies_are_refused(data, options, message):
    fit = fit_design(data, did_classic, **options)
    event = fit.aggregate("event")
    for question in (fit.condition_on_pretrends, event.relax_parallel_trends, event.sensitivity):
        with pytest.raises(DataError, match=message):
            question()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda e: e.relax_parallel_trends(), "two leads"),
        (lambda e: e.relax_parallel_trends(0, -1), "step_sd=-1"),
        (lambda e: e.relax_parallel_trends(np.nan, 1), "drift=nan"),
        (lambda e: e.sensitivity("smooth"), "smoothness"),
        (lambda e: e.sensitivity(bounds=[-1]), "at least 0"),
        (lambda e: e.sensitivity(term="ATT(e=-2)"), "no lead"),
        (lambda e: e.sensitivity(term="e=0"), "no term"),
    ],
)
def test_bad_questions_are_refused(classic, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(classic.aggregate("event", min_e=-2))


def test_a_long_lasso_path_meets_the_conditions_of_an_optimum():
    """Second differences of white noise, as 150 leads give them."""
    bends = np.diff(np.eye(152), 2, axis=0)
    gram, pull = bends @ bends.T, bends @ np.random.default_rng(0).standard_normal(152).cumsum()
    path = _lasso_path(gram, pull)
    penalties = np.abs(pull).max() * np.append(np.geomspace(1, 1e-7, len(path) - 1), 0.0)
    for exposures, penalty in zip(path, penalties, strict=True):
        rest, active = pull - gram @ exposures, np.abs(exposures) > 1e-9
        np.testing.assert_allclose(rest[active], penalty * np.sign(exposures[active]), atol=1e-6)
        assert np.abs(rest).max() <= penalty + 1e-6


def test_the_working_covariance_gives_back_noise_that_fades_over_three_periods():
    data = long_panel(12, range(1, 13), [0, 10])
    path = quietly(did_bayes, "y ~ 1", data, **LONG).aggregate("event")._path
    assert not path.supports_its_covariance
    periods = np.arange(12)
    from_base = np.delete(np.eye(12) - np.eye(12)[8], 8, axis=0)
    covariance = from_base @ np.exp(-np.abs(periods[:, None] - periods) / 3) @ from_base.T
    np.testing.assert_allclose(path.working_covariance(covariance), covariance, atol=0.01)
