"""A survey's groups: their levels move nothing, they cluster, and counts count people."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import STATES, assert_same, quietly, two_waves
from scipy import stats

from didbayes import did_bayes, did_classic

BOTH = pytest.mark.parametrize("function", [did_bayes, did_classic])


def redrawn(chance):
    """120 districts, each in a wave by chance. The treated lie 2 higher throughout."""
    rng = np.random.default_rng(0)
    state, t = (np.repeat(a, 16) for a in np.nonzero(rng.random((120, 2)) < chance))
    data = pd.DataFrame({"state": state, "t": t, "D": 1 * (state < 60), "e": np.arange(len(t)) % 2})
    data["y"] = 2 * data["D"] + rng.normal(size=120)[state] * data["e"] + rng.normal(size=len(t))
    return data, data.groupby("state")["t"].transform("nunique") == 2


@BOTH
@pytest.mark.parametrize("options", [{}, {"eligible": "e"}, {"unit": "state", "cluster": None}])
@pytest.mark.parametrize("status", [False, True])
def test_groups_seen_once_are_left_out(function, options, status):
    data, recurs = redrawn(0.6)
    expected = function("y ~ 1", data[recurs], **STATES | options)
    data["D"] *= data["t"] if status else 1
    result = quietly(function, "y ~ 1", data, **STATES | options)
    assert_same(result, expected)
    assert result.nobs == recurs.sum() and "groups that" in result.warnings[0]


def test_groups_that_are_drawn_anew_all_count():
    data, recurs = redrawn(0.15)
    means = data.groupby(["D", "t"])["y"].mean()
    result = quietly(did_bayes, "y ~ 1", data, **STATES)
    assert result.params.item() == pytest.approx(means @ [1, -1, -1, 1])
    assert recurs.any() and "drawn anew" in result.warnings[0]
    assert did_bayes("y ~ 1", data[~recurs], **STATES).nobs == (~recurs).sum()


@BOTH
@pytest.mark.parametrize("how", [{"cohort": "g"}, {"treat": "on"}])
def test_states_that_enter_or_leave_move_nothing_through_their_levels(function, how):
    data = pd.DataFrame(product(range(40), range(2010, 2016), range(10)), columns=["s", "t", "i"])
    data = data.eval("g = 2013 * (s < 20)").eval("on = (g > 0) & (t >= g)")
    data = data.query("(s >= 5 or t >= 2013) and (s < 35 or t < 2014) and (s != 30 or t != 2012)")
    rng = np.random.default_rng(0)
    data = data.assign(
        y=data["on"] + rng.normal(0, 9, 40)[data["s"]] + rng.normal(0, 1e-3, len(data))
    )
    result = quietly(function, "y ~ 1", data, time="t", unit="s", panel=False, **how)
    np.testing.assert_allclose(result.params, [0, 0, 1, 1, 1], atol=1e-3)
    assert result.aggregate("cohort").tidy()["n_treated"].item() == 15 * 10 * 3


@BOTH
def test_unit_is_the_cluster_when_treatment_varies_within_it(function):
    data = pd.DataFrame(product(range(30), (0, 1), (0, 1), range(30)), columns=list("stdi"))
    rng = np.random.default_rng(0)
    data["y"] = rng.normal(size=(30, 2, 2))[data["s"], data["t"], data["d"]]
    result = function("y ~ 1", data, treat="d", time="t", unit="s", panel=False)
    own = data.groupby(["s", "d", "t"])["y"].mean().to_numpy().reshape(30, 4) @ [1, -1, -1, 1]
    assert result.bse.item() == pytest.approx(stats.sem(own), rel=0.07)


@pytest.mark.parametrize(
    ("columns", "effects"),
    [
        ({"cohort": "g", "cluster": "s"}, "C(s)"),
        ({"treat": "D", "cluster": "s"}, "C(s)"),
        ({"treat": "on", "unit": "s"}, "C(s)"),
        ({"cohort": "g", "cluster": "anew"}, "D"),
        ({"treat": "D", "unit": "mixed"}, "D + C(mixed)"),
        ({"treat": "D", "cluster": "mixed"}, "D"),
    ],
)
def test_twfe_keeps_the_group_effects(columns, effects):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"s": rng.integers(40, size=900), "t": rng.integers(1, 3, 900)})
    data = data.assign(D=1 * (data["s"] < 20), mixed=data["s"] % 20, anew=data.eval("2 * s + t"))
    data = data.eval("g = 2 * D").eval("on = D * (t - 1)")
    data["y"] = 3 * (data["s"] % 2) + rng.normal(size=900)
    result = did_classic("y ~ 1", data, time="t", panel=False, method="twfe", **columns)
    expected = smf.ols(f"y ~ on + C(t) + {effects}", data).fit().params["on"]
    assert result.params.item() == pytest.approx(expected)


def test_the_papers_inference_weighs_one_target_in_all_comparisons():
    rng, parts = np.random.default_rng(0), []
    for state, t in product(range(24), (0, 1)):
        x, treated = rng.normal(state % 2, 1, 20 if t else 10 + 50 * (state % 2)), int(state < 12)
        y = 2 * x + t + treated * (1 + t) + rng.normal(0, 0.05, len(x))
        parts.append(pd.DataFrame({"state": state, "t": t, "D": treated, "x": x, "y": y}))
    result = quietly(did_bayes, "y ~ x", pd.concat(parts), inference="model", **STATES)
    assert result.params.item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
def test_a_factor_on_one_waves_weights_moves_no_cell_and_gives_no_warning(formula):
    data = two_waves().assign(x=lambda d: np.sin(d.index), w=lambda d: 1000.0 ** d["t"])
    assert_same(
        did_bayes(formula, data, weights="w", **STATES), did_bayes(formula, data, **STATES), 1e-3
    )


def test_small_groups_and_dummies_give_no_false_warning():
    cells = pd.DataFrame(product(range(20), (0, 1), (0, 1)), columns=["state", "el", "t"])
    cells = cells.assign(D=cells["state"] < 10, y=np.random.default_rng(0).normal(size=80))
    assert did_bayes("y ~ 1", cells, eligible="el", **STATES).warnings == ()
    regions = np.random.default_rng(0).choice(list("abcdefghijklmnopqrst"), 6000)
    data = two_waves(people=100).assign(region=regions)
    assert did_classic("y ~ region", data, **STATES).warnings == ()
