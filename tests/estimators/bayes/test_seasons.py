"""A synthetic comparison of units whose seasons differ."""

import numpy as np
import pandas as pd
import pytest
from helpers import LONG, quietly

from didbayes import did_bayes
from didbayes.estimators.bayes.reductions.history import _season


def paths(season, size, periods=70, seed=0):
    rng = np.random.default_rng(seed)
    cycles = size * rng.normal(size=(40, season))[:, np.arange(periods) % season]
    return cycles + rng.normal(size=(40, periods))


@pytest.mark.parametrize("season", [2, 4, 7, 12])
def test_the_length_of_a_season_is_found(season):
    assert _season(np.diff(paths(season, 2.0))) == season


@pytest.mark.parametrize("sums", [0, 1, 2])
def test_noise_a_walk_and_a_smooth_trend_have_no_season(sums):
    values = paths(7, 0.0)
    for _ in range(sums):
        values = values.cumsum(axis=1)
    assert _season(np.diff(values)) is None


def test_a_weekly_pattern_does_not_pass_for_noise():
    """With white noise of s.d. one, a day's effect on two units has an s.d. of about 0.75."""
    unit, day = np.divmod(np.arange(40 * 70), 70)
    data = pd.DataFrame({"id": unit, "t": day + 1, "g": 64 * (unit < 2), "y": paths(7, 20).ravel()})
    fit = quietly(did_bayes, "y ~ 1", data, trends="synthetic", **LONG)
    event = fit.aggregate("event", min_e=0)
    assert event.bse.mean() == pytest.approx(0.8, rel=0.25)
    assert event.params.abs().max() < 2.5
