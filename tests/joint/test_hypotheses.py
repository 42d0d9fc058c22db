"""Joint tests, functions of effects, running totals, and the two parts of the pre-trend check."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly
from scipy import stats

from didbayes import DataError, DidBayesWarning, did_bayes, did_classic, join
from didbayes.joint.distribution import Joint
from didbayes.joint.hypotheses import step_down

DATA = long_panel(300, range(1, 8), [0, 4, 0, 5], effect=0.3).eval("y = y + 10")


def fit(outcome="y", data=DATA, function=did_bayes, **options):
    return quietly(function, f"{outcome} ~ 1", data, **(LONG | {"draws": 8000} | options))


@pytest.fixture(scope="module")
def event():
    return fit().aggregate("event")


def test_a_wald_statistic_is_the_quadratic_form_however_it_is_asked():
    event = fit(function=did_classic).aggregate("event")
    terms = ["ATT(e=0)", "ATT(e=2)"]
    values = event.params[terms] - [0.1, 0.2]
    expected = values @ np.linalg.solve(event.cov_params().loc[terms, terms], values)
    matrix = pd.DataFrame(np.eye(2), columns=terms)
    whole = matrix.reindex(columns=event.params.index, fill_value=0)
    for asked in (terms, matrix, whole.to_numpy(), [{term: 1} for term in terms]):
        test = event.wald_test(asked, values=[0.1, 0.2])
        assert (test.statistic, test.df) == (pytest.approx(expected), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 2), abs=0.01)
    assert event.wald_test([*terms, terms[0]]).df == 2


def test_with_equal_clusters_the_wald_test_is_hotellings():
    """Of two groups of 15, whose covariance has 28 degrees of freedom."""
    dofs = []
    for seed in range(20):
        data = long_panel(30, range(1, 6), [0, 2], seed=seed)
        dofs.append(fit(data=data, function=did_classic).wald_test().df_covariance)
    assert np.mean(dofs) == pytest.approx(28, abs=1.5)


def test_a_wald_test_of_one_term_agrees_with_its_tail_probability():
    overall = fit(data=DATA[DATA["id"] < 24], draws=50_000).aggregate()
    assert overall.wald_test().pvalue == pytest.approx(overall.pvalues.item(), abs=0.01)


def test_too_many_restrictions_warn_and_the_advice_works():
    event = fit(data=long_panel(12, range(1, 14), [0, 7])).aggregate("event")
    with pytest.warns(DidBayesWarning, match="can hardly reject"):
        event.wald_test()
    assert event.wald_test(["ATT(e=0)", "ATT(e=1)"]).df == 2


def test_step_down_is_sidaks_for_independent_terms_and_free_for_copies():
    z = np.array([1.0, 2.6, 2.0])
    own = 2 * stats.norm.sf(z)
    noise = np.random.default_rng(0).normal(size=(200_000, 3))
    expected = 1 - (1 - own) ** np.array([1, 3, 2])
    np.testing.assert_allclose(step_down(Joint(z, z + noise)), expected, atol=0.003)
    np.testing.assert_allclose(step_down(Joint(z, z + noise[:, :1])), own, atol=0.003)


def test_an_adjusted_pvalue_agrees_with_the_band():
    event = fit("I(y - 0.1 * on)").aggregate("event")
    adjusted = event.adjusted_pvalues()
    term = event.tvalues.abs().idxmax()
    low, _ = event.conf_int(adjusted[term], simultaneous=True).loc[term]
    assert 0.02 < adjusted[term] < 0.5
    assert abs(low) < 0.03 * event.bse[term]
    np.testing.assert_allclose(event.relative().adjusted_pvalues(), adjusted, atol=0.03)


def test_the_probability_within_limits():
    overall = fit(function=did_classic).aggregate()
    normal = stats.norm(overall.params.item(), overall.bse.item())
    assert overall.probability_within(0.1, 0.3).item() == pytest.approx(
        normal.cdf(0.3) - normal.cdf(0.1)
    )
    assert overall.probability_within(-np.inf, 0.3).item() == pytest.approx(normal.cdf(0.3))
    with pytest.raises(ValueError, match="must be below"):
        overall.probability_within(1, 0)


def test_a_transformation_has_the_quantiles_of_its_draws(event):
    result = event.transform(lambda d: {"growth": np.exp(d["ATT(e=0)"]), "top": d.max(axis=1)})
    assert result.params.tolist() == [np.exp(event.params["ATT(e=0)"]), event.params.max()]
    limits = np.exp(event.conf_int().loc["ATT(e=0)"])
    np.testing.assert_allclose(result.conf_int().loc["growth"], limits, rtol=1e-5)
    assert result.bse["top"] == pytest.approx(event.draws.max(axis=1).std())
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["growth", "top"]


def test_a_ratio_has_fiellers_interval_and_the_advice_tests_it():
    data = DATA.assign(z=2 * DATA["on"] + np.random.default_rng(5).normal(size=len(DATA)))
    both = join({name: fit(name, data, did_classic, draws=100_000).aggregate() for name in "yz"})
    for limit in both.transform(lambda d: d["y: ATT"] / d["z: ATT"]).conf_int().iloc[0]:
        assert both.contrast([1, -limit]).pvalues.item() == pytest.approx(0.05, abs=0.004)


@pytest.mark.parametrize(
    "ratio", [lambda d: d["ATT(e=0)"] / d["ATT(e=-2)"], lambda d: d["ATT(e=-2)"] ** -2]
)
def test_a_denominator_that_may_be_zero_is_reported(event, ratio):
    with pytest.warns(DidBayesWarning, match="denominator of r may be zero"):
        result = event.transform(ratio, name="r")
    assert "may be zero" in " ".join(result.summary().as_text().split())
    assert result.bse.item() < result.draws.std().item()


@pytest.mark.parametrize(
    "function",
    [lambda d: np.exp(20 * d["ATT(e=0)"]), lambda d: d["ATT(e=0)"] > 0.2, lambda d: d.abs()],
)
def test_a_steep_function_a_step_or_a_kink_is_no_pole(event, function):
    assert event.transform(function).warnings == event.warnings


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda d: d.mean(), "for each row"),
        (lambda d: d["ATT(e=0)"] - d["ATT(e=0)"].mean(), "each row of draws alone"),
        (lambda d: np.log(d["ATT(e=-2)"]), "undefined or infinite in"),
    ],
)
def test_a_function_without_a_posterior_is_refused(event, function, cause):
    with pytest.raises(ValueError, match=cause):
        event.transform(function)


@pytest.mark.parametrize("trends", ["parallel", "proportional"])
def test_running_totals_and_their_shares(trends):
    event = fit(trends=trends).aggregate("event")
    later = event.params.filter(regex=r"e=\d")
    totals = event.cumulative()
    np.testing.assert_allclose(totals.params, later.cumsum())
    np.testing.assert_allclose(totals.overall.conf_int(), 4 * event.overall.conf_int(), atol=0.01)
    counterfactuals = later / event.relative().params[later.index]
    for shares in (totals.relative(), event.relative().cumulative()):
        np.testing.assert_allclose(shares.params, later.cumsum() / counterfactuals.cumsum())
        limits = event.relative().overall.conf_int()
        np.testing.assert_allclose(shares.overall.conf_int(), limits, atol=2e-4)
    assert totals.plot().get_ylabel() == "Effect on y, summed over event times"


def test_a_logarithms_running_share_is_that_of_a_typical_period():
    event = fit("np.log(y)").aggregate("event", min_e=0)
    expected = np.expm1(event.draws.cumsum(axis=1) / np.arange(1, 5))
    for shares in (event.cumulative().relative(), event.relative().cumulative()):
        np.testing.assert_allclose(shares.draws, expected)


def test_running_totals_with_trends_relaxed_and_their_refusals(event):
    relaxed = event.relax_parallel_trends()
    np.testing.assert_allclose(relaxed.cumulative().draws, relaxed.draws.cumsum(axis=1))
    with pytest.raises(DataError, match="Ask it of aggregate"):
        fit().aggregate("cohort").cumulative()
    with pytest.raises(DataError, match="Raise max_e"):
        fit().aggregate("event", max_e=-1).cumulative()


def with_violation(size_at):
    data = long_panel(50, range(1, 13), [0, 10, 0, 11, 0], seed=3)
    return fit(data=data.assign(y=data["y"] + (data["g"] > 0) * size_at(data["t"] - data["g"])))


def test_the_check_names_a_single_bad_lead_unless_the_window_leaves_it_out():
    result = with_violation(lambda event: 2.0 * (event == -5))
    check = result.pretrend_test()
    assert (check.rejected_by(), check.largest_lead) == (["largest lead"], -5)
    assert "rejected at 5% by the largest lead" in str(check)
    z = result.aggregate("event").tvalues["ATT(e=-5)"]
    assert check.largest_lead_z == pytest.approx(z, rel=0.08)
    assert check.largest_lead_pvalue <= check.pvalue <= 2 * check.largest_lead_pvalue
    assert result.pretrend_test(min_e=-4).rejected_by() == []
    assert result.pretrend_test(min_e=-4).n_cells == 6
    with pytest.raises(DataError, match="No lead is left"):
        result.pretrend_test(min_e=0)


def test_the_largest_of_leads_from_one_base_follows_dunnett():
    """White noise makes them equicorrelated at one half, as treatments against one control are."""
    check = fit(data=long_panel(4000, range(1, 8), [0, 7]), function=did_classic).pretrend_test()
    covariance = 0.5 + 0.5 * np.eye(5)
    limits = np.full(5, abs(check.largest_lead_z))
    inside = stats.multivariate_normal(cov=covariance).cdf(limits, lower_limit=-limits)
    assert check.largest_lead_pvalue == pytest.approx(1 - inside, abs=0.02)


def test_a_bad_lead_counts_alike_on_either_side_of_zero():
    data = long_panel(200, range(1, 9), [0, 7]).eval("y = y + 1.0 * ((t == 3) & (g == 7))")
    up, down = (fit(data=data.assign(y=sign * data["y"])).pretrend_test() for sign in (1, -1))
    assert up.largest_lead == down.largest_lead == -4
    assert down.largest_lead_z == pytest.approx(-up.largest_lead_z)
    assert down.largest_lead_pvalue == pytest.approx(up.largest_lead_pvalue)
    assert down.largest_lead_pvalue < 0.01


def test_the_band_of_a_share_in_logarithms_is_the_share_of_the_band():
    event = fit(data=long_panel(200, range(1, 6), [0, 3]).eval("y = y + 3 * on")).aggregate("event")
    band = event.relative(log=True).conf_int(simultaneous=True)
    np.testing.assert_allclose(band, np.expm1(event.conf_int(simultaneous=True)), rtol=1e-6)
