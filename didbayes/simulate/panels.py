"""Staggered panels with heterogeneous, dynamic effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from didbayes.arrays import Floats, Ints
from didbayes.errors import check_integer
from didbayes.simulate.frames import as_frame, correlated_within, normal_grid

_PERSISTENCE = 0.7


def staggered(
    n: int = 400,
    *,
    periods: int = 6,
    cohorts: Sequence[int] = (3, 4, 5),
    effect: float = 0.0,
    pretrend: float = 0.0,
    clusters: int | None = None,
    weights: bool = False,
    shifting: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a long panel whose cohorts are chosen by two covariates.

    Untreated outcomes have a unit effect, the trend t (sin x1 + 0.3 x2²)/2 and AR(0.7) errors of
    variance one. About 40% of units are never treated (cohort 0).

    Parameters
    ----------
    n, periods : int
        Units, and periods numbered from 1.
    cohorts : sequence of int
        The first treated periods.
    effect : float
        Scales the effect, which is effect × (1 + e/2)(1 + x1/2)/(1 + k/4) at event time e in the
        k-th cohort (from 0).
    pretrend : float
        A slope that all treated units have in every period. It breaks parallel trends.
    clusters : int, optional
        Treat this many clusters as wholes, with covariates and errors correlated 0.5 within.
    weights : bool
        Add skewed (log-normal) weights.
    shifting : bool
        Let the outcome's change depend on x1 alone in the first half of the periods, and on x2
        alone in the second.
    seed : int

    Returns
    -------
    DataFrame
        Its ``attrs["true_event_study"]`` maps each event time to its population effect.
    """
    check_integer("n", n, 1)
    check_cohorts(cohorts, periods)
    rng = np.random.default_rng(seed)
    if clusters is not None:
        check_integer("clusters", clusters, 2)
    cluster = np.arange(n) % (clusters or n)
    drivers = rng.standard_normal((cluster.max() + 1, 2))
    group = _choose_groups(drivers, len(cohorts), rng)[cluster]
    covariates = drivers[cluster]
    shocks: Floats = rng.standard_normal((n, periods))
    if clusters is not None:
        covariates = (covariates + rng.standard_normal((n, 2))) / np.sqrt(2)
        shocks = correlated_within(rng, cluster, periods)
    extras: dict[str, np.ndarray] = {"cluster": cluster} if clusters else {}
    if weights:
        extras["weights"] = rng.lognormal(size=n)
    shares, mean_x1 = _population(len(cohorts))
    mean_x1 = mean_x1 / np.sqrt(2) if clusters else mean_x1
    frame = _panel(covariates, group, shocks, cohorts, effect, shares, mean_x1, extras, shifting)
    frame["y"] += pretrend * frame["time"] * (frame["cohort"] > 0)
    return frame


def few_treated(
    sizes: Sequence[int] = (1, 2, 3), controls: int = 40, *, effect: float = 0.0, seed: int = 0
) -> pd.DataFrame:
    """Simulate `staggered` with tiny cohorts, first treated in periods 3, 4, and so on.

    Parameters
    ----------
    sizes : sequence of int
        The units in each cohort.
    controls : int
        The never-treated units.
    effect : float
        As in `staggered`.
    seed : int

    Returns
    -------
    DataFrame
    """
    wanted = [controls, *sizes]
    for size in wanted:
        check_integer("each of sizes and controls", size, 1)
    rng = np.random.default_rng(seed)
    pool = rng.standard_normal((100 * len(wanted) * max(wanted), 2))
    group = _choose_groups(pool, len(sizes), rng)
    chosen = np.concatenate([np.flatnonzero(group == k)[:size] for k, size in enumerate(wanted)])
    shocks = rng.standard_normal((len(chosen), len(sizes) + 3))
    cohorts = range(3, 3 + len(sizes))
    mean_x1 = _population(len(sizes))[1]
    return _panel(
        pool[chosen], group[chosen], shocks, cohorts, effect, np.array(sizes), mean_x1, {}, False
    )


def check_cohorts(cohorts: Sequence[int], periods: int) -> None:
    check_integer("periods", periods, 2)
    if (
        not len(cohorts)
        or len(set(cohorts)) < len(cohorts)
        or not set(cohorts) <= set(range(2, periods + 1))
    ):
        raise ValueError(f"cohorts={cohorts!r} must be distinct periods from 2 to {periods}.")


def _probabilities(drivers: Floats, cohorts: int) -> Floats:
    """Of being never treated (first column) and of each cohort; early cohorts have a high x1."""
    slopes = np.array([np.linspace(0.7, 0.3, cohorts), np.linspace(-0.3, 0.3, cohorts)])
    index = np.log(1.5 / cohorts) + drivers @ slopes
    return softmax(np.column_stack([np.zeros(len(drivers)), index]), axis=1)


def _choose_groups(drivers: Floats, cohorts: int, rng: np.random.Generator) -> Ints:
    thresholds = _probabilities(drivers, cohorts).cumsum(axis=1)[:, :-1]
    return (rng.random((len(drivers), 1)) > thresholds).sum(axis=1)


def _population(cohorts: int) -> tuple[Floats, Floats]:
    """Each cohort's share of the population, and its mean of the first driver."""
    points, masses = normal_grid()
    joint = masses[:, None] * _probabilities(points, cohorts)[:, 1:]
    return joint.sum(axis=0), points[:, 0] @ joint / joint.sum(axis=0)


def _panel(
    covariates: Floats,
    group: Ints,
    shocks: Floats,
    cohorts: Sequence[int],
    effect: float,
    shares: Floats,
    mean_x1: Floats,
    extras: dict[str, np.ndarray],
    shifting: bool,
) -> pd.DataFrame:
    units, periods = shocks.shape
    time = np.arange(1, periods + 1)
    errors = shocks.copy()
    for t in range(1, periods):
        errors[:, t] = _PERSISTENCE * errors[:, t - 1] + np.sqrt(1 - _PERSISTENCE**2) * shocks[:, t]
    x1 = covariates[:, :1]
    x2 = covariates[:, 1:]
    growth = np.broadcast_to((np.sin(x1) + 0.3 * x2**2) / 2, shocks.shape)
    if shifting:
        growth = np.where(time <= periods / 2, np.sin(2 * x1), x2 + 0.3 * x2**2)
    event = time - np.array(cohorts)[:, None]
    paths = effect * (event >= 0) * (1 + event / 2) / (1 + np.arange(len(cohorts))[:, None] / 4)
    treatment = np.vstack([np.zeros(periods), paths])[group] * (1 + x1 / 2)
    outcome = x1 + group[:, None] + growth.cumsum(axis=1) + treatment + errors

    cells = paths * (1 + mean_x1[:, None] / 2)
    sizes = np.broadcast_to(shares[:, None], paths.shape)
    others = {
        "unit": np.repeat(np.arange(units), periods),
        "time": np.tile(time, units),
        "cohort": np.repeat(np.array([0, *cohorts])[group], periods),
        "y": outcome.ravel(),
    } | {name: np.repeat(values, periods) for name, values in extras.items()}
    truth = float(np.average(cells[event >= 0], weights=sizes[event >= 0]))
    roles = {name: name for name in ("cohort", "time", "unit", *extras)}
    frame = as_frame(np.repeat(covariates, periods, axis=0), others, "y", truth, **roles)
    frame.attrs["true_event_study"] = {
        int(e): float(np.average(cells[event == e], weights=sizes[event == e]))
        for e in np.unique(event)
    }
    return frame
