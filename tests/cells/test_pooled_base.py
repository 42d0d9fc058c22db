"""base_period="pooled" against regressions with unit and period effects."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import did_bayes, did_classic

smf = pytest.importorskip("statsmodels.formula.api")
FUNCTIONS = pytest.mark.parametrize("function", [did_bayes, did_classic])
POOLED = LONG | {"base_period": "pooled"}


def counts(mean, seed=0):
    data, rng = long_panel(40, range(1, 7), (0, 6)), np.random.default_rng(seed)
    means = mean * rng.lognormal(0, 0.5, 40)[data["id"]] * (1 + data["t"] % 3) * 0.7 ** data["on"]
    return data.assign(y=rng.poisson(means))


@FUNCTIONS
def test_each_cell_is_a_difference_from_the_mean_of_the_earlier_periods(function):
    data = long_panel(40, range(1, 8), (0, 5))
    gap = data.pivot_table(index="t", columns="g", values="y").diff(axis=1)[5]
    expected = [gap[t] - gap.loc[: min(t - 1, 4)].mean() for t in range(2, 8)]
    np.testing.assert_allclose(function("y ~ 1", data, **POOLED).params, expected, atol=1e-10)


def test_one_cohorts_average_is_the_two_way_regression():
    data = long_panel(60, range(1, 8), (0, 5))
    regression = smf.ols("y ~ on + C(id) + C(t)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False}
    )
    effect = did_classic("y ~ 1", data, **POOLED).aggregate()
    assert effect.params.item() == pytest.approx(regression.params["on"])
    assert effect.bse.item() == pytest.approx(regression.bse["on"], rel=0.02)


@FUNCTIONS
@pytest.mark.parametrize("trends", ["parallel", "proportional"])
def test_late_entrants_do_not_turn_period_effects_into_an_effect(function, trends):
    data = long_panel(40, range(1, 7), (0, 6))
    unit, period = 1 + data["id"] % 7, data["t"] ** 2
    untreated = unit + period if trends == "parallel" else unit * period
    data = data.assign(y=untreated + 3.0 * data["on"])
    data = data[(data["t"] > 3) | (data["id"] % 4 != 1)]
    fit = quietly(function, "y ~ 1", data, trends=trends, **POOLED)
    assert fit.aggregate().params.item() == pytest.approx(3.0)


@FUNCTIONS
def test_counts_give_poisson_regression_on_the_whole_past(function):
    data = counts(0.5)
    regression = smf.poisson("y ~ on + C(g) + C(t)", data).fit(disp=0)
    fit = quietly(function, "y ~ 1", data, trends="proportional", **POOLED)
    share = fit.aggregate().relative().params.item()
    assert share == pytest.approx(np.expm1(regression.params["on"]), rel=1e-5)


@FUNCTIONS
def test_an_exposure_that_swings_leaves_steady_rates_alone(function):
    data = long_panel(40, range(1, 7), (0, 6))
    data["people"] = np.random.default_rng(0).lognormal(size=len(data))
    data["y"] = data["people"] * (1 + data["id"] % 7) * data["t"] * 0.7 ** data["on"]
    fit = quietly(function, "y ~ 1", data, trends="proportional", exposure="people", **POOLED)
    assert fit.aggregate().relative().params.item() == pytest.approx(-0.3)


def test_a_base_period_with_few_events_points_to_it():
    data, options = counts(0.15), LONG | {"trends": "proportional"}
    events = data.loc[(data["g"] == 6) & (data["t"] == 5), "y"].sum()
    told = " ".join(quietly(did_bayes, "y ~ 1", data, **options).warnings)
    assert f"have {events} events in their base periods" in told and "base_period='pooled'" in told
    pooled = quietly(did_bayes, "y ~ 1", data, base_period="pooled", **options)
    assert "base periods" not in " ".join(pooled.warnings)
