"""by= with switching, synthetic and proportional trends, and by= the unit or cluster, by hand."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, factor_panel, quietly

from didbayes import DataError, did_bayes, did_classic

SWITCHES = {"treat": "d", "time": "t", "unit": "id", "carryover": "any"}
GROWTH = {"trends": "proportional"}


def long(outcomes, **columns):
    """From units × periods. Another column has a value for each unit, or for each row."""
    periods = outcomes.shape[1]
    columns = {
        k: np.repeat(v, periods) if np.ndim(v) == 1 else np.ravel(v) for k, v in columns.items()
    }
    unit, time = np.divmod(np.arange(outcomes.size), periods)
    return pd.DataFrame({"id": unit, "t": time + 1, "y": outcomes.ravel()} | columns)


def counts(units, seed, ratios=(0.5, 2.0), growth=(1.0, 1.5)):
    """Two periods of two groups, whose growth and effects differ. A third of each is treated."""
    rng, (group, treated) = (
        np.random.default_rng(seed),
        (np.arange(units) % 2, np.arange(units) % 3 == 0),
    )
    size = rng.uniform(20, 60, units) * (1 + 2 * group)
    untreated = size[:, None] * np.column_stack([np.ones(units), np.take(growth, group)])
    untreated *= rng.gamma(50, 1 / 50, untreated.shape)
    y = untreated * np.column_stack([np.ones(units), np.where(treated, np.take(ratios, group), 1)])
    return y, group, treated


def by_hand(y, treated, controls):
    """The effect in levels, its share of the counterfactual, and the s.d. of its log ratio."""
    growth, ratio = (y[arm, 1].sum() / y[arm, 0].sum() for arm in (controls, treated))
    variance = sum(
        np.sum((y[arm, 1] / y[arm, 1].sum() - y[arm, 0] / y[arm, 0].sum()) ** 2)
        for arm in (controls, treated)
    )
    return np.mean(y[treated, 1] - growth * y[treated, 0]), ratio / growth - 1, np.sqrt(variance)


def test_each_subgroup_has_its_own_growth_and_ratio():
    y, group, treated = counts(600, 0)
    fit = did_bayes(
        "y ~ 1", long(y, g=2 * treated, k=group), by="k", **LONG | GROWTH | {"draws": 20_000}
    )
    levels, shares, sds = np.transpose(
        [by_hand(y, treated & (group == k), ~treated & (group == k)) for k in (0, 1)]
    )
    effects = fit.heterogeneity()
    relative = effects.relative()
    assert np.all(np.abs(effects.params - levels) < 0.05 * effects.bse)
    assert np.all(np.abs(relative.params - shares) < 0.05 * relative.bse)
    np.testing.assert_allclose(relative.bse / (1 + shares), sds, rtol=0.06)
    assert effects.params.mean() == pytest.approx(fit.params.item())
    assert relative.overall.params.item() == pytest.approx(fit.relative().params.item())


def test_units_with_only_zeros_dilute_their_subgroups_effect():
    y, group, treated = counts(300, 1)
    idle = treated & (group == 1)
    padded = long(
        np.vstack([y, 0 * y[idle]]),
        g=2 * np.r_[treated, treated[idle]],
        k=np.r_[group, group[idle]],
    )
    plain, diluted = (
        did_bayes("y ~ 1", data, by="k", **LONG | GROWTH).heterogeneity()
        for data in (long(y, g=2 * treated, k=group), padded)
    )
    np.testing.assert_allclose(diluted.params, plain.params * [1, 0.5], rtol=1e-3)
    assert diluted.tidy()["n_treated"].tolist() == [50, 100]


@pytest.mark.parametrize("function", [did_bayes, did_classic])
def test_rises_and_falls_under_proportional_trends(function):
    """A fall is a rise with its sign reversed, against the units that stay treated."""
    y, starts_on, changes = counts(600, 2)
    status = np.column_stack([starts_on, starts_on ^ changes])
    fit = function("y ~ 1", long(y, d=status), **SWITCHES | GROWTH, draws=20_000)
    found = []
    for direction, sign, on in (("up", 1, 0), ("down", -1, 1)):
        level, share, sd = by_hand(y, changes & (starts_on == on), ~changes & (starts_on == on))
        average = fit.aggregate(direction=direction)
        relative = average.relative()
        assert average.params.item() == pytest.approx(sign * level)
        assert relative.params.item() == pytest.approx(sign * share)
        assert relative.bse.item() == pytest.approx(sd * (1 + share), rel=0.05)
        limits = np.sort(sign * np.expm1(np.log1p(share) + 1.96 * sd * np.array([-1, 1])))
        np.testing.assert_allclose(relative.conf_int().iloc[0], limits, atol=0.2 * sd * (1 + share))
        found.append([sign * level, level / share])
    effect, counterfactual = np.mean(found, axis=0)
    assert fit.aggregate().params.item() == pytest.approx(effect)
    assert fit.aggregate().relative().params.item() == pytest.approx(effect / counterfactual)


def switching_panel(seed):
    """Effects of 1 and 3 in two groups whose trends differ. A tenth of the rows are absent."""
    rng, unit = np.random.default_rng(seed), np.arange(480)
    group, starts_on, date = unit % 2, unit // 2 % 2, np.array([9, 9, 2, 3])[unit // 4 % 4]
    status = starts_on[:, None] ^ (np.arange(5) >= date[:, None])
    y = (
        (1 + 2 * group[:, None]) * status
        + np.outer(group, np.arange(5))
        + rng.normal(size=(480, 5))
    )
    return long(y, d=status, k=group).sample(frac=0.9, random_state=seed)


@pytest.mark.parametrize("direction", [None, "down"])
def test_a_subgroup_of_switchers_is_its_own_fit(direction):
    data = switching_panel(0)
    effects = quietly(did_bayes, "y ~ 1", data, by="k", **SWITCHES).heterogeneity(
        direction=direction
    )
    for level in (0, 1):
        alone = quietly(did_bayes, "y ~ 1", data[data["k"] == level], **SWITCHES)
        whole, event = (alone.aggregate(kind, direction=direction) for kind in ("simple", "event"))
        assert effects.params.iloc[level] == pytest.approx(
            whole.params.item(), abs=0.1 * whole.bse.item()
        )
        assert effects.bse.iloc[level] == pytest.approx(whole.bse.item(), rel=0.1)
        study = effects.event_study(level)
        assert np.all(np.abs(study.params - event.params) < 0.1 * event.bse)
        assert study.tidy()["n_treated"].tolist() == event.tidy()["n_treated"].tolist()
    with pytest.raises(DataError, match="all the events"):
        effects.event_study(0).per_dose()


def test_a_unit_that_changes_subgroup_counts_in_each_for_its_event_there():
    status = np.zeros((60, 7), dtype=int)
    status[:20, [2, 5]] = 1
    group = (np.arange(60)[:, None] + (np.arange(7) > 2)) % 2
    previous = np.roll(group, 1, axis=1)
    y = status * (1 + 4 * previous) + 0.01 * np.random.default_rng(0).normal(size=status.shape)
    fit = quietly(
        did_bayes, "y ~ 1", long(y, d=status, k=group), by="k", **SWITCHES | {"carryover": 0}
    )
    effects = fit.heterogeneity(max_e=0)
    np.testing.assert_allclose(effects.params, [1, 5], atol=0.02)
    assert effects.tidy()["n_treated"].tolist() == [20, 20]


def test_a_synthetic_subgroup_has_the_design_effect_of_its_own_past():
    """The treated of one subgroup share shocks, which their own spread cannot show."""
    rng, data = np.random.default_rng(0), factor_panel(120, 30, {26: 40})
    data = data.assign(k=data["id"] % 2, y=0.3 * rng.normal(size=len(data)))
    shocks = 0.3 * rng.normal(size=31)[data["t"]] * ((data["g"] > 0) & (data["k"] == 1))
    quiet, shocked = (
        quietly(did_bayes, "y ~ 1", frame, by="k", trends="synthetic", **LONG).heterogeneity().bse
        for frame in (data, data.assign(y=data["y"] + shocks))
    )
    # Equation 22, for 24 steps of 20 treated and 60 controls whose own noise is as large.
    expected = np.sqrt((4 + 24 * (1 + 1 / 20 + 1 / 60) / (2 / 20 + 1 / 60)) / 28)
    assert shocked.iloc[1] / quiet.iloc[1] == pytest.approx(expected, rel=0.3)
    assert shocked.iloc[0] / quiet.iloc[0] == pytest.approx(1, abs=0.35)


def states(seed=0, treated=8):
    """Forty states of three counties, each treated state with its number as its effect."""
    rng, state = np.random.default_rng(seed), np.arange(120) // 3
    cohort = np.where(state < treated, 4 + state % 2, 0)
    on = (cohort[:, None] > 0) & (np.arange(1, 7) >= cohort[:, None])
    y = on * state[:, None] + rng.normal(size=(120, 6)) + rng.normal(size=(40, 6))[state]
    return long(y, g=cohort, state=state, name=np.char.add("S", state.astype(str)))


@pytest.mark.parametrize("by", ["state", "C(state)", "name"])
def test_each_treated_state_has_the_effect_that_it_has_alone(by):
    data = states()
    options = LONG | {"cluster": "state", "draws": 20_000}
    plain = quietly(did_bayes, "y ~ 1", data, **options)
    fit = quietly(did_bayes, "y ~ 1", data, by=by, **options)
    assert fit.warnings == plain.warnings and fit.model.exog_columns == []
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    effects = fit.heterogeneity()
    assert len(effects.params) == 8 and "cannot show its own noise" in effects.summary().as_text()
    for state in (0, 5):
        alone = quietly(
            did_bayes, "y ~ 1", data.query("g == 0 or state == @state"), **options
        ).aggregate()
        assert effects.params.iloc[state] == pytest.approx(alone.params.item())
        assert effects.bse.iloc[state] == pytest.approx(alone.bse.item(), rel=0.04)
    with pytest.raises(DataError, match="slope"):
        _ = effects.slope


def test_a_states_interval_does_not_depend_on_how_many_blocks_it_is_in():
    """Not-yet-treated controls give each cell a block, and here add little to the controls."""
    options = LONG | {"cluster": "state", "by": "state", "draws": 20_000}
    one, several = (
        quietly(did_bayes, "y ~ 1", states(), control_group=group, **options).heterogeneity()
        for group in ("never_treated", "not_yet_treated")
    )
    np.testing.assert_allclose(several.bse, one.bse, rtol=0.07)


def test_where_treatment_varies_within_states_each_is_compared_with_itself():
    rng, (state, place) = np.random.default_rng(0), np.divmod(np.arange(1200), 40)
    treated = place < 10 + state % 3 * 5
    change = 5 * rng.normal(size=30)[state] + treated * state + rng.normal(size=1200)
    data = pd.DataFrame({"y": change, "d": treated, "state": state})
    effects = did_bayes("y ~ 1", data, treat="d", cluster="state", by="state").heterogeneity()
    means, sizes = (data.pivot_table("y", "state", "d", how) for how in ("mean", "count"))
    np.testing.assert_allclose(effects.params, means[True] - means[False], atol=1e-8)
    np.testing.assert_allclose(
        effects.bse / np.sqrt((1 / sizes).sum(axis=1).to_numpy()), 1, atol=0.3
    )


def test_too_many_treated_ids():
    data = long(np.random.default_rng(0).normal(size=(500, 2)), g=2 * (np.arange(500) < 250))
    with pytest.raises(DataError, match="250 treated units or clusters, past the limit of 200"):
        did_bayes("y ~ 1", data, by="C(id)", **LONG)
    curve = quietly(did_bayes, "y ~ 1", data, by="id", **LONG)
    assert "the effect is a curve along its numbers" in curve.warnings[0]
    assert len(curve.heterogeneity().params) == 25
