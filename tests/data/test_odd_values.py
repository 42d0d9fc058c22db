"""Codes for missing values, and rows that repeat."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, long_panel, quietly, two_waves

from didbayes import did_bayes, did_classic
from didbayes.estimators.bayes.cluster_noise import find_copies

PANEL = long_panel(60, range(1, 9), [0, 6, 0])


def about_codes(function, formula, data, **options):
    return [w for w in quietly(function, formula, data, **options).warnings if "with NaN" in w]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (did_bayes, {}),
        (did_bayes, {"trends": "synthetic"}),
        (did_bayes, {"cohort": None, "treat": "on", "carryover": "any"}),
        (did_classic, {"method": "twfe"}),
    ],
)
@pytest.mark.parametrize(("unit", "period"), [(9, 3), (10, 8), (10, 6)])
def test_a_code_in_a_panel_is_named_and_the_advice_works(function, options, unit, period):
    at = (PANEL["id"] == unit) & (PANEL["t"] == period)
    options = LONG | options
    (warning,) = about_codes(
        function, "y ~ 1", PANEL.assign(y=PANEL["y"].mask(at, -999)), **options
    )
    assert f"'y' is -999 for unit {unit} in period {period}," in warning
    assert not about_codes(function, "y ~ 1", PANEL.assign(y=PANEL["y"].mask(at)), **options)


def test_a_code_is_found_in_a_survey_and_with_one_row_per_unit():
    data = two_waves()
    data.loc[[700, 800], "y"] = 9999
    (warning,) = about_codes(did_bayes, "y ~ 1", data, treat="D", time="t", panel=False)
    assert "in period 0 and in 1 other row" in warning
    (warning,) = about_codes(did_bayes, "y ~ 1", data.drop(800), treat="D")
    assert "9999 for row 700," in warning


@pytest.mark.parametrize(
    "outcome", ["I(y + 1e6 * on * (id == 1))", "I(y + 1e6 * (id == 3))", "I(y > 2)"]
)
def test_an_effect_a_large_unit_or_a_rare_flag_is_no_code(outcome):
    data = PANEL[(PANEL["g"] == 0) | (PANEL["id"] == 1)]
    assert not about_codes(did_bayes, f"{outcome} ~ 1", data, **LONG)


@pytest.mark.parametrize("method", ["or", "dr"])
@pytest.mark.parametrize("cluster", ["id", "state"])
def test_repeated_rows_count_as_a_weight(method, cluster):
    rng = np.random.default_rng(1)
    x = rng.normal(size=200)
    data = pd.DataFrame({"id": range(200), "x": x, "d": rng.logistic(size=200) < x, "w": 2})
    data = data.assign(y=np.sin(2 * x) + rng.normal(size=200), state=data["id"] // 4)
    options = {"treat": "d", "cluster": cluster, "method": method}
    repeated = quietly(did_bayes, "y ~ x", data.loc[data.index.repeat(2)], **options)
    weighted = quietly(did_bayes, "y ~ x", data, weights="w", **options)
    scales = (fit.diagnostics["lengthscale[x]"].item() for fit in (repeated, weighted))
    assert next(scales) == pytest.approx(next(scales), rel=0.01)
    assert abs(repeated.params.item() - weighted.params.item()) < 0.05 * weighted.bse.item()
    assert repeated.bse.item() == pytest.approx(weighted.bse.item(), rel=0.05)


@pytest.mark.parametrize("chance", [0.03, 0.5])
def test_flags_that_agree_by_chance_are_no_copies(chance):
    rng = np.random.default_rng(0)
    inputs, clusters = rng.integers(3, size=(2000, 1)), rng.integers(20, size=2000)
    assert find_copies(1.0 * inputs, 1.0 * (rng.random((2000, 1)) < chance), clusters) is None
