"""trends="proportional", against Poisson regression and known growth factors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import LONG, quietly
from scipy.special import expit

from didbayes import DataError, did_bayes, did_classic
from didbayes.cells.trends import trends_of
from didbayes.data.arrange import arrange

both = pytest.mark.parametrize("function", [did_bayes, did_classic])


def counts(units=300, periods=5, cohorts=(3, 5), bend=0.0, drift=0.0, seed=0):
    """Treatment removes a fifth of the events. Growth and adoption follow x if there is a bend."""
    rng, (unit, time) = np.random.default_rng(seed), np.divmod(np.arange(units * periods), periods)
    x, size = rng.uniform(-2, 2, units), rng.lognormal(0, 1.2, units)
    adopts = rng.random(units) < expit(2 * bend * (x**2 + x - 1.5))
    data = pd.DataFrame(
        {"id": unit, "t": time + 1, "g": (adopts * rng.choice(cohorts, units))[unit]}
    )
    data["on"] = (data["g"] > 0) & (data["t"] >= data["g"])
    people = size[unit] * np.exp(0.1 * rng.normal(size=units)[unit] * time)
    growth = np.exp(time * (0.1 + bend * x[unit] ** 2 + drift * (data["g"] > 0)))
    y = rng.poisson(2 * people * growth * (1 - 0.2 * data["on"]))
    return data.assign(y=y, x=x[unit], people=people, state=unit // 5, w=1 + unit % 3)


DATA = counts()


def fit(data=DATA, formula="y ~ 1", function=did_bayes, **options):
    return quietly(function, formula, data, **(LONG | {"trends": "proportional"} | options))


@both
@pytest.mark.parametrize(("time", "base"), [(4, 2), (1, 2)])
def test_a_cell_is_the_two_by_two_poisson_regression(function, time, base):
    cell = DATA[DATA["g"].isin([0, 3]) & DATA["t"].isin([time, base])]
    cell = cell.assign(d=1 * (cell["g"] > 0), later=1 * (cell["t"] == time))
    model = smf.poisson("y ~ d * later", cell)
    errors = {"groups": cell["id"], "use_correction": False}
    peer = model.fit(disp=0, cov_type="cluster", cov_kwds=errors)
    ours = fit(function=function, draws=5000).relative().tidy().set_index("term")
    estimate, sd = ours.loc[f"ATT(3, {time})", ["estimate", "std_error"]]
    assert np.log1p(estimate) == pytest.approx(peer.params["d:later"], abs=1e-8)
    tolerance = 1e-6 if function is did_classic else 0.25
    assert sd / (1 + estimate) == pytest.approx(peer.bse["d:later"], rel=tolerance)


@both
@pytest.mark.parametrize(
    "options", [{}, {"formula": "y ~ x", "exposure": "people", "weights": "w", "cluster": "state"}]
)
def test_the_outcomes_units_do_not_matter(function, options):
    small, large = (
        fit(DATA.assign(y=DATA["y"] * factor), function=function, **options).aggregate("event")
        for factor in (1, 1000)
    )
    pd.testing.assert_frame_equal(large.relative().tidy(), small.relative().tidy(), atol=1e-6)
    np.testing.assert_allclose(large.params, 1000 * small.params, rtol=1e-4)


@both
def test_weights_are_copies_and_units_with_only_zeros_still_count(function):
    copies = DATA.loc[DATA.index.repeat(DATA["w"])]
    copies = copies.assign(id=3 * copies["id"] + copies.groupby(level=0).cumcount())
    weighted = fit(function=function, weights="w")
    np.testing.assert_allclose(weighted.params, fit(copies, function=function).params)
    idle = DATA[DATA["g"] == 3].assign(id=lambda d: d["id"] + 1000, y=0)
    plain, padded = fit(function=function), fit(pd.concat([DATA, idle]), function=function)
    np.testing.assert_allclose(padded.params[:4], plain.params[:4] / 2)
    np.testing.assert_allclose(padded.relative().params, plain.relative().params)
    assert padded.nobs == 300 + idle["id"].nunique()


def test_growth_that_is_nonlinear_needs_no_functional_form():
    data = counts(4000, 2, (2,), bend=0.3)
    ours, linear = (fit(data, "y ~ x", f).relative() for f in (did_bayes, did_classic))
    assert ours.params.item() == pytest.approx(-0.2, abs=2.5 * ours.bse.item())
    assert ours.bse.item() < 0.04 and linear.params.item() > 0


@pytest.mark.parametrize(
    ("formula", "method"),
    [("y ~ I(x**2)", "or"), ("y ~ I(x**2)", "dr"), ("y ~ x + I(x**2)", "ipw")],
)
def test_the_classical_estimators_need_one_right_model(formula, method):
    result = fit(counts(4000, 2, (2,), bend=0.3), formula, did_classic, method=method).relative()
    assert result.params.item() == pytest.approx(-0.2, abs=2.5 * result.bse.item())
    assert result.bse.item() < 0.05


@pytest.mark.parametrize("method", ["dr", "or", "ipw"])
def test_the_classical_error_is_the_derivative_in_the_weights(method):
    data = counts(60, 2, (2,), bend=0.1)

    def log_ratio(unit):
        tilted = data.assign(w=1 + 1e-5 * (data["id"] == unit))
        result = fit(tilted, "y ~ x", did_classic, method=method, weights="w", draws=100).relative()
        return np.log1p(result.params.item()), result.bse.item() / (1 + result.params.item())

    value, error = log_ratio(-1)
    slopes = [(log_ratio(unit)[0] - value) / 1e-5 for unit in range(60)]
    assert error == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


def test_the_questions_about_trends_are_asked_of_logarithms():
    """The treated grow 5% faster in every period, which is a straight line only in logs."""
    data = counts(3000, 8, (6,), drift=0.05)
    result = fit(data, exposure="people", draws=2000)
    event = result.aggregate("event")
    assert result.pretrend_test().pvalue < 1e-4
    logs = np.log1p(event.relative().params)
    np.testing.assert_allclose(event.to_honest_did().betahat, logs)
    known = event.relative().relax_parallel_trends(drift=0.05, step_sd=0)
    gaps, sigma = logs.to_numpy() - 0.05 * np.r_[-4:0, 1:4], event.to_honest_did().sigma
    expected = gaps[4:] - sigma[4:, :4] @ np.linalg.solve(sigma[:4, :4], gaps[:4])
    np.testing.assert_allclose(np.log1p(known.params), expected)
    learnt = event.relax_parallel_trends().relative().overall
    assert learnt.params.item() == pytest.approx(-0.2, abs=0.04)
    _, low, high = event.relative().sensitivity("smoothness", bounds=0).tidy().iloc[0]
    assert -0.26 < low < -0.2 < high < -0.14
    assert event.relative().plot().get_ylabel() == "Effect on y / counterfactual"


def test_treated_without_later_events_have_lost_them_all():
    result = fit(DATA.assign(y=DATA["y"] * ~DATA["on"]))
    assert result.aggregate().relative().params.item() == pytest.approx(-1)
    assert result.aggregate().conf_int().iloc[0, 1] < 0


@both
@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({"y": DATA["y"] - 1}, {}, "never negative"),
        ({"people": DATA["people"] * (DATA["id"] > 0)}, {"exposure": "people"}, "not positive"),
        ({"y": DATA["y"] * (DATA["g"] > 0)}, {}, "controls' outcomes are all zero in the base"),
        ({}, {"panel": False}, "panel=False cannot apply"),
        ({}, {"differenced": True}, "differenced=True cannot apply"),
        ({}, {"exposure": "people", "trends": "parallel"}, "needs trends='proportional'"),
    ],
)
def test_bad_input_is_refused(function, columns, options, cause):
    with pytest.raises(DataError, match=cause):
        fit(DATA.assign(**columns), function=function, **options)


def test_the_advice_of_those_errors_works():
    missing = fit(DATA.assign(people=DATA["people"].where(DATA["id"] > 0)), exposure="people")
    np.testing.assert_allclose(missing.params, fit(DATA[DATA["id"] > 0], exposure="people").params)


@pytest.mark.parametrize(
    ("outcome", "more", "noted"),
    [
        ("np.log1p(y)", 0, True),
        ("np.log(y + 1)", 0, True),
        ("np.log1p(y)", 1, False),
        ("y", 0, False),
    ],
)
def test_the_summary_points_here_from_a_log_of_one_more(outcome, more, noted):
    result = did_bayes(f"{outcome} ~ 1", DATA.assign(y=DATA["y"] + more), **LONG)
    assert ("trends='proportional'" in result.summary().as_text()) == noted


@both
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ C(one)"])
def test_with_an_exposure_each_units_own_rate_grows(function, formula):
    wide = DATA.pivot(index="id", columns="t", values=["y", "people", "g"])
    baseline = wide["y", 2] * wide["people", 4] / wide["people", 2]
    treated, controls = wide["g", 1] == 3, wide["g", 1] == 0
    growth = wide["y", 4][controls].sum() / baseline[controls].sum()
    ours = fit(DATA.assign(one=1), formula, function, exposure="people")
    assert ours.params["ATT(3, 4)"] == pytest.approx(
        (wide["y", 4] - growth * baseline)[treated].mean()
    )


@both
def test_an_empty_base_among_the_treated_gives_a_counterfactual_of_zero(function):
    """Skipping such cells would keep only the bases that are high by chance."""
    data = DATA.assign(y=DATA["y"] * ((DATA["g"] != 3) | (DATA["t"] != 2)))
    result = fit(data, function=function)
    assert result.params["ATT(3, 4)"] == pytest.approx(data.query("g == 3 and t == 4")["y"].mean())
    np.testing.assert_allclose(result.params[4:], fit(function=function).params[4:])
    assert any("all zero in 4 cells, or in their base period" in text for text in result.warnings)
    with pytest.raises(DataError, match=r"ATT\(3, 1\).*Ask it of an average"):
        result.relative()
    assert np.isfinite(result.aggregate().relative().conf_int()).all().all()


@both
def test_an_empty_base_among_the_controls_skips_its_cells(function):
    result = fit(DATA.assign(y=DATA["y"] * ((DATA["g"] > 0) | (DATA["t"] != 2))), function=function)
    assert not any(term.startswith("ATT(3, ") for term in result.params.index)
    assert result.params["ATT(5, 5)"] == pytest.approx(fit(function=function).params["ATT(5, 5)"])


def test_swings_in_an_earlier_exposure_are_not_noise():
    """The rates are the same in both frames. The controls' noise differs, so the past matters."""
    rng, data = np.random.default_rng(0), counts(50, 12, (11,))
    data["g"] = 11 * (data["id"] == 0)
    rate = np.exp(np.geomspace(0.01, 0.1, 50)[(data["id"] + 25) % 50] * rng.normal(size=len(data)))
    swing = np.exp(0.3 * ((data["id"] > 0) & (data["t"] < 10)) * rng.normal(size=len(data)))
    steady, swinging = (
        fit(data.assign(y=rate * people, people=people), exposure="people", draws=5000).aggregate()
        for people in (1.0, swing)
    )
    assert swinging.bse.item() == pytest.approx(steady.bse.item(), rel=0.05)


def test_a_clusters_past_noise_is_that_of_its_totals_symmetric_growth():
    fit = quietly(did_bayes, "y ~ 1", DATA, **LONG, cluster="state", trends="proportional")
    data = arrange(fit._source.parsed)
    found = trends_of(data).past_variance(3, np.ones((1, 3), dtype=bool))
    totals = DATA.pivot_table("y", "state", "t", "sum").to_numpy()[:, :4]
    steps = np.diff(totals) / (totals[:, 1:] + totals[:, :-1])
    expected = (steps - steps.mean(axis=0)).var(axis=1, ddof=1)
    np.testing.assert_allclose(np.sort(found), np.sort(expected))
