"""What few or unequal clusters do to the Bayesian bootstrap, and how to repair it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from didbayes.arrays import Floats, effective_count, ratio

_LOGIT_GRID = np.linspace(-7, 5, 13)
_MOST_CLUSTERS_FOR_NOISE_LAW = 5_000
# As evidence on how noisy a treated cluster is, the controls count for this many treated ones.
_PRIOR_CLUSTERS = 4


def bootstrap_moments(shares: Floats) -> tuple[Floats, Floats]:
    """Mean and variance of wⱼ = eⱼsⱼ / Σ eₖsₖ, for independent Exp(1) draws e.

    Writing 1/Σ as ∫ exp(-tΣ) dt turns both into integrals over t alone.
    """
    if shares.max() < 1e-3:
        return shares, shares**2 * (1 - 2 / (1 + effective_count(shares)))
    if len(shares) == 1:
        return np.ones(1), np.zeros(1)
    distinct, position, repeats = np.unique(shares, return_inverse=True, return_counts=True)
    step = 0.5
    mean, square = np.zeros(len(distinct)), np.zeros(len(distinct))
    for t in np.exp(np.arange(-22, 26, step)):
        part = t * distinct / (1 + t * distinct)
        transform = step * np.exp(-repeats @ np.log1p(t * distinct))
        mean += transform * part
        square += transform * 2 * part**2
    return mean[position], np.maximum(square - mean**2, 0.0)[position]


@dataclass(frozen=True)
class NoiseLaw:
    """The variance of a cluster's mean residual, up to scale, as 1 - ρ + ρ × typical/size.

    Under population weights a large county is far less noisy than a small one, and a large cluster
    likewise. ρ is learnt from the controls, as Ferman and Pinto (2019) propose.
    """

    rho: Floats
    typical: float

    @classmethod
    def fit(cls, mean_residuals: Floats, sizes: Floats) -> "NoiseLaw":
        typical = float(sizes.mean())
        every = slice(None, None, 1 + len(sizes) // _MOST_CLUSTERS_FOR_NOISE_LAW)
        squares, sizes = mean_residuals[every] ** 2, sizes[every]
        shapes = cls(expit(_LOGIT_GRID), typical).variances(sizes)
        scales = np.maximum((1 / shapes).T @ squares, 1e-300)
        log_likelihood = -(len(sizes) * np.log(scales) + np.log(shapes).sum(axis=0)[:, None]) / 2
        # An average over the grid stays defined where equal sizes leave ρ unidentified.
        return cls(expit(_LOGIT_GRID @ softmax(log_likelihood, axis=0)), typical)

    def variances(self, sizes: Floats) -> Floats:
        """Clusters × cells."""
        return 1 - self.rho + self.rho * self.typical / sizes[:, None]


def top_up(
    law: NoiseLaw, treated_sizes: Floats, sizes: Floats, mean_residuals: Floats
) -> tuple[Floats, Floats]:
    """Restore the variance that the bootstrap of the treated misses.

    The treated mean has variance Σ sⱼ²σⱼ², and its bootstrap has Σ Var(wⱼ) σⱼ² in expectation. With
    J equal clusters the gap is 2σ²/(J(J + 1)): all of the variance when J = 1. The fewer the
    treated clusters, the more of the gap is measured on the controls.

    Returns loadings on the control clusters for that part, and a stretch of the bootstrap for the
    rest.
    """
    shares = treated_sizes / treated_sizes.sum()
    variances = law.variances(treated_sizes)
    caught = bootstrap_moments(shares)[1] @ variances
    missed = np.maximum(shares**2 @ variances - caught, 0.0)
    borrowed = _PRIOR_CLUSTERS / (_PRIOR_CLUSTERS + effective_count(shares) - 1)
    loadings = mean_residuals * np.sqrt(borrowed * missed / law.variances(sizes) / len(sizes))
    return loadings, np.sqrt(1 + ratio((1 - borrowed) * missed, caught))
