"""The properties of the questions that refit, of saving, and of `event_window`."""

import pickle
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from answers import answers, assert_same
from checks import OTHER_DRAWS, baseline, check

from didbayes import DataError, DidBayesWarning, Effects, load
from didbayes.data.assignments import Lottery
from didbayes.support.checks import is_supported

FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        return function(*arguments)


def assert_by_hand(row, by_hand, figures=FIGURES, tolerance=0.02):
    """`by_hand` makes the fit. If the data refuse it, the refit must say so too."""
    try:
        expected = by_hand().aggregate().tidy().iloc[0]
    except DataError:
        assert row["error"] and np.isnan(row["estimate"])
        return
    gaps = (row[figures] - expected[figures]).astype(float) / expected["std_error"]
    assert abs(gaps["estimate"]) < 0.02 and gaps.abs().max() < tolerance, gaps


def dates_for(case):
    """A refit knows its dates of adoption, which a missing row would hide from `treat=`."""
    can_hide = "unbalanced" in case.traits and "one row" not in case.traits
    return {"treat": None, "cohort": "cohort"} if can_hide and not case.has("switching") else {}


def has_few_refits(case):
    """Forests and the bootstrap take seconds for each."""
    return not case.features & {"dml", "pilot", "propensity"}


@check()
def leaving_out(case):
    """By cohort. And a later change to the user's frame does not reach the refits."""
    frame = case.frame()
    mine = frame.astype(dict.fromkeys(("y", "x", "weight", "exposure", "treated"), float))
    fit = case.fit(mine)
    for name in mine.select_dtypes("number"):
        mine.loc[:, name] = 0
    table = quietly(fit.leave_one_out, "cohort").tidy()
    left_out = table["left_out"].iloc[-1]
    cohorts = frame["cohort"]
    if not case.has("cohort") and not case.traits & {"one row"}:  # The first change that is seen.
        owner = (
            "state" if case.has("survey", "clusters") and not case.arguments()["unit"] else "unit"
        )
        changed = frame["treated"] != frame["treated"].groupby(frame[owner]).transform("first")
        cohorts = frame["year"].where(changed).groupby(frame[owner]).transform("min")
    kept = cohorts != left_out if len(table) > 1 else frame["cohort"] == 0
    assert_by_hand(table.iloc[-1], lambda: case.fit(frame[kept]))


@check(lambda case: case.has("clusters") and has_few_refits(case))
def leaving_out_clusters(case):
    frame = case.frame(states=12)
    table = quietly(case.fit(frame).leave_one_out, "treated_cluster").tidy()
    row = table.iloc[1]
    assert_by_hand(row, lambda: case.fit(frame[frame["state"] != row["left_out"]]))


@check(lambda case: is_supported(case.features | {"placebo_date()"}))
def placebo_date(case):
    frame, fit, _ = baseline(case)
    years = np.unique(frame["year"])
    cohorts = frame["cohort"].where(frame["cohort"] > 0)
    if not case.has("cohort"):  # A missing row hides a date.
        seen = frame["year"].where(frame["treated"] != frame["starts_treated"])
        cohorts = seen.groupby(frame["unit"]).transform("min")
    earlier = cohorts.map({year: years[max(k - 2, 0)] for k, year in enumerate(years)})
    changed = frame["year"] >= earlier
    if "reversals" in case.traits:  # The whole path moves.
        later = years[np.minimum(years.searchsorted(frame["year"]) + 2, len(years) - 1)]
        changed &= later < frame["cohort"] + 2
    moved = frame.assign(cohort=earlier.fillna(0), treated=1 * (changed ^ frame["starts_treated"]))
    moved["dose"] *= earlier.notna()
    moved["fine_dose"] *= earlier.notna()
    moved = moved[~(frame["year"] >= cohorts - case.has("anticipation"))]
    try:
        found = quietly(fit.placebo_date, 2).aggregate().tidy().iloc[0]
    except DataError:
        with pytest.raises(DataError):
            case.fit(moved, **dates_for(case))
        return
    if case.has("classic", "synthetic"):  # By hand, that takes only units with every period.
        found = quietly(fit.placebo_date, 2).aggregate("cohort").tidy().iloc[0]
        end = moved["year"][moved["cohort"] == found["cohort"]].max()
        moved = moved[moved["cohort"].isin([0, found["cohort"]]) & (moved["year"] <= end)]
        assert_by_hand(found, lambda: case.fit(moved), ["estimate"])
        return
    assert_by_hand(found, lambda: case.fit(moved, **dates_for(case)), tolerance=0.05)


@check(lambda case: is_supported(case.features | {"randomization_test()"}))
def permutation(case):
    """The first one moves whole treatments, within clusters if they vary there."""
    frame, fit, _ = baseline(case)
    lottery = Lottery.of(fit._source.parsed)
    dealt = lottery.dealt(lottery.shuffled(0, 0)).index
    if "one row" in case.traits:
        later = frame[frame["year"] == frame["year"].max()]
        given = later[
            later["unit"].isin(frame["unit"].drop(later.index)) | ("counts" in case.traits)
        ]
        treated = frame["unit"].map(pd.Series(1 * dealt.status, given["unit"]))
        other = frame.assign(treated=treated)
    else:
        cohorts = np.nan_to_num(dealt.cohorts, posinf=0)
        other = frame.assign(cohort=cohorts, treated=1 * dealt.status)
    adopts = (other["treated"] if "one row" in case.traits else other["cohort"]) > 0
    other = other.assign(dose=adopts * (1 + other["unit"] % 2), fine_dose=adopts * other["age"])
    if "unbalanced" not in case.traits and "one row" not in case.traits:
        within = ["state"] if "within clusters" in case.traits else []
        counts = [one.groupby([*within, "year"])["treated"].sum() for one in (frame, other)]
        pd.testing.assert_series_equal(*counts)
        if case.has("clusters") and not within:
            assert (other.groupby(["state", "year"])["treated"].nunique() == 1).all()
    assert not other["treated"].equals(frame["treated"])
    try:
        row = quietly(fit.randomization_test, 1).tidy().iloc[0]
    except DataError:
        with pytest.raises(DataError):
            case.fit(other, **dates_for(case))
        return
    # Its s.d. has no simulation error, and that by hand has.
    assert_by_hand(row, lambda: case.fit(other, **dates_for(case)), FIGURES[:2], OTHER_DRAWS / 2)


@check(has_few_refits)
def robustness_rows(case):
    frame, fit, _ = baseline(case)
    # The rows have no by=, and in a survey by= the cluster gives other draws.
    refit = partial(case.fit, frame, **{"by": None} if case.has("by_cluster") else {})
    by_hand = {"no_weights": lambda: refit(weights=None)}
    if case.has("bayes") and not case.features & {"by", "dose", "gp", "family", "model_inference"}:
        plain = {"function": "did_classic", "trim": None, "folds": "auto", "method": "dr"}
        by_hand["classic"] = lambda: refit(**plain)
        untreated = {"method": "imputation", "control_group": None, "base_period": "universal"}
        by_hand["imputation"] = lambda: refit(**plain | untreated)
    other = "never_treated" if case.has("not_yet_treated") or case.has("switching") else None
    other = "not_yet_treated" if case.has("never_treated") else other or "not_yet_treated"
    by_hand["control_group"] = lambda: refit(control_group=other)
    names = [*by_hand, "no_covariates", "twfe", "trends", "relaxed", "conditioned", "placebo_date"]
    result = quietly(fit.robustness, names)
    table = result.tidy().set_index("row")
    assert {*table.index, *result.omitted} == {"main", *names}
    assert np.isfinite(table[FIGURES]).all().all() and result.as_latex()
    for name in by_hand.keys() - result.omitted.keys():
        assert_by_hand(table.loc[name], by_hand[name], tolerance=0.05)


@check(lambda case: not case.has("window") and is_supported(case.features | {"window"}))
def window_equals_aggregate(case):
    """Cells share the fit of their noise, and with covariates their length-scales."""
    frame, fit, _ = baseline(case)
    learns = fit.model.exog_columns
    given, tolerance = {}, 0.5 if learns else 1e-8
    if learns and case.has("gp_noise"):  # Under a wrong noise the search is unstable.
        given, tolerance = {"gp": replace(case.arguments()["gp"], lengthscales=2.0)}, 0.02
        fit = case.fit(frame, **given)
    whole = quietly(fit.aggregate, "event", -3, 1)
    part = case.fit(frame, event_window=(-3, 1), **given).aggregate("event")
    assert list(part.params.index) == list(whole.params.index)
    assert ((part.params - whole.params).abs() <= tolerance * whole.bse).all()
    is_exact = fit.cov_type == "analytic" and not learns
    np.testing.assert_allclose(part.bse, whole.bse, 1e-8 if is_exact else OTHER_DRAWS)


@check()
def power_matches_the_interval(case):
    overall = baseline(case)[1].aggregate()
    assert overall.power(0.0, alpha=0.1).item() == pytest.approx(0.1, abs=0.005)
    assert overall.power(overall.minimum_detectable_effect(0.7)).item() == pytest.approx(0.7, 0.01)
    half_width = np.ptp(overall.conf_int().to_numpy()) / 2
    assert overall.power(half_width).item() == pytest.approx(0.5, abs=0.1)


@check()
def saving(case):
    """A loaded fit gives every answer again, and so does each answer that is saved itself."""
    _, fit, expected = baseline(case)
    assert pickle.loads(pickle.dumps(fit)).summary().as_text() == fit.summary().as_text()
    with TemporaryDirectory() as folder:

        def reloaded(result):
            result.save(Path(folder, "result.didbayes"))
            return load(Path(folder, "result.didbayes"))

        loaded = reloaded(fit)
        assert loaded.summary().as_text() == fit.summary().as_text()
        pd.testing.assert_frame_equal(loaded.diagnostics, fit.diagnostics)
        assert_same(answers(loaded), expected, 1e-9, 1e-6)
        for question, answer in expected.items():
            if isinstance(answer, Effects):
                pd.testing.assert_frame_equal(
                    reloaded(answer).tidy(), answer.tidy(), obj=question.example
                )
        with pytest.raises(DataError, match="needs the rows of the data"):
            loaded.leave_one_out()
