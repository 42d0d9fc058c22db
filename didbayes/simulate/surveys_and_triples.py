"""Surveys and triple differences: designs that compare the treated with several groups."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from didbayes.arrays import Floats
from didbayes.errors import check_integer
from didbayes.simulate.frames import as_frame
from didbayes.simulate.panels import check_cohorts
from didbayes.simulate.paper import paper_dgp


def _groups_cohorts(groups: int, cohorts: Sequence[int]) -> Floats:
    """Two in five groups are never treated, and the rest are dealt to the cohorts in turn."""
    check_integer("states", groups, len(cohorts) + 2)
    never = max(2, min(2 * groups // 5, groups - len(cohorts)))
    return np.append(np.zeros(never, dtype=int), np.resize(cohorts, groups - never))


def cross_sections(
    n: int = 2000,
    *,
    periods: int = 2,
    cohorts: Sequence[int] = (2,),
    states: int | None = None,
    drift: float = 0.5,
    effect: float = 1.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a survey of other people in each period, whose mix changes among the treated.

    The untreated outcome is x1 + t (sin x1 + 0.3 x2²)/2 plus a group effect and N(0, 1) noise. The
    effect is `effect` × (1 + x1/2).

    Parameters
    ----------
    n, periods : int
        Rows in all, and periods numbered from 1.
    cohorts : sequence of int
        The first treated periods.
    states : int, optional
        Treat this many states as wholes, each with a fixed effect of s.d. 1 and a shock of s.d.
        0.3 in each period.
    drift : float
        How far the mean of x1 in the treated groups moves from the first period to the last.
    effect : float
    seed : int

    Returns
    -------
    DataFrame
    """
    check_integer("n", n, 1)
    check_cohorts(cohorts, periods)
    rng = np.random.default_rng(seed)
    of_group = _groups_cohorts(states or 5 * len(cohorts), cohorts)
    group = rng.integers(len(of_group), size=n)
    time = rng.integers(periods, size=n) + 1
    cohort = of_group[group]
    covariates = rng.standard_normal((n, 2))
    means = 0.3 + drift * np.arange(periods) / (periods - 1)
    covariates[:, 0] += (cohort > 0) * means[time - 1]
    x1, x2 = covariates.T
    outcome = x1 + time * (np.sin(x1) + 0.3 * x2**2) / 2 + (cohort > 0) + rng.standard_normal(n)
    outcome += effect * (1 + x1 / 2) * ((cohort > 0) & (time >= cohort))
    columns = {"time": time, "cohort": cohort}
    if states is not None:
        shocks = rng.standard_normal((states, 1)) + 0.3 * rng.standard_normal((states, periods))
        outcome = outcome + shocks[group, time - 1]
        columns["cluster"] = group
    cells = np.concatenate([means[g - 1 :] for g in of_group[of_group > 0]])
    truth = effect * (1 + cells.mean() / 2)
    frame = as_frame(covariates, columns | {"y": outcome}, "y", truth, **{k: k for k in columns})
    frame.attrs["columns"]["panel"] = False
    return frame


def paper_cross_sections(number: int, n: int = 2000, *, seed: int = 0) -> pd.DataFrame:
    """Simulate one of the paper's designs with each unit seen once, before or after at random.

    Parameters
    ----------
    number, n, seed : int
        As in `paper_dgp`.

    Returns
    -------
    DataFrame
    """
    wide = paper_dgp(number, n, seed=seed)
    later = np.random.default_rng([seed, 1]).random(n) < 0.5
    columns = {
        "time": 1 + later,
        "treat": wide["treat"],
        "y": np.where(later, wide["y2"], wide["y1"]),
    }
    frame = as_frame(wide.filter(like="x").to_numpy(), columns, "y", 0, time="time", treat="treat")
    frame.attrs["columns"]["panel"] = False
    return frame


def triple_differences(
    n: int = 1000,
    *,
    periods: int = 4,
    cohorts: Sequence[int] = (3, 4),
    states: int | None = None,
    panel: bool = True,
    effect: float = 1.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a policy that groups enable in turn, for their eligible members only.

    Trends are nonlinear in the covariates, and differ by cohort and by eligibility, so neither
    plain difference-in-differences is valid. Cohorts differ in x1, and the eligible in x2.

    Parameters
    ----------
    n, periods : int
        Units, and periods numbered from 1.
    cohorts : sequence of int
        The periods in which groups enable the policy.
    states : int, optional
        Enable it in this many states as wholes, with shocks by state and period, and by
        eligibility within them.
    panel : bool
        False sees each unit in one period only.
    effect : float
        The effect at event time 0; it grows by half of that each period.
    seed : int

    Returns
    -------
    DataFrame
    """
    check_integer("n", n, 1)
    check_cohorts(cohorts, periods)
    rng = np.random.default_rng(seed)
    of_group = _groups_cohorts(states or 5 * len(cohorts), cohorts)
    group = rng.integers(len(of_group), size=n)
    cohort = of_group[group]
    covariates = rng.standard_normal((n, 2))
    covariates[:, 0] += 0.5 * (cohort > 0)
    eligible = rng.random(n) < expit(0.7 * covariates[:, 1])
    x1 = covariates[:, :1]
    x2 = covariates[:, 1:]
    time = np.arange(1, periods + 1)
    slopes = (
        np.sin(x1) + 0.3 * x2**2 + eligible[:, None] * np.cos(x1) + (cohort[:, None] > 0) * x2 / 2
    )
    event = np.where(cohort[:, None] > 0, time - cohort[:, None], -1)
    outcome = x1 + time * slopes / 2 + rng.standard_normal((n, periods))
    outcome += effect * (1 + event / 2) * (event >= 0) * eligible[:, None]
    columns = {"unit": np.arange(n), "cohort": cohort, "eligible": eligible.astype(int)}
    if states is not None:
        shocks = rng.standard_normal((states, 1, periods)) + 0.2 * rng.standard_normal(
            (states, 2, periods)
        )
        outcome = outcome + shocks[group, 1 * eligible]
        columns["cluster"] = group
    seen = (
        np.ones((n, periods), dtype=bool)
        if panel
        else rng.integers(periods, size=(n, 1)) + 1 == time
    )
    units, times = np.nonzero(seen)
    long = {name: values[units] for name, values in columns.items() if panel or name != "unit"}
    events = np.concatenate([np.arange(periods + 1 - g) for g in of_group[of_group > 0]])
    roles = {name: name for name in (*long, "time")}
    long |= {"time": times + 1, "y": outcome[seen]}
    frame = as_frame(covariates[units], long, "y", effect * (1 + events.mean() / 2), **roles)
    frame.attrs["columns"]["panel"] = panel
    return frame
