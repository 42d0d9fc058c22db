"""Two-period designs that test the intervals where the paper's designs do not."""

import numpy as np
import pandas as pd
from scipy.special import expit

from didbayes.arrays import Floats
from didbayes.errors import check_choice, check_integer
from didbayes.gp.families import FAMILIES
from didbayes.simulate.frames import as_frame, correlated_within, normal_grid


def _trend(covariates: Floats) -> Floats:
    return np.sin(covariates[:, 0]) + covariates[:, 1] / 2


def _start(n: int, columns: int, seed: int) -> tuple[np.random.Generator, Floats]:
    check_integer("n", n, 1)
    rng = np.random.default_rng(seed)
    return rng, rng.standard_normal((n, columns))


def _frame(
    covariates: Floats, change: Floats, index: Floats, rng: np.random.Generator
) -> pd.DataFrame:
    treat = (rng.random(len(index)) < expit(index)).astype(int)
    return as_frame(covariates, {"dy": change, "treat": treat}, "dy", 0, treat="treat")


def smooth(n: int = 1000, *, seed: int = 0) -> pd.DataFrame:
    """Simulate dy = sin x1 + x2/2 + e with P(treat) = logit⁻¹(x1), and no effect.

    Parameters
    ----------
    n : int
        The number of units.
    seed : int

    Returns
    -------
    DataFrame
    """
    rng, covariates = _start(n, 2, seed)
    return _frame(covariates, _trend(covariates) + rng.standard_normal(n), covariates[:, 0], rng)


def heteroskedastic(n: int = 500, *, seed: int = 0) -> pd.DataFrame:
    """Simulate `smooth` with errors of s.d. exp(0.6 x1), largest where the treated are.

    Parameters
    ----------
    n : int
        The number of units.
    seed : int

    Returns
    -------
    DataFrame
    """
    rng, covariates = _start(n, 2, seed)
    noise = np.exp(0.6 * covariates[:, 0]) * rng.standard_normal(n)
    return _frame(covariates, _trend(covariates) + noise, covariates[:, 0], rng)


def weak_signal(n: int = 340, *, seed: int = 0) -> pd.DataFrame:
    """Simulate dy = 0.15 x1 + e with three covariates, few controls and no effect.

    P(treat) = logit⁻¹(1.5 + x1/2), which resembles the Card-Krueger survey.

    Parameters
    ----------
    n : int
        The number of units.
    seed : int

    Returns
    -------
    DataFrame
    """
    rng, covariates = _start(n, 3, seed)
    change = 0.15 * covariates[:, 0] + rng.standard_normal(n)
    return _frame(covariates, change, 1.5 + covariates[:, 0] / 2, rng)


def treated_by_cluster(
    clusters: int = 60, size: int = 10, *, treated_share: float = 0.5, seed: int = 0
) -> pd.DataFrame:
    """Simulate whole clusters treated at random, with e and x1 correlated 0.5 within them.

    The outcome is that of `smooth`, and there is no effect.

    Parameters
    ----------
    clusters, size : int
        The number of clusters, and of units in each.
    treated_share : float
        The share of clusters that are treated.
    seed : int

    Returns
    -------
    DataFrame
    """
    check_integer("clusters", clusters, 2)
    check_integer("size", size, 1)
    if not 0 < round(treated_share * clusters) < clusters:
        raise ValueError(f"treated_share={treated_share!r} leaves one arm without clusters.")
    rng, covariates = _start(clusters * size, 2, seed)
    cluster = np.repeat(np.arange(clusters), size)
    covariates[:, 0] = correlated_within(rng, cluster)
    others = {
        "dy": _trend(covariates) + correlated_within(rng, cluster),
        "treat": (cluster < round(treated_share * clusters)).astype(int),
        "cluster": cluster,
    }
    return as_frame(covariates, others, "dy", 0, treat="treat", cluster="cluster")


def outcome_family(
    family: str, n: int = 500, *, effect: float = 0.3, seed: int = 0
) -> pd.DataFrame:
    """Simulate a cross-section of counts, flags or durations.

    The link of the mean is 0.7 (sin x1 + x2/2), and P(treat) = logit⁻¹(0.7 x1).

    Parameters
    ----------
    family : {"poisson", "bernoulli", "exponential"}
    n : int
        The number of units.
    effect : float
        What treatment adds on the link's scale. The true effect is on the outcome's scale.
    seed : int

    Returns
    -------
    DataFrame
    """
    check_choice("family", family, FAMILIES)
    rng, covariates = _start(n, 2, seed)

    def mean(at: Floats, treat: Floats | float) -> Floats:
        return FAMILIES[family].mean(0.7 * _trend(at) + effect * treat)

    treat = rng.random(n) < expit(0.7 * covariates[:, 0])
    means = mean(covariates, treat * 1.0)
    if family == "bernoulli":
        outcome: np.ndarray = rng.binomial(1, means)
    else:
        outcome = rng.poisson(means) if family == "poisson" else rng.exponential(means)
    points, masses = normal_grid()
    truth = np.average(
        mean(points, 1.0) - mean(points, 0.0), weights=masses * expit(0.7 * points[:, 0])
    )
    others = {"y": outcome, "treat": treat.astype(int)}
    return as_frame(covariates, others, "y", float(truth), treat="treat", family=family)
