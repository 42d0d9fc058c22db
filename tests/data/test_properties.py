"""Small random panels, with gaps, ties, tiny cohorts and missing values."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from helpers import PANEL
from hypothesis import given, settings
from hypothesis import strategies as st

from didbayes import DataError, DidBayesWarning, did_bayes, did_classic

SEEDED = settings(max_examples=120, derandomize=True, deadline=None, database=None)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    units, periods = (
        draw(st.integers(3, 45)),
        sorted(draw(st.sets(st.integers(1, 7), min_size=2, max_size=5))),
    )
    cohorts = (
        [0] * draw(st.sampled_from([3, 6, 0]))
        + periods[1:]
        + draw(st.lists(st.integers(1, 8), max_size=2))
    )
    data = pd.DataFrame(
        {"unit": np.repeat(np.arange(units), len(periods)), "time": periods * units}
    )

    def by_unit(values):
        return np.asarray(values)[data["unit"]]

    data["cohort"] = by_unit(rng.choice(cohorts, units))
    data["state"] = by_unit(rng.integers(max(units // 2, 1), size=units))
    data["x"] = by_unit(rng.standard_normal(units)) + draw(st.booleans()) * rng.standard_normal(
        len(data)
    )
    data["kind"] = by_unit(rng.choice(["a", "b", "c"], units))
    data["w"] = by_unit(rng.choice([0, 1, 1, 2, 2, 9], units))
    data["y"] = data["time"] * np.sin(data["x"]) / 3 + rng.standard_normal(len(data))
    if draw(st.booleans()):
        data[["x", "y"]] = (data[["x", "y"]] / draw(st.sampled_from([1, 4]))).round()
    share = draw(st.sampled_from([0, 0.05, 0.3]))
    for column in ("y", "x"):
        data[column] = data[column].mask(rng.random(len(data)) < share / 2)
    options = {
        "formula": draw(st.sampled_from(["y ~ x", "y ~ 1", "y ~ x + kind"])),
        "method": draw(st.sampled_from(["dr", "or"])),
        "cluster": draw(st.sampled_from([None, "state"])),
        "weights": draw(st.sampled_from([None, "w"])),
        "control_group": draw(st.sampled_from(["never_treated", "not_yet_treated"])),
        "base_period": draw(st.sampled_from(["universal", "varying"])),
        "anticipation": draw(st.sampled_from([0, 0, 1])),
    }
    if options["method"] == "dr" and options["formula"] != "y ~ 1":
        options["folds"] = draw(st.sampled_from(["auto", 2]))
    return data[rng.random(len(data)) >= share], options, rng


def attempt(data, options, function=did_bayes):
    """The fit, or None for a DataError. Any other exception or warning fails the test."""
    with warnings.catch_warnings(), suppress(DataError):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DidBayesWarning)
        return function(data=data, draws=100, **PANEL, **options)
    return None


def assert_moved(result, original, shift=0.0):
    assert list(result.params.index) == list(original.params.index)
    assert np.all(np.abs(result.params - original.params - shift) <= 1e-6 * original.bse + 1e-10)


@SEEDED
@given(
    cases(), st.sampled_from(["robust", "model", "analytic", "bayesian_bootstrap"]), st.booleans()
)
def test_results_are_finite_or_refused(case, inference, trim):
    data, options, rng = case
    function, options = did_bayes, options | {"inference": inference}
    if trim and options["formula"] != "y ~ 1":
        options["trim"] = 0.3
    if inference in ("analytic", "bayesian_bootstrap"):
        function = did_classic
        options |= {"method": str(rng.choice(["dr", "dr_improved", "or", "ipw"])), "folds": "auto"}
    if (fit := attempt(data, options, function)) is None:
        return
    for result in (
        fit,
        *(fit.aggregate(kind) for kind in ("simple", "event", "cohort", "calendar")),
    ):
        assert np.isfinite(result.tidy().select_dtypes("number")).all(axis=None)
        assert np.isfinite(result.conf_int(simultaneous=True)).all(axis=None)
        assert result.pvalues.between(0, 1).all() and result.tvalues.notna().all()
    with suppress(DataError):
        assert 0 <= fit.pretrend_test().pvalue <= 1
    assert fit.sample["units"].iloc[0] == fit.sample["units"].iloc[1:].sum()
    assert "nan" not in str(fit.summary())


@SEEDED
@given(cases())
def test_estimates_ignore_order_labels_and_fixed_effects(case):
    data, options, rng = case
    if (original := attempt(data, options)) is None:
        return
    names = rng.permutation(100)
    renamed = data.assign(unit=names[data["unit"]], state=[f"s{names[s]}" for s in data["state"]])
    assert_moved(attempt(renamed.sample(frac=1, random_state=0), options), original)
    effects = rng.normal(0, 10, 100)
    assert_moved(attempt(data.assign(y=data["y"] + effects[data["unit"]]), options), original)
    assert_moved(attempt(data.assign(y=data["y"] + effects[data["time"]]), options), original)


@SEEDED
@given(cases(), st.floats(-50, 50))
def test_an_added_effect_moves_each_post_treatment_cell_by_itself(case, effect):
    data, options, _ = case
    if (original := attempt(data, options)) is None:
        return
    on = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    post = original.tidy()["event_time"].to_numpy() >= 0
    assert_moved(attempt(data.assign(y=data["y"] + effect * on), options), original, effect * post)
