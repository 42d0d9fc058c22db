"""A cluster in several cohorts or spells borrows one noise, and not one for each."""

import numpy as np
import pytest
from helpers import LONG, long_panel, quietly

from didbayes import did_bayes


def test_one_state_in_several_cohorts():
    data = long_panel(6 * 400, range(1, 13), (0,), noise=0.3)
    state = data["id"] // 6
    slopes = np.random.default_rng(1).normal(size=400)
    data = data.assign(state=state, g=(4 + data["id"] % 6) * (state == 0))
    data["y"] += slopes[state] * data["t"]
    effect = quietly(did_bayes, "y ~ 1", data, cluster="state", **(LONG | {"draws": 5000}))
    since_base = np.concatenate([np.arange(1, 14 - cohort) for cohort in range(4, 10)])
    expected = slopes[1:].std() * since_base.mean()
    assert effect.aggregate().bse.item() == pytest.approx(expected, rel=0.1)


def test_its_units_own_noise_stays_independent():
    data = long_panel(6 * 400, range(1, 13), (0,))
    data = data.assign(state=data["id"] // 6, g=(4 + data["id"] % 6) * (data["id"] < 6))
    fit = quietly(did_bayes, "y ~ 1", data, cluster="state", **(LONG | {"draws": 5000}))
    assert fit.aggregate(max_e=0).bse.item() == pytest.approx(np.sqrt(2 / 6), rel=0.1)


def test_one_unit_with_several_spells():
    data = long_panel(400, range(14), (0,), noise=0.3)
    slopes = np.random.default_rng(1).normal(size=400)
    data["on"] = 1 * ((data["id"] == 0) & (data["t"] % 3 == 2))
    data["y"] += slopes[data["id"]] * data["t"]
    options = {"treat": "on", "time": "t", "unit": "id", "carryover": 0}
    effect = quietly(did_bayes, "y ~ 1", data, **options).aggregate(max_e=0, direction="up")
    assert effect.bse.item() == pytest.approx(np.sqrt(slopes.var() + 0.09 * 2 / 4), rel=0.1)


def test_effects_that_vary_in_one_cohort_do_not_widen_a_large_other():
    data = long_panel(300, range(1, 6), (0, 3, 4))
    varied = data.assign(y=data["y"] + 100 * np.sin(data["id"]) * data["on"] * (data["g"] == 3))
    plain, other = (did_bayes("y ~ 1", d, **LONG | {"draws": 20_000}) for d in (data, varied))
    assert other.bse["ATT(4, 4)"] == pytest.approx(plain.bse["ATT(4, 4)"], rel=0.04)
