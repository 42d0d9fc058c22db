"""One question that is asked in two ways gets one interval, on seeded random data."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, STATES, long_panel, quietly, two_waves
from scipy import stats

from didbayes import did_bayes

SEEDS = range(12)


def length(result, row=0):
    return np.ptp(result.conf_int().to_numpy()[row])


def fit(data, **columns):
    return quietly(did_bayes, "y ~ 1", data, **columns | {"draws": 4000})


def random_survey(seed, most_treated=15):
    """States of unequal, changing size, with lasting levels and a shock in each wave."""
    rng = np.random.default_rng([seed, 1])
    states = rng.integers(8, 40)
    treated = rng.integers(1, min(most_treated, states - 5) + 1)
    data = two_waves(seed, rng.choice([0, 1, 10]), 40, states, treated)
    data["y"] += rng.choice([0, 0.3]) * rng.normal(size=(states, 2))[data["state"], data["t"]]
    kept = rng.uniform(0.2, 1, states)[:, None] * rng.uniform(0.9, 1, (states, 2))
    return data[data.groupby(["state", "t"]).cumcount() < 40 * kept[data["state"], data["t"]]]


def assert_alike(ratios):
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
    assert np.mean(np.abs(np.log(ratios))) < 0.1


@pytest.mark.parametrize("most_treated", [2, 15])
def test_people_or_their_weighted_cell_means(most_treated):
    ratios = []
    for seed in SEEDS:
        people = random_survey(seed, most_treated)
        cells = people.groupby(["state", "t", "D"], as_index=False)["y"].agg(y="mean", n="size")
        whole, collapsed = fit(people, **STATES), fit(cells, weights="n", **STATES)
        assert collapsed.params.item() == pytest.approx(whole.params.item())
        ratios.append(length(collapsed) / length(whole))
    assert_alike(ratios)


@pytest.mark.parametrize("most_treated", [2, 15])
def test_a_triple_difference_or_a_did_of_the_gaps(most_treated):
    ratios = []
    for seed in SEEDS:
        cells = random_survey(seed, most_treated).groupby(["state", "D", "t"])["y"].mean()
        gaps = cells.unstack().diff(axis=1)[1].reset_index(name="y")
        triple = fit(cells.reset_index(), treat="D", eligible="t", cluster="state")
        ratios.append(length(triple) / length(fit(gaps, treat="D")))
    assert_alike(ratios)


@pytest.mark.parametrize("size", [1, 2, 6, 40])
def test_a_level_or_a_cohort(size):
    ratios = []
    for seed in SEEDS[:4]:
        data = long_panel(300 + size, range(1, 7), (0, 0, 0, 0, 2, 3), seed=seed)
        data["g"] = data["g"].where(data["id"] < 300, 4)
        data["level"] = np.where(data["g"] == 4, 2, data["id"] // 6 % np.where(data["g"], 2, 3))
        data["y"] *= np.where(data["g"] > 0, 1 + seed, 1)
        result = fit(data, by="level", **LONG)
        ratios.append(length(result.heterogeneity(), 2) / length(result.aggregate("cohort"), 2))
    assert_alike(ratios)


@pytest.mark.parametrize("design", ["panel", "survey by level"])
def test_arms_paired_within_clusters_or_the_t_interval_of_their_gaps(design):
    ratios = []
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        states = rng.integers(5, 20)
        data = pd.DataFrame(
            product(range(states), *[(0, 1)] * 3, range(5)), columns=["state", *"bDti"]
        )
        effects = rng.choice([0, 1]) * rng.normal(size=(states, 2))[data["state"], data["b"]]
        data["y"] = data["D"] * data["t"] * effects + 0.3 * rng.normal(size=len(data))
        data["y"] += 2 * rng.normal(size=states)[data["state"]]
        means = data.groupby(["state", *"bDt"])["y"].mean().to_numpy().reshape(states, 8)
        if design == "panel":
            result, signs = fit(data, treat="D", cluster="state"), np.tile([-1, -1, 1, 1], 2) / 4
        else:
            result = fit(data, by="b", **STATES).heterogeneity().contrast([1, -1])
            signs = np.kron([1, -1], [1, -1, -1, 1])
        half = stats.t.ppf(0.975, states - 1) * stats.sem(means @ signs)
        ratios.append(length(result) / (2 * half))
    assert_alike(ratios)


def test_lasting_levels_do_not_move_the_interval_of_cell_means():
    def cells(level_sd):
        data = two_waves(0, level_sd, people=40)
        return data.groupby(["state", "t", "D"], as_index=False)["y"].agg(y="mean", n="size")

    plain, spread = (fit(cells(level_sd), weights="n", **STATES) for level_sd in (0, 10))
    assert spread.bse.item() == pytest.approx(plain.bse.item(), rel=1e-3)


def test_one_thin_level_widens_no_other():
    level = np.r_[np.repeat(["a", "b"], 400), ["c"], np.repeat(["a", "b", "c"], 600)]
    data = pd.DataFrame({"level": level, "d": np.arange(len(level)) < 801})
    data["y"] = np.random.default_rng(0).normal(size=len(level))
    levels = fit(data, treat="d", by="level").heterogeneity()
    variance = (data[level != "c"].groupby(["level", "d"])["y"].sem() ** 2).sum()
    assert levels.contrast([1, -1, 0]).bse.item() == pytest.approx(np.sqrt(variance), rel=0.04)
    assert levels.bse.iloc[2] == pytest.approx(1, rel=0.05)


def test_a_small_cohort_learns_how_noisy_it_is_from_the_others():
    data = long_panel(601, [1, 2, 3], (0, 2), effect=0.0)
    data["g"] = data["g"].where(data["id"] < 600, 3)
    data["y"] *= np.where(data["g"] > 0, 3, 1)
    assert fit(data, **LONG).bse["ATT(3, 3)"] == pytest.approx(3 * np.sqrt(2), rel=0.1)
