import warnings

import numpy as np
import pandas as pd

from didbayes import DidBayesWarning, did_bayes

PANEL = {"cohort": "cohort", "time": "time", "unit": "unit"}
LONG = {"cohort": "g", "time": "t", "unit": "id", "draws": 500}
STATES = {"treat": "D", "time": "t", "cluster": "state", "panel": False, "draws": 2000}


def long_panel(units, years, cohorts, effect=1.0, noise=1.0, seed=0):
    """Units are dealt to the cohorts in turn, and `on` is their status."""
    unit = np.repeat(np.arange(units), len(years))
    data = pd.DataFrame({"id": unit, "t": np.tile(years, units)})
    data["g"] = np.array(cohorts)[unit % len(cohorts)]
    data["on"] = 1 * ((data["g"] > 0) & (data["t"] >= data["g"]))
    errors = np.random.default_rng(seed).normal(0, noise, len(data))
    return data.assign(y=effect * data["on"] + errors)


def two_waves(seed=0, level_sd=0.0, people=25, states=30, treated=10):
    """A survey of states with lasting levels and no effect; z is unrelated to anything."""
    rng, state = np.random.default_rng(seed), np.repeat(np.arange(states), 2 * people)
    levels, z = rng.normal(size=(2, states))[:, state]
    columns = {"state": state, "t": np.arange(len(state)) % 2, "D": 1 * (state < treated), "z": z}
    return pd.DataFrame(columns).assign(y=level_sd * levels + rng.normal(size=len(state)))


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DidBayesWarning)
        return function(*args, **kwargs)


def fit_design(data, function=did_bayes, **options):
    """Fit a frame from didbayes.simulate as it asks to be fitted."""
    return quietly(function, data.attrs["formula"], data, **(data.attrs["columns"] | options))


def assert_same(result, expected, tolerance=1e-6):
    """Estimates equal to `tolerance` of a posterior s.d., and the s.d.s alike."""
    gap = np.abs(result.params.to_numpy() - expected.params.to_numpy())
    assert np.all(gap <= tolerance * expected.bse.to_numpy()), gap / expected.bse
    np.testing.assert_allclose(result.bse, expected.bse, rtol=max(1e-3, 5 * tolerance))


def factor_panel(controls, periods, cohorts, cycle=1.0, seed=0):
    """Units load on a trend and a cycle, with no effect. `cohorts` has each one's size."""
    rng = np.random.default_rng(seed)
    first = np.repeat([*cohorts, 0], [*cohorts.values(), controls])
    unit, time = np.divmod(np.arange(len(first) * periods), periods)
    trend, swing, x = rng.normal(size=(3, len(first)))[:, unit]
    y = 0.3 * trend * time + cycle * swing * np.sin(time) + 0.3 * rng.normal(size=len(unit))
    return pd.DataFrame(
        {"id": unit, "t": time + 1, "g": first[unit], "x": x, "y": y, "trend": trend}
    )
