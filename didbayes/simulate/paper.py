"""The data-generating processes of Breunig, Liu and Yu, after Sant'Anna and Zhao (2020)."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from didbayes.arrays import Floats
from didbayes.errors import check_choice, check_integer
from didbayes.simulate.frames import as_frame, correlated_within, normal_grid

_CLUSTER_SIZE = 10


def paper_dgp(
    number: int,
    n: int = 1000,
    *,
    errors: str = "normal",
    weak_overlap: bool = False,
    version: str = "printed",
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate one of the paper's five two-period designs; the true effect is zero.

    Parameters
    ----------
    number : {1, 2, 3, 4, 5}
        The outcome's mean is linear in the covariates in 1 and 2, and the propensity is a logit in
        them in 1 and 3. Design 5 is design 4 with eight covariates.
    n : int
        The number of units.
    errors : {"normal", "chi_squared", "heteroskedastic", "clustered"}
        Clustered errors have correlation 0.5 within groups of ten.
    weak_overlap : bool
        Double the propensity score's index.
    version : {"printed", "replication"}
        The covariates as the paper prints them, or as Sant'Anna and Zhao's simulation code makes
        them: x2 has exp(V1) for exp(V1/2), and x4 has V1 for V2. The paper's tables agree with
        the second.
    seed : int

    Returns
    -------
    DataFrame
        One row per unit: ``y1``, ``y2``, their difference ``dy``, ``treat``, the true ``score``
        and the covariates.
    """
    if number not in range(1, 6):
        raise ValueError(f"number={number!r} must be 1, 2, 3, 4 or 5.")
    check_integer("n", n, 1)
    check_choice("errors", errors, ["normal", "chi_squared", "heteroskedastic", "clustered"])
    check_choice("version", version, ["printed", "replication"])
    printed = version == "printed"
    rng = np.random.default_rng(seed)
    groups = 2 if number == 5 else 1
    latent = rng.standard_normal((n, 4 * groups))
    mean, sd = _population_moments(printed)
    covariates = np.hstack(
        [(_distort(part, printed) - mean) / sd for part in np.hsplit(latent, groups)]
    )
    for_score = covariates if number in (1, 3) else latent
    score = expit((1.5 if weak_overlap else 0.75) * for_score[:, :4] @ [-1, 0.5, -0.25, -0.1])
    treat = (rng.random(n) < score).astype(int)
    for_mean = covariates if number in (1, 2) else latent
    trend = 210 + for_mean @ np.tile([27.4, 13.7, 13.7, 13.7], groups) / groups
    level = treat * trend + rng.standard_normal(n)
    clusters = np.arange(n) // _CLUSTER_SIZE
    if errors == "chi_squared":
        noise = (rng.chisquare(3, (n, 3)) - 3) / np.sqrt(6)
    else:
        noise = (
            correlated_within(rng, clusters, 3)
            if errors == "clustered"
            else rng.standard_normal((n, 3))
        )
    if errors == "heteroskedastic":
        noise[:, 1:] *= np.sqrt((covariates[:, :4] ** 2).sum(axis=1, keepdims=True) / 8)
    before = level + trend + noise[:, 0]
    after = level + 2 * trend + np.where(treat, noise[:, 2], noise[:, 1])
    others = {"y1": before, "y2": after, "dy": after - before, "treat": treat, "score": score}
    if errors == "clustered":
        return as_frame(
            covariates, others | {"cluster": clusters}, "dy", 0, treat="treat", cluster="cluster"
        )
    return as_frame(covariates, others, "dy", 0, treat="treat")


def _distort(latent: Floats, printed: bool) -> Floats:
    v1, v2, v3, v4 = latent.T
    second = 10 + v2 / (1 + np.exp(v1 / 2 if printed else v1))
    fourth = (20 + (v2 if printed else v1) + v4) ** 2
    return np.column_stack([np.exp(v1 / 2), second, (0.6 + v1 * v3 / 25) ** 3, fourth])


@cache
def _population_moments(printed: bool) -> tuple[Floats, Floats]:
    points, masses = normal_grid()
    # Each covariate depends on two of the normals, and this keeps every such pair independent.
    values = _distort(points[:, [0, 1, 1, 0 if printed else 1]], printed)
    mean = masses @ values
    return mean, np.sqrt(masses @ (values - mean) ** 2)
