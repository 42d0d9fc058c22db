"""`event_window=`, and the limits of long panels."""

import numpy as np
import pytest
from helpers import LONG, factor_panel, long_panel, quietly

from didbayes import DataError, did_bayes, did_classic, limits
from didbayes.estimators.shared.simplex import most_even_mixture, sparse_mixture

DATA = long_panel(90, range(1, 13), (0, 4, 0, 7, 0, 10)).eval("w = 1 + id % 4")


@pytest.mark.parametrize("options", [{}, {"panel": False}, {"control_group": "not_yet_treated"}])
def test_a_window_is_the_aggregate_even_where_some_units_are_seen_only_outside_it(options):
    data = DATA.query("not (id % 5 == 1 and g > 0 and 0 <= t - g <= 1)")
    whole, part = (
        quietly(did_classic, "y ~ 1", data, weights="w", event_window=window, **LONG | options)
        for window in (None, (-2, 1))
    )
    assert len(part.params) == 9 and "Event window:  -2 to 1" in part.summary().as_text()
    for kind in ("simple", "event", "calendar"):
        found, expected = part.aggregate(kind), whole.aggregate(kind, -2, 1)
        np.testing.assert_allclose(found.params, expected.params)
        np.testing.assert_allclose(found.bse, expected.bse)


def test_a_window_may_be_open_and_lifts_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 20)
    with pytest.raises(DataError, match="33 cells.*event_window="):
        did_bayes("y ~ 1", DATA, **LONG)
    fit = did_bayes("y ~ 1", DATA, event_window=(0, None), **LONG)
    assert sorted(set(fit.tidy()["event_time"])) == list(range(9))


@pytest.mark.parametrize("window", [3, (1, 2, 3), ("a", 1), (2, 1), (-3, -1), (50, 60)])
def test_a_bad_window_is_refused(window):
    with pytest.raises(ValueError, match="event_window="):
        did_bayes("y ~ 1", DATA, event_window=window, **LONG)


def test_a_long_event_study_is_a_line_without_its_noisy_ends():
    data = long_panel(150, range(1, 61), (0, 30, 30, 0, 30))
    data = data.query("id < 2 or g == 0 or 10 <= t <= 52")
    fit = quietly(did_bayes, "y ~ 1", data, **LONG)
    ax = fit.aggregate("event").plot()
    assert ax.get_xlim() == (-20.5, 22.5) and "to -29 and 30, are too noisy" in ax.get_xlabel()
    (after,) = (line for line in ax.lines if line.get_label() == "After treatment")
    np.testing.assert_allclose(after.get_ydata(), fit.aggregate("event", 0, 22).params)
    assert fit.aggregate("event", min_e=-29).plot().get_xlim() == (-29.5, 30.5)


@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_weights_on_a_long_past_are_those_of_the_whole_ridge_problem(offset):
    gaps = np.random.default_rng(0).normal(size=(12, 150)) + offset
    gaps[:, 1] = gaps[:, 0] = gaps[:, np.linalg.norm(gaps, axis=0).argmin()]
    np.testing.assert_allclose(most_even_mixture(gaps, 1e-8), sparse_mixture(gaps, 1e-8), atol=1e-6)


def test_too_long_a_synthetic_past_is_refused_at_once(monkeypatch):
    data = factor_panel(12, 60, {55: 2})
    options = LONG | {"trends": "synthetic"}
    monkeypatch.setattr(limits, "SYNTHETIC_SQUARES", 10_000)
    with pytest.raises(DataError, match="past the limit of 10,000.*Leave out base_period="):
        did_bayes("y ~ 1", data, base_period="varying", **options)
    assert len(quietly(did_bayes, "y ~ 1", data, **options).aggregate().params) == 1
    monkeypatch.setattr(limits, "SYNTHETIC_PERIODS", 50)
    with pytest.raises(DataError, match="60 periods are past the limit of 50"):
        did_classic("y ~ 1", data, **options)
