"""Tables and plots show what was fitted."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, factor_panel, long_panel, quietly
from matplotlib import pyplot

from didbayes import compare, did_bayes, did_classic

DATA = long_panel(60, range(1, 8), (0, 5)).assign(w=lambda d: 1 + d["id"] % 3)
EFFECT = did_bayes("y ~ 1", DATA, **LONG).aggregate()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_latex_spells_out_greek_letters_and_symbols():
    text = compare({"Age ≥ 65": EFFECT}, labels={"ATT": "β₁", "y": "Δy"}).as_latex()
    assert text.isascii()
    assert all(part in text for part in (r"Age $\geq$ 65", r"$\beta$$_{1}$", r"$\Delta$y"))


def test_a_table_names_settings_that_all_its_columns_share():
    weighted = did_bayes("y ~ 1", DATA, weights="w", anticipation=1, **LONG).aggregate()
    table = compare([weighted, weighted]).as_dataframe()
    assert table.loc[["Weights", "Anticipation"], "(1)"].tolist() == ["w", "1"]
    assert "Weights" not in compare([EFFECT]).as_dataframe().index


def test_a_star_within_simulation_error_is_noted():
    shift = EFFECT.conf_int().iloc[0, 0]
    data = DATA.assign(y=DATA["y"] - shift * DATA["on"])
    on_the_edge = did_bayes("y ~ 1", data, **LONG).aggregate()
    assert "More draws=" in compare([on_the_edge], stars=[0.05]).as_text().replace("\n ", "")
    assert "draws=" not in compare([on_the_edge], stars=[0.5]).as_text()
    assert "draws=" not in compare([on_the_edge]).as_text()


def test_the_overlap_plot_has_shares_of_the_weight():
    x, treated = np.tile([0, 1], 100), np.repeat([0, 1], 100)
    noise = np.random.default_rng(0).normal(size=200)
    data = pd.DataFrame({"x": x, "d": treated, "w": np.where(x == treated, 9, 1), "y": noise})
    bars = quietly(did_classic, "y ~ x", data, treat="d", weights="w").plot_overlap().containers[0]
    np.testing.assert_allclose([bar.get_height() for bar in bars if bar.get_height()], [0.1, 0.9])


def test_forecasts_from_different_periods_are_not_joined():
    fit = quietly(did_bayes, "y ~ 1", factor_panel(30, 12, {10: 5}), trends="synthetic", **LONG)
    dashed = [line for line in fit.plot_paths().lines if line.get_linestyle() == "--"]
    drawn = [np.array(line.get_xdata())[np.isfinite(line.get_ydata())].tolist() for line in dashed]
    assert sorted(drawn) == [[7, 8, 9], [10, 11, 12]]


@pytest.mark.parametrize("options", [{"base_period": "varying"}, {"trends": "synthetic"}])
def test_a_path_has_the_weights_of_one_period(options):
    data = DATA.assign(w=np.exp(DATA["t"] * (DATA["id"] % 5) / 10))
    paths = quietly(did_bayes, "y ~ 1", data, weights="w", **options, **LONG).paths()
    treated = data[data["g"] == 5].pivot(index="id", columns="t")
    expected = np.average(treated["y"], axis=0, weights=treated["w"][4])
    np.testing.assert_allclose(paths["observed"], expected)


@pytest.mark.parametrize("extreme", [0.0, 9.0])
def test_weights_that_worsen_the_balance_are_reported(extreme):
    """Ten controls lie far out in z, and the given scores favour them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=800), "z": rng.normal(size=800)})
    data["d"] = data.index < 400
    data.loc[790:, "z"] += extreme
    scores = np.where(data.index >= 790, 0.93, 0.5)
    fit = quietly(did_bayes, "y ~ z", data, treat="d", propensity=scores)
    gaps = fit.balance(short=True).loc["z"].abs()
    assert (gaps["std_diff_after"] > gaps["std_diff_before"] + 0.25) == bool(extreme)
    assert any("the balance of z was better" in w for w in fit.warnings) == bool(extreme)
