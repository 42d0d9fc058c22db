"""Placebo laws follow their protocol."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import fit_design, two_waves
from scipy import stats
from sklearn.linear_model import LogisticRegression

from didbayes import DataError, simulate

REAL = simulate.staggered(6000, periods=11, clusters=600, weights=True).assign(
    x1=lambda d: np.exp(d["x1"]) + d["time"], time=lambda d: d["time"] + 1999
)
FIRST = REAL[REAL["time"] == 2000].reset_index(drop=True)
law = partial(simulate.placebo, time="time", unit="unit")


def adoption_logit(frame, index):
    adopts = frame.groupby("unit")["cohort"].first() > 0
    model = LogisticRegression(C=1e6).fit(stats.zscore(np.asarray(index))[:, None], adopts)
    return model.intercept_[0], model.coef_[0, 0]


def normal_scores(values):
    return stats.norm.ppf((stats.rankdata(values, axis=0) - 0.5) / len(values))


def test_outcomes_are_kept_and_adoption_follows_the_first_covariates():
    frame = law("y ~ x1 + x2", REAL, weights="weights")
    np.testing.assert_array_equal(frame["y"], REAL["y"])
    np.testing.assert_array_equal(frame["x1"], FIRST["x1"].repeat(11))
    assert set(frame["cohort"]) == {0, 6, 7, 8, 9}
    index = normal_scores(FIRST[["x1", "x2"]]) @ [1, -0.6]
    assert adoption_logit(frame, index) == pytest.approx((-0.3, 0.8), abs=0.09)
    assert frame.attrs["columns"]["weights"] == "weights" and frame.attrs["true_effect"] == 0


def test_other_rules_of_adoption_and_an_effect():
    slopes = np.polyfit(np.arange(11), REAL["y"].to_numpy().reshape(-1, 11).T, 1)[0]
    for adoption, index in (("trend", slopes), ("x2", FIRST["x2"])):
        frame = law("y ~ x1", REAL, adoption=adoption, effect=2.0)
        assert adoption_logit(frame, normal_scores(index))[1] == pytest.approx(0.8, abs=0.09)
    on = (frame["cohort"] > 0) & (frame["time"] >= frame["cohort"])
    np.testing.assert_allclose(frame["y"] - REAL["y"], 2.0 * on, atol=1e-12)


def test_whole_clusters_adopt():
    cohorts = law("y ~ x1", REAL, cluster="cluster").groupby("cluster")["cohort"]
    assert (cohorts.nunique() == 1).all()
    assert (cohorts.first() > 0).mean() == pytest.approx(stats.logistic.cdf(-0.3), abs=0.06)


def test_really_treated_rows_can_be_left_out():
    treated = (REAL["cohort"] > 0) & (REAL["time"] >= 2005)
    frame = law("y ~ 1", REAL.assign(on=treated), exclude="on")
    np.testing.assert_array_equal(frame["y"], REAL.loc[REAL["cohort"] == 0, "y"])
    assert frame.attrs["units_left_out"] == (FIRST["cohort"] > 0).sum()
    assert len(law("y ~ 1", REAL, exclude=REAL["time"] >= 2005)) == 5 * 6000


def test_panels_that_cannot_carry_a_law():
    with pytest.raises(DataError, match="duplicate"):
        law("y ~ 1", pd.concat([REAL[:220], REAL[:1]]))
    with pytest.raises(DataError, match="needs 8"):
        law("y ~ 1", REAL[:55])


def test_a_law_on_a_surveys_states():
    survey = two_waves(0, 1.0).assign(w=lambda d: 1 + d.index % 3)
    survey.loc[:4, "z"] = np.nan
    columns = {"time": "t", "cluster": "state", "weights": "w", "panel": False, "effect": 2.0}
    laws = [simulate.placebo("y ~ z", survey, seed=seed, **columns) for seed in range(30)]
    law, kept = laws[0], survey.dropna()
    on = (law["cohort"] > 0) & (law["time"] == 2)
    np.testing.assert_allclose(law["y"] - 2 * on, kept["y"])
    np.testing.assert_array_equal(law[["x1", "weights"]], kept[["z", "w"]])
    assert law.attrs["units_left_out"] == 5
    assert law.groupby("cluster")["cohort"].nunique().max() == 1
    adopting = np.mean([(own["cohort"] > 0).mean() for own in laws])
    assert adopting == pytest.approx(1 / (1 + np.exp(0.3)), abs=0.05)
    assert fit_design(law).params.item() == pytest.approx(2, abs=0.35)
    with pytest.raises(DataError, match="needs unit= or cluster="):
        simulate.placebo("y ~ z", survey, time="t", panel=False)
