"""C(state) means state effects, and a state's covariate is not credited with its shock."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, STATES, assert_same, long_panel, quietly, two_waves

from didbayes import GP, DidBayesWarning, did_bayes, did_classic

FITS = [(did_bayes, {}), (did_bayes, {"inference": "model"}), (did_classic, {})]


def uneven_waves(seed=0, level_sd=1.0):
    data, rng = two_waves(seed, level_sd, people=40), np.random.default_rng([seed, 1])
    data = data.assign(x=rng.normal(size=len(data)), w=rng.uniform(0.5, 2, len(data)))
    return data[rng.random(len(data)) < rng.uniform(0.2, 1, (30, 2))[data["state"], data["t"]]]


@pytest.mark.parametrize(("function", "options"), FITS)
@pytest.mark.parametrize("term", ["C(state)", "name", "by hand"])
def test_state_dummies_change_nothing_in_a_panel(function, options, term):
    data = long_panel(120, [1, 2, 3], (0, 0, 2, 3))
    data = data.assign(state=data["id"] % 12, x=np.sin(data["id"]))
    dummies = pd.get_dummies(data["state"], prefix="s", drop_first=True)
    data = data.join(dummies).assign(name="s" + data["state"].astype(str))
    term, columns = " + ".join(dummies) if term == "by hand" else term, LONG | {"cluster": "state"}
    plain, named = (
        quietly(function, f, data, **columns | options) for f in ("y ~ x", f"y ~ x + {term}")
    )
    assert_same(named, plain)
    assert named.warnings == plain.warnings
    assert "stands for fixed effects" in str(named.summary())


def test_balanced_states_give_the_plain_estimate_and_interval():
    data = two_waves(0, 0.3)
    assert_same(did_bayes("y ~ C(state)", data, **STATES), did_bayes("y ~ 1", data, **STATES))


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_each_state_is_compared_with_itself(function):
    data = uneven_waves()
    data["w"] /= data.groupby("t")["w"].transform("mean")
    sums = data.assign(y=data["y"] * data["w"]).groupby(["state", "t"])[["y", "w"]].sum()
    change, (before, after) = (
        (sums["y"] / sums["w"]).unstack().diff(axis=1)[1],
        sums["w"].unstack().T.values,
    )
    precision = 1 / (1 / before + 1 / after)
    expected = np.average(change[:10], weights=after[:10])
    expected -= np.average(change[10:], weights=precision[10:])
    fit = quietly(function, "y ~ C(state)", data, weights="w", **STATES)
    assert fit.params.item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("function", "options"), FITS)
@pytest.mark.parametrize("columns", [{}, {"cluster": None}, {"eligible": "e"}], ids=str)
def test_no_level_of_a_state_or_a_wave_moves_the_result(function, options, columns):
    data = uneven_waves().assign(e=lambda d: d.index // 2 % 2)
    moved = data.assign(y=data["y"] + 50 * np.cos(data["state"]) + 7 * data["t"])
    fits = (
        quietly(function, "y ~ x + C(state)", d, **STATES | columns | options)
        for d in (data, moved)
    )
    assert_same(*fits, tolerance=0.02 if options else 1e-4)  # The paper deals folds by lot.


def test_without_clusters_the_error_is_that_of_the_fixed_effects_estimate():
    data = uneven_waves(level_sd=5.0)
    before, after = data.groupby(["state", "t"]).size().unstack().T.values
    variances, shares = 1 / before + 1 / after, after[:10] / after[:10].sum()
    with pytest.warns(DidBayesWarning, match="cluster by them too"):
        fit = did_bayes("y ~ C(state)", data, **STATES | {"cluster": None})
    expected = np.sqrt(shares**2 @ variances[:10] + 1 / (1 / variances[10:]).sum())
    assert fit.bse.item() == pytest.approx(expected, rel=0.06)


def test_a_panel_treated_within_states_compares_within_them():
    rng, state = np.random.default_rng(0), np.repeat(np.arange(20), 30)
    data = pd.DataFrame({"state": state, "d": np.arange(600) % 30 < 3 + state})
    data["y"] = state + rng.normal(size=600)
    gaps = data.groupby(["state", "d"])["y"].mean().unstack().diff(axis=1)[True]
    fit = did_bayes("y ~ C(state)", data, treat="d", cluster="state")
    assert fit.params.item() == pytest.approx(np.average(gaps, weights=3 + np.arange(20)))
    assert fit.bse.item() < 0.15


def test_a_level_with_nobody_to_compare_with_warns():
    data = two_waves().query("state > 0 or t == 1")
    with pytest.warns(DidBayesWarning, match="do without its fixed effects"):
        did_bayes("y ~ C(state)", data, treat="D", eligible="t", cluster="state")


def test_options_for_covariates_still_take_the_dummies():
    options = {"gp": GP(lengthscales=[1.0] * 30), "trim": 0.01}
    assert_same(*(did_bayes("y ~ C(state)", two_waves(), **STATES | own) for own in (options, {})))


def errors(formula, frames, **columns):
    fits = [quietly(did_bayes, formula, data, **columns) for data in frames]
    return np.array([(fit.params.item(), fit.bse.item()) for fit in fits]).T


def test_a_surveys_state_covariate_is_not_credited_with_the_states_levels():
    frames = [two_waves(seed, 3.0, people=10) for seed in range(15)]
    (plain, plain_sd), (adjusted, sd) = (errors(f, frames, **STATES) for f in ("y ~ 1", "y ~ z"))
    assert np.sqrt(np.mean((adjusted - plain) ** 2)) < 0.4 * plain_sd.mean()
    assert sd.mean() == pytest.approx(plain_sd.mean(), rel=0.12)


def test_a_changing_state_covariate_is_still_adjusted_for():
    data = two_waves(0, 3.0, people=60)
    data["z"] += np.random.default_rng(1).normal(size=(30, 2))[data["state"], data["t"]]
    data["z"] += 0.4 * data["D"] * data["t"]
    data["y"] += 2 * data["z"]
    fit = quietly(did_bayes, "y ~ z + C(state)", data, **STATES)
    assert abs(fit.params.item()) < 2 * fit.bse.item() < 0.8  # Without z it would be about 0.8.


def test_the_process_does_not_memorise_the_states_shocks():
    rng, state = np.random.default_rng(0), np.repeat(np.arange(30), 25)
    data = pd.DataFrame(rng.normal(size=(30, 3))[state], columns=["a", "b", "shock"])
    data = data.assign(state=state, d=state < 10, y=data["shock"] + rng.normal(size=750))
    fit = quietly(did_bayes, "y ~ a + b", data, treat="d", cluster="state")
    assert fit.diagnostics["held_out_r2"].item() > -0.05
    assert fit.diagnostics["noise_sd"].item() == pytest.approx(1, rel=0.1)
    assert fit.diagnostics["signal_sd"].item() < 0.5
