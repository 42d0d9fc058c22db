"""Each option changes the result; tests/data/test_errors.py has those that are refused."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit_design
from sklearn.ensemble import ExtraTreesClassifier, GradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from didbayes import GP, did_bayes, did_classic, simulate

DATA = simulate.staggered(150, periods=5, cohorts=(3, 5), effect=1.0).assign(
    state=lambda d: d["unit"] // 3, w=lambda d: 1 + d["unit"] % 4
)
SHARED = {
    "cluster": ["state"],
    "weights": ["w"],
    "control_group": ["not_yet_treated"],
    "base_period": ["varying"],
    "anticipation": [1],
    "never_treated": [5],
    "differenced": [True],
    "trim": [0.4],
    "draws": [150],
    "seed": [1],
    "event_window": [(-2, 1)],
}
BAYES = SHARED | {
    "method": ["or"],
    "inference": ["model"],
    "folds": [2],
    "propensity": [
        "forest",
        ExtraTreesClassifier(5, min_samples_leaf=9),
        make_pipeline(StandardScaler(), LogisticRegression(fit_intercept=False)),
    ],
    "pilot": ["forest", "neural_net", GradientBoostingRegressor(n_estimators=5, subsample=0.5)],
    "gp": [
        GP(solver="low_rank"),
        GP(pooling="cell"),
        GP(lengthscales=0.5),
        GP(lengthscales={"x2": 0.5}),
        GP(signal_sd=3.0),
        GP(noise_sd=3.0),
        GP(mean=3.0),
        GP(adjustment=0.0),
        GP(kernel="matern52"),
        GP(solver="low_rank", max_rank=3),
    ],
}
CLASSIC = SHARED | {
    "method": ["or", "ipw", "dr_improved", "twfe"],
    "inference": ["bayesian_bootstrap"],
}
DML = {"folds": [2], "propensity": ["logit"], "pilot": ["gp", "neural_net"]}
# These name the data, or must not change the result; each has tests of its own.
ELSEWHERE = {"formula", "data", "treat", "cohort", "time", "unit", "family", "n_jobs", "progress"}
ELSEWHERE |= {"panel", "eligible", "by", "dose", "carryover", "trends", "exposure"}


def cases(options):
    return [
        pytest.param(name, value, id=f"{name}-{i}")
        for name, values in options.items()
        for i, value in enumerate(values)
    ]


def draws(function, **options):
    return fit_design(DATA, function, **({"draws": 100} | options)).draws


def test_no_option_is_left_untested():
    assert set(inspect.signature(did_bayes).parameters) == ELSEWHERE | set(BAYES)
    assert set(inspect.signature(did_classic).parameters) == ELSEWHERE - {
        "family",
        "by",
        "dose",
    } | {
        *CLASSIC,
        *DML,
    }


@pytest.mark.parametrize(("name", "value"), cases(BAYES))
def test_each_option_of_did_bayes_matters_and_is_reproducible(name, value):
    changed = draws(did_bayes, **{name: value})
    assert not changed.equals(draws(did_bayes))
    pd.testing.assert_frame_equal(changed, draws(did_bayes, **{name: value}), check_exact=True)


@pytest.mark.parametrize(("name", "value"), cases(CLASSIC))
def test_each_option_of_did_classic_matters(name, value):
    assert not draws(did_classic, **{name: value}).equals(draws(did_classic))


@pytest.mark.parametrize(("name", "value"), cases(DML))
def test_each_option_of_dml_matters(name, value):
    data, base = simulate.smooth(100), {"method": "dml", "folds": 3}
    changed = fit_design(data, did_classic, **(base | {name: value}))
    assert changed.params.item() != fit_design(data, did_classic, **base).params.item()


def test_fixed_hyperparameters_are_in_the_datas_units_and_reported_back():
    data = simulate.smooth(300).assign(x1=lambda d: 50 * d["x1"], dy=lambda d: 9 * d["dy"] + 4)
    estimated = fit_design(data, inference="model")
    row = estimated.diagnostics.iloc[0]
    settings = row[["signal_sd", "noise_sd", "mean"]].to_dict()
    fixed = fit_design(
        data,
        inference="model",
        gp=GP(lengthscales=list(row.filter(like="lengthscale")), **settings),
    )
    assert_same(fixed, estimated)
    assert row["noise_sd"] == pytest.approx(9, rel=0.15)
    assert 25 < row["lengthscale[x1]"] < 250


def test_automatic_folds():
    def folds(data, **options):
        return fit_design(data, draws=100, **options).diagnostics["folds"].item()

    assert folds(simulate.smooth(400)) == 1  # One cluster is left out at a time.
    assert folds(simulate.smooth(400), inference="model") == 5
    assert folds(simulate.smooth(400), pilot=Ridge()) == 5
    assert folds(simulate.weak_signal(), inference="model") == 1
    assert folds(simulate.treated_by_cluster(30, 15), inference="model") == 1


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, "matern32"),
        ({"inference": "model"}, "squared_exponential"),
        ({"gp": GP(lengthscales=1.0)}, "squared_exponential"),
    ],
)
def test_the_default_kernel(options, kernel):
    named = replace(options.get("gp", GP()), kernel=kernel)
    assert draws(did_bayes, **options).equals(draws(did_bayes, **(options | {"gp": named})))


@pytest.mark.parametrize("options", [{}, {"method": "or"}, {"inference": "model"}, {"folds": 1}])
def test_low_rank_agrees_with_exact_under_weights_and_clusters(options):
    data = simulate.staggered(500, periods=4, cohorts=(3,), clusters=50, weights=True)
    exact, low_rank = (fit_design(data, gp=GP(solver=s), **options) for s in ("exact", "low_rank"))
    assert set(low_rank.diagnostics["solver"]) == {"low_rank"}
    assert_same(low_rank, exact, 0.02)


def test_cells_with_different_units_still_share_length_scales():
    data = simulate.staggered().sample(frac=0.97, random_state=0)
    for pooling, distinct in (("auto", 1), ("cell", 5)):
        table = fit_design(data, control_group="never_treated", gp=GP(pooling=pooling)).diagnostics
        assert table["n_control"].nunique() > 1
        assert (
            np.round(table["lengthscale[x1]"], 9).groupby(table["cohort"]).nunique() == distinct
        ).all()


@pytest.mark.parametrize("inference", ["robust", "model"])
def test_low_rank_arithmetic_holds_when_the_truth_is_linear(inference):
    """ν is then 10,000 times σ, so rounding in the sum of the weights would inflate the s.d."""
    for seed in range(4):
        data = simulate.paper_dgp(1, 6000, seed=seed)
        fit, linear = fit_design(data, inference=inference), fit_design(data, did_classic)
        assert fit.diagnostics["solver"].item() == "low_rank"
        assert fit.bse.item() == pytest.approx(linear.bse.item(), rel=0.1)
