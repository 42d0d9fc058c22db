"""One synthetic study, which takes on the traits that the features of a call declare.

Easy data hide faults. So the cohorts differ in size and level, the covariate predicts both adoption
and the trend, the dose follows the covariate, and a switching treatment falls as well as rises.
"""

import numpy as np
import pandas as pd

YEARS = np.arange(2001, 2010)
EARLY, LATE, ABSENT = 2006, 2008, 2007
STATES = 24
TRAITS = {
    "absent period",
    "cluster shocks",
    "confounder",
    "counts",
    "differences",
    "doses",
    "eligibility",
    "equal levels",
    "exposure",
    "falls",
    "multiplicative",
    "one cohort",
    "one row",
    "reversals",
    "state trends",
    "subgroups",
    "survey",
    "two periods",
    "unbalanced",
    "within clusters",
}


def make_frame(traits, units_per_state=6, states=STATES, seed=0):
    """A long frame whose outcome `y` has no effect in it.

    `exposed` is the change in a row's own treatment since the first period: 1, 0 or -1.
    """
    assert traits <= TRAITS, f"frames.py cannot make data with {traits - TRAITS}"
    rng = np.random.default_rng(seed)
    units = _make_units(traits, units_per_state, states, rng)
    years = np.array([EARLY - 1, EARLY]) if "two periods" in traits else YEARS
    people = 2 if "survey" in traits else 1
    periods = pd.DataFrame({"year": np.repeat(years, people)})
    frame = units.merge(periods, how="cross")
    frame = _with_treatment(frame, traits)
    frame = _with_outcome(frame, traits, rng)
    if "absent period" in traits and "two periods" not in traits:
        frame = frame[frame["year"] != ABSENT]
    if "unbalanced" in traits:
        # A missing row at adoption would hide its date, and so make a second cohort.
        shows_date = ("one cohort" in traits) & (frame["year"] == frame["cohort"])
        frame = frame[(rng.random(len(frame)) > 0.02) | shows_date]
    return frame.reset_index(drop=True)


def as_given(frame, traits):
    """The frame in the shape that the user would hold it."""
    if "one row" in traits:
        later = frame[frame["year"] == EARLY]
        if "counts" in traits:
            return later
        earlier = frame[frame["year"] < EARLY].groupby("unit")["y"].mean()
        return later.assign(y=later["y"] - later["unit"].map(earlier)).dropna(subset="y")
    if "differences" in traits:
        levels = frame.groupby(["unit", "year"])["y"].mean()
        previous = levels.reindex(pd.MultiIndex.from_arrays([frame["unit"], frame["year"] - 1]))
        return frame.assign(y=frame["y"] - previous.to_numpy())
    return frame


def _make_units(traits, units_per_state, states, rng):
    count = states * units_per_state
    state, place = np.divmod(np.arange(count), units_per_state)
    pattern = np.array([0, EARLY, 0, LATE, 0, EARLY])
    if "within clusters" in traits:
        cohort = pattern[(place + state) % 6]
        # Odd states have fewer adopters, which matters wherever the states' trends differ.
        cohort[(state % 2 == 1) & ((place + state) % 6 == 5)] = 0
        block = (place // 2 + state) % 4
    else:
        cohort = pattern[state % 6]
        block = state // 6 % 4
    if "one cohort" in traits:
        cohort = np.where(cohort == EARLY, EARLY, 0)
    if "two periods" in traits:
        cohort = np.where(cohort > 0, EARLY, 0)
    x = rng.uniform(-1, 1, count) + 0.3 * (cohort > 0)
    columns = {
        "unit": np.arange(count),
        "state": state,
        "cohort": cohort,
        "starts_treated": ("falls" in traits) & ((block % 2 == 1) | ("one cohort" in traits)),
        "x": x,
        "age": rng.uniform(20, 60, count),
        "group": np.array(["a", "b"])[(place + state // 6) % 2],
        "eligible": 1 * ((place // 3 + state) % 2 == 0),
        "weight": rng.integers(1, 4, count),
        "score": 0.5 + 0.1 * np.tanh(x),
        "dose": (cohort > 0) * (1.0 + (x + rng.uniform(-1, 1, count) > 0.3)),
        "fine_dose": (cohort > 0) * (2 + x / 2 + rng.uniform(-0.5, 0.5, count)),
    }
    return pd.DataFrame(columns)


def _with_treatment(frame, traits):
    changed = (frame["cohort"] > 0) & (frame["year"] >= frame["cohort"])
    if "reversals" in traits:
        changed &= frame["year"] < frame["cohort"] + 2
    treated = 1 * (changed ^ frame["starts_treated"])
    exposed = treated - frame["starts_treated"]
    if "eligibility" in traits:
        exposed *= frame["eligible"]
    return frame.assign(treated=treated, exposed=exposed)


def _with_outcome(frame, traits, rng):
    unit, state = frame["unit"].to_numpy(), frame["state"].to_numpy()
    time, rows = frame["year"].to_numpy() - YEARS[0], len(frame)
    adopts = frame["cohort"].to_numpy() > 0

    def normal_by(*keys):
        return rng.normal(size=[key.max() + 1 for key in keys])[keys]

    level = 2 * normal_by(unit)
    if "equal levels" not in traits:
        level += 3 * adopts + 2 * (frame["cohort"] == LATE)
    y = level + np.sin(time) + 0.2 * time + 0.5 * rng.normal(size=rows)
    if "confounder" in traits:
        y += 0.2 * time * (frame["x"] + np.sin(2 * frame["x"]) / 2)
    if "subgroups" in traits:
        y += 0.1 * time * (frame["group"] == "b")
    if "cluster shocks" in traits:
        y += 0.2 * normal_by(state, time)
    if {"state trends", "within clusters"} <= traits:
        y += 0.5 * time * (state % 2)
    if "eligibility" in traits:
        y += 0.3 * time * (frame["eligible"] + adopts)
    exposure = np.exp(0.5 * normal_by(unit) + 0.05 * time * adopts + 0.1 * rng.normal(size=rows))
    y = 30 * np.exp(y / 10) if "multiplicative" in traits else 30 + y
    if "exposure" in traits:
        y *= exposure
    if "counts" in traits:
        y = rng.poisson(np.exp(1 + frame["x"] / 2))
    return frame.assign(
        y=y,
        exposure=exposure,
        z=rng.normal(size=rows),
        changing_weight=frame["weight"] + (unit + time) % 2,
    )
