"""Joined fits, against one fit of the combination that is asked of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly, two_waves

from didbayes import DataError, compare, did_bayes, did_classic, join

DATA = long_panel(120, range(1, 7), [0, 4, 0, 5]).assign(
    state=lambda d: d["id"] // 12 * 4 + d["id"] % 4
)
DATA["z"] = 0.8 * DATA["y"] + np.random.default_rng(1).normal(0, 0.5, len(DATA))
DIFFERENCE = {"a: ATT": 1, "b: ATT": -1}


def fit(outcome="y", data=DATA, function=did_bayes, **options):
    return quietly(function, f"I({outcome}) ~ 1", data, **(LONG | {"draws": 8000} | options))


def correlation(one, other, **options):
    covariance = join({"a": one, "b": other}, **options).cov_params()
    (a, b), (_, c) = covariance.loc[list(DIFFERENCE), list(DIFFERENCE)].to_numpy()
    return b / np.sqrt(a * c)


@pytest.mark.parametrize("options", [{}, {"cluster": "state"}, {"method": "twfe"}])
def test_a_classical_difference_is_that_of_the_outcomes(options):
    one, other, direct = (fit(y, function=did_classic, **options) for y in ("y", "z", "y - z"))
    joined = join({"a": one, "b": other}).contrast(DIFFERENCE)
    np.testing.assert_allclose(joined.conf_int(), direct.aggregate().conf_int(), rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (did_bayes, {}),
        (did_bayes, {"cluster": "state"}),
        (did_bayes, {"inference": "model"}),
        (did_classic, {"inference": "bayesian_bootstrap"}),
        (did_classic, {"trends": "synthetic"}),
    ],
)
def test_a_simulated_difference_has_the_sd_of_a_direct_fit(function, options):
    one, other, direct = (fit(y, function=function, **options) for y in ("y", "z", "y - z"))
    joined = join({"a": one, "b": other}).contrast(DIFFERENCE)
    assert joined.bse.item() == pytest.approx(direct.aggregate().bse.item(), rel=0.1)


@pytest.mark.parametrize("options", [{}, {"function": did_classic, "trends": "synthetic"}])
def test_one_treated_unit_takes_the_correlation_from_the_controls(options):
    data = DATA[(DATA["g"] == 0) | (DATA["id"] == 1)]
    one, other, direct = (fit(y, data, **options) for y in ("y", "z", "y - z"))
    joined = join({"a": one, "b": other}).contrast(DIFFERENCE)
    assert joined.bse.item() == pytest.approx(direct.aggregate().bse.item(), rel=0.2)
    elsewhere = fit("y", DATA[(DATA["g"] == 0) | (DATA["id"] == 5)], **options)
    assert abs(correlation(one, elsewhere)) < 0.06


def test_one_treated_unit_errs_alike_under_every_estimator():
    data = DATA[(DATA["g"] == 0) | (DATA["id"] == 1)]
    others = [
        fit(data=data, function=did_classic, trends="synthetic"),
        fit(data=data, trends="synthetic"),
        fit("y + 20", data, trends="proportional"),
        fit(data=data, cohort=None, treat="on", carryover="any"),
    ]
    assert min(correlation(fit(data=data), other) for other in others) > 0.6


def test_each_states_own_effect_is_correlated_across_outcomes():
    data = DATA[(DATA["g"] == 0) | DATA["id"].isin([1, 5])]
    one, other, direct = (fit(y, data, by="id").heterogeneity() for y in ("y", "z", "y - z"))
    joined = join({"a": one, "b": other}).contrast({"a: ATT(id=5)": 1, "b: ATT(id=5)": -1})
    assert joined.bse.item() == pytest.approx(direct.bse["ATT(id=5)"], rel=0.15)


def test_an_outcome_and_its_negative_correlate_minus_one_only_when_joined():
    one, other = fit().aggregate(), fit("-y").aggregate()
    assert correlation(one, other) == pytest.approx(-1, abs=1e-6)
    assert abs(one.draws["ATT"].corr(other.draws["ATT"])) < 0.04
    pd.testing.assert_frame_equal(one.draws, fit().aggregate().draws)


def test_overlapping_samples_covary_as_their_common_half_does():
    """A whole sample's estimate is the mean of its halves'."""
    halves = [DATA[DATA["id"] < 60], DATA[DATA["id"] >= 60]]
    whole, first, second = (fit(data=rows, function=did_classic) for rows in (DATA, *halves))
    assert correlation(first, second) == pytest.approx(0, abs=1e-9)
    expected = first.aggregate().bse.item() / 2 / whole.aggregate().bse.item()
    assert correlation(whole, first) == pytest.approx(expected, abs=0.02)


def test_two_groups_in_the_same_states_share_the_states_shocks():
    data = two_waves(people=40).assign(woman=lambda d: d.index // 2 % 2)
    data["y"] += np.random.default_rng(0).normal(size=60)[2 * data["state"] + data["t"]]
    call = {"treat": "D", "time": "t", "cluster": "state", "panel": False}
    men, women = (did_classic("y ~ 1", rows, **call) for _, rows in data.groupby("woman"))
    triple = did_classic("y ~ 1", data, **call, eligible="woman")
    gap = join({"a": women, "b": men}).contrast(DIFFERENCE)
    np.testing.assert_allclose(gap.conf_int(), triple.conf_int(), rtol=1e-6)


def test_every_kind_of_result_keeps_its_intervals():
    positive = fit("y + 20", trends="proportional")
    event = fit().aggregate("event")
    results = {
        "cells": fit("z"),
        "share": positive.aggregate("event").relative(),
        "relaxed": event.relax_parallel_trends(),
        "total": event.cumulative(),
        "given": fit().condition_on_pretrends(),
        "classical": fit(function=did_classic),
        "cube": event.overall.transform(lambda d: d["ATT"] ** 3),
    }
    joined = pickle.loads(pickle.dumps(join(results)))
    for name, result in results.items():
        terms = f"{name}: " + result.params.index
        gaps = (joined.conf_int().loc[terms].to_numpy() - result.conf_int()).div(result.bse, axis=0)
        assert gaps.abs().max().max() < 0.2, name
        np.testing.assert_allclose(joined.bse[terms], result.bse, rtol=0.05)
    correlations = joined.draws.corr()["classical: ATT"]
    assert correlations[["share: ATT", "total: ATT(e=2)", "cube: transformed"]].min() > 0.8
    assert "relaxed: ATT(e=0)" in compare([joined]).as_text()


def test_a_clustering_may_nest_in_another():
    by_unit, by_state = (fit(function=did_classic, cluster=c).aggregate() for c in ("id", "state"))
    for results in ([by_unit, by_state], [by_state, by_unit]):
        joined = join(results)
        np.testing.assert_allclose(joined.bse, [result.bse.item() for result in results])
        assert correlation(*results) == pytest.approx(1)
        assert "labels in 'state'" in joined.summary().as_text()


def test_clusterings_that_cross_are_refused_and_the_advice_works():
    data = DATA.assign(other=DATA["id"] // 8)
    one, other = (fit(data=data, cluster=cluster) for cluster in ("state", "other"))
    with pytest.raises(DataError, match="'state'.*neither nests.*same cluster="):
        join([other, one])
    assert correlation(one, fit(data=data, cluster="state")) == pytest.approx(1)
    assert abs(correlation(one, other, independent=True)) < 0.04


def test_clusters_that_cannot_be_placed_are_refused():
    with pytest.raises(DataError, match="60 clusters of the first cannot be placed"):
        join([fit(), fit(data=DATA[DATA["id"] < 60], cluster="state")])
    with pytest.raises(DataError, match="no unit shows"):
        join([fit(), fit(data=DATA.rename(columns={"id": "firm"}), unit="firm")])


def test_the_summary_counts_the_shared_clusters():
    joined = join({"all": fit(), "some": fit(data=DATA[DATA["id"] < 48])})
    text = " ".join(joined.summary().as_text().split())
    assert "Shared clusters: 48 Clusters in all: 120" in text
    assert joined.nobs == 120
    assert join([fit(), fit()], independent=True).nobs == 240


def test_labels_match_whatever_their_order_and_type():
    other = DATA.sample(frac=1, random_state=0).astype({"id": str})
    assert correlation(fit(), fit(data=other)) == pytest.approx(1)


def test_rows_match_by_the_index_even_if_it_repeats():
    wide = DATA.query("t == 5").assign(d=lambda d: d["g"] > 0)
    for data in (wide, wide.set_axis(np.arange(120) % 7)):
        one, other = (did_classic(f"{y} ~ 1", data, treat="d") for y in ("y", "z"))
        direct = did_classic("I(y - z) ~ 1", data, treat="d")
        joined = join({"a": one, "b": other}).contrast(DIFFERENCE)
        assert joined.bse.item() == pytest.approx(direct.bse.item())


@pytest.mark.parametrize(
    ("ask", "error", "cause"),
    [
        (lambda: join([]), ValueError, "at least one"),
        (lambda: join([fit(), 3]), TypeError, "not a didbayes result"),
        (lambda: join([join([fit()]), fit()]), DataError, "in one call"),
        (lambda: join([fit()]).relative(), DataError, "before join"),
        (lambda: join([fit()], independent="no"), ValueError, "True or False"),
        (lambda: did_bayes("y + z ~ 1", DATA, **LONG), DataError, r"join\(\)"),
    ],
)
def test_what_cannot_be_joined_is_refused(ask, error, cause):
    with pytest.raises(error, match=cause):
        ask()
