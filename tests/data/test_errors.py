"""Frames and calls that are refused, before any fitting and with the cause named."""

import numpy as np
import pandas as pd
import pytest
from helpers import PANEL
from sklearn.neighbors import KNeighborsClassifier

from didbayes import GP, DataError, did_bayes, did_classic, pipeline, simulate


@pytest.fixture(autouse=True)
def nothing_is_fitted(monkeypatch):
    monkeypatch.setattr(pipeline, "_estimate", lambda *_: pytest.fail("The fit began."))


def change(column, where, value):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.eval(where), value)})


def periods(*labels):
    return lambda d: d.assign(time=np.tile(labels, len(d) // 4))


STATUS = {"treat": "status", "cohort": None}
BAD_DATA = {
    "duplicate rows": (lambda d: pd.concat([d, d[5:6]]), {}, r"duplicate rows.*\(1, 2002\)"),
    "cohort changes": (
        change("cohort", "unit == 7 and time == 2001", 2002),
        {},
        r"'cohort' changes within 1 unit \(7\)",
    ),
    "cluster changes": (
        change("state", "unit == 7 and time == 2001", 99),
        {},
        r"'state' changes within 1 unit \(7\)",
    ),
    "switches off": (
        change("status", "cohort == 2003 and time == 2004", 0),
        STATUS,
        "'status' switches off",
    ),
    "disagreement": (
        change("treat", "unit == 7 and time == 2001", 1),
        {"treat": "status", "cohort": "lagged"},
        "'status' and the cohort 'lagged' disagree",
    ),
    "three values": (change("status", "unit == 7", 2), STATUS, "'status' must be binary.*2"),
    "one and two": (lambda d: d.assign(status=d["status"] + 1), STATUS, "unclear which is treated"),
    "states": (
        lambda d: d.assign(status=d["status"].map({0: "PA", 1: "NJ"})),
        STATUS,
        "'PA', 'NJ'.*unclear",
    ),
    "flag without timing": (lambda d: d, {"treat": "treat", "cohort": None}, "Pass cohort="),
    "no treated": (lambda d: d[d["treat"] == 0], {}, "no treated units"),
    "no controls": (lambda d: d[d["cohort"] == 2003], {}, "no controls"),
    "controls lack outcomes": (
        change("y", "treat == 0", None),
        {},
        "no controls.*missing or infinite 'y'",
    ),
    "treated lack a covariate": (
        change("x1", "treat == 1", None),
        {},
        "no treated units.*missing or infinite 'x1'",
    ),
    "all always treated": (
        change("cohort", "treat == 1", 1990),
        {},
        "no treated units.*treated from the start",
    ),
    "one control cluster": (change("state", "treat == 0", -1), {}, "all controls in one cluster"),
    "slashed dates": (
        periods("03/04/2010", "04/04/2010", "05/04/2010", "06/04/2010"),
        {},
        "order.*unclear: '03/04/2010'",
    ),
    "seasons": (periods("spring", "summer", "autumn", "winter"), {}, "order.*unclear: 'spring'"),
    "alphabetical categories": (
        lambda d: d.assign(time=pd.Categorical((d["time"] - 1993).astype(str), ordered=True)),
        STATUS,
        "not in order of time",
    ),
    "cohort of another kind": (
        change("cohort", "cohort == 2003", "early"),
        {},
        "not periods.*'early'",
    ),
    "zero is a period": (
        lambda d: d.assign(time=d["time"] - 2002, cohort=(d["cohort"] - 2002).clip(lower=0)),
        {},
        "never_treated=",
    ),
    "unknown never code": (lambda d: d, {"never_treated": -1}, "does not occur"),
    "ambiguous commas": (
        lambda d: d.assign(x1=(d["unit"] + 1000).map("{:,}".format)),
        {},
        "'x1'.*ambiguous: '1,000'",
    ),
    "mixed separators": (
        lambda d: d.assign(x1=np.where(d["unit"] % 2, "1,5", "2.5")),
        {},
        "ambiguous",
    ),
    "currency": (lambda d: d.assign(x1=d["unit"].map("${}".format)), {}, r"'\$0'"),
    "text among numbers": (
        change("x1", "unit == 3", "refused"),
        {},
        "holds numbers, but also 'refused'",
    ),
    "text outcome": (lambda d: d.assign(y=d["region"]), {}, "must be numeric"),
    "date covariate": (lambda d: d.assign(x1=pd.Timestamp("2020")), {}, "holds dates"),
    "a huge code": (change("x1", "unit == 3", 8.9e307), {}, "'x1' has values past the limit"),
    "negative weights": (change("w", "unit == 3", -2), {}, "'w' are negative in 4 rows"),
    "repeated cross-sections": (
        lambda d: d.assign(unit=range(len(d))),
        {},
        "seen twice.*panel=False",
    ),
    "one period": (lambda d: d[d["time"] == 2001], {}, "1 period"),
    "no unit": (lambda d: d, {"unit": None, "cluster": None}, "needs unit="),
    "cluster is not the unit": (lambda d: d, {"unit": None}, "pass unit="),
    "no time": (lambda d: d, {"time": None}, "needs time="),
    "long data without time": (lambda d: d, STATUS | {"time": None}, "one row per unit"),
    "no treatment": (lambda d: d, {"cohort": None}, "Say who is treated"),
    "misspelt column": (
        lambda d: d,
        {"cluster": "Stat"},
        "'Stat' is not in the data. Did you mean 'state'",
    ),
    "two cluster columns": (lambda d: d, {"cluster": ["state", "time"]}, "neither .* lies within"),
    "three cluster columns": (lambda d: d, {"cluster": ["state", "unit", "w"]}, "two that nest"),
    "repeated column": (
        lambda d: pd.concat([d, d["x1"]], axis=1),
        {},
        "several columns named 'x1'",
    ),
    "no rows": (lambda d: d[:0], {}, "no rows"),
    "too many folds": (lambda d: d, {"folds": 50}, "50 folds need"),
    "folds split a unit": (lambda d: d, {"folds": np.arange(480) % 2}, "splits a unit"),
    "scores of the wrong length": (lambda d: d, {"propensity": np.ones(3)}, "480 rows"),
    "scores above one": (lambda d: d, {"propensity": np.full(480, 50.0)}, r"\[0, 1\]"),
    "scores for several cohorts": (
        lambda d: d,
        {"propensity": np.full(480, 0.5)},
        "several cohorts",
    ),
    "learner without weights": (
        lambda d: d,
        {"propensity": KNeighborsClassifier()},
        "no sample_weight",
    ),
    "unknown length-scale": (lambda d: d, {"gp": GP(lengthscales={"x11": 1})}, "Did you mean 'x1'"),
    "too few length-scales": (lambda d: d, {"gp": GP(lengthscales=[1, 2])}, "makes 5 columns"),
    "family on a panel": (lambda d: d, {"family": "poisson"}, "one row per unit"),
}


@pytest.mark.parametrize("case", BAD_DATA)
def test_bad_data(panel, fit, case):
    spoil, options, message = BAD_DATA[case]
    with pytest.raises(DataError, match=message):
        fit(spoil(panel.assign(lagged=panel["cohort"].replace(2003, 2002))), **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + status", "treatment 'status' is among the covariates"),
        ("y ~ C(cohort)", "cohort 'cohort' is among the covariates"),
        ("np.exp(y) ~ I(y**2)", "outcome .* is among the covariates"),
        ("y ~ x1 | unit", r"'\|' part"),
        ("y + x2 ~ x1", "exactly one outcome"),
        ("y - x2 ~ x1", r"I\(y2 - y1\)"),
        ("(y - x2) ~ x1", r"I\(y2 - y1\)"),
        ("x1 + x2", "no outcome"),
        ("y ~ regoin", "Did you mean 'region'"),
        ("y ~ np.log(regoin)", "Did you mean 'region'"),
        ("y ~ nowhere(x1)", "function 'nowhere'"),
        ("y ~ np.exp(lag(x1))", "inside another call"),
        ("y ~ .", "Name the covariates"),
        ("y ~ x1 +", "cannot be parsed"),
        ("y ~ np.log(region)", "cannot be evaluated"),
        ("y ~ C(unit):C(state)", "7,200 design columns, past the limit of 500"),
        ("y ~ C(unit % 40):C(unit % 39)", "1,560 design columns"),
        ("y ~ bs(x1, df=10**9)", "1,000,000,000 design columns"),
        ("y ~ poly(x1, 20000)", "20,000 design columns"),
        ("y ~ hashed(region, levels=20000)", "20,000 design columns"),
        ("y ~ bs(x1, df=30):bs(x2, df=30)", "900 design columns"),
    ],
)
def test_bad_formulas(panel, fit, formula, message):
    with pytest.raises(DataError, match=message):
        fit(panel, formula, treat="status")


def test_a_vector_from_outside_the_frame(panel):
    outside = panel["x1"].to_numpy()  # noqa: F841 (the formula reads it)
    with pytest.raises(DataError, match="not a column"):
        did_bayes("y ~ I(x2 * outside)", panel, **PANEL)


def test_a_copy_of_the_outcome_as_a_covariate():
    with pytest.raises(DataError, match="'z' is a copy of the outcome"):
        did_bayes("dy ~ z", simulate.smooth(50).eval("z = dy"), treat="treat")


def test_limits_are_refused_at_once():
    with pytest.raises(DataError, match="exact solver's memory limit"):
        did_bayes("dy ~ x1", simulate.smooth(14_001), treat="treat", gp=GP(solver="exact"))
    with pytest.raises(DataError, match="limit of 6,000"):
        did_bayes(
            "y ~ x1", simulate.outcome_family("poisson", 6001), treat="treat", family="poisson"
        )
    with pytest.raises(DataError, match="cells, past the limit of 20,000"):
        did_bayes("y ~ 1", simulate.staggered(2000, periods=160, cohorts=range(2, 160)), **PANEL)
    with pytest.raises(DataError, match="Lower draws="):
        did_bayes("y ~ 1", simulate.staggered(periods=40), draws=1_000_000, **PANEL)


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", 0.5), ("poisson", -1), ("bernoulli", 2), ("exponential", 0)]
)
def test_outcomes_outside_a_familys_support(family, value):
    data = simulate.outcome_family(family).astype({"y": float})
    data.loc[4, "y"] = value
    with pytest.raises(DataError, match=f"outside that support in 1 row: {value}"):
        did_bayes("y ~ x1", data, treat="treat", family=family)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (did_bayes, {"method": "DR"}, "Did you mean 'dr'"),
        (did_bayes, {"control_group": "notyettreated"}, "Did you mean 'not_yet_treated'"),
        (did_bayes, {"propensity": "forrest"}, "Did you mean 'forest'"),
        (did_bayes, {"propensity": 0.5}, "classifier"),
        (did_bayes, {"pilot": KNeighborsClassifier()}, "not a classifier"),
        (did_bayes, {"folds": "five"}, "choices are 'auto'"),
        (did_bayes, {"folds": 2.5}, "integer"),
        (did_bayes, {"draws": 10**7}, "past the limit"),
        (did_bayes, {"draws": 1}, "at least 100"),
        (did_bayes, {"seed": None}, "integer"),
        (did_bayes, {"trim": 5}, "between 0 and 1"),
        (did_bayes, {"n_jobs": 0}, "n_jobs"),
        (did_bayes, {"progress": "yes"}, "progress"),
        (did_bayes, {"gp": "exact"}, "didbayes.GP"),
        (did_bayes, {"method": "or", "folds": 5}, "folds= cannot apply"),
        (did_bayes, {"method": "or", "pilot": "forest"}, "pilot= cannot apply"),
        (did_bayes, {"method": "or", "propensity": "forest"}, "propensity= cannot apply"),
        (did_bayes, {"method": "or", "gp": GP(adjustment=2)}, "cannot apply"),
        (did_bayes, {"family": "poisson", "gp": GP(noise_sd=1)}, "noise_sd"),
        (did_bayes, {"formula": "dy ~ 1", "trim": 0.01}, "without covariates"),
        (did_bayes, {"formula": "dy ~ 1", "gp": GP(signal_sd=1)}, "without covariates"),
        (did_bayes, {"anticipation": 1}, "cannot apply"),
        (did_bayes, {"base_period": "varying"}, "cannot apply"),
        (did_bayes, {"control_group": "not_yet_treated"}, "cannot apply"),
        (did_bayes, {"never_treated": 0}, "needs cohort="),
        (did_bayes, {"differenced": True}, "long panel"),
        (did_classic, {"folds": 5}, "folds= cannot apply"),
        (did_classic, {"propensity": "forest"}, "propensity= cannot apply"),
        (did_classic, {"method": "twfe", "trim": 0.01}, "trim= cannot apply"),
        (did_classic, {"method": "dml", "folds": 1}, "at least 2"),
        (did_classic, {"method": "dml", "inference": "bayesian_bootstrap"}, "'analytic' only"),
    ],
)
def test_options_that_are_unknown_or_cannot_apply(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(
            **({"formula": "dy ~ x1", "data": simulate.smooth(50), "treat": "treat"} | options)
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": "fast"},
        {"pooling": "all"},
        {"lengthscales": [1, -1]},
        {"noise_sd": 0},
        {"mean": np.nan},
        {"adjustment": -1},
        {"max_rank": 0},
        {"kernel": "matern"},
    ],
)
def test_bad_process_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        GP(**settings)


def test_data_that_are_no_frame():
    with pytest.raises(TypeError, match="pandas, polars or Arrow"):
        did_bayes("y ~ 1", {"y": [1]}, treat="y")
