"""What few or unequal clusters do to the Bayesian bootstrap, and how to repair it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from didbayes.arrays import Floats, effective_count, ratio
from didbayes.estimators.summary import Freedom

_LOGIT_GRID = np.linspace(-7, 5, 13)
_MOST_CLUSTERS_FOR_NOISE_LAW = 5_000


def bootstrap_moments(shares: Floats) -> tuple[Floats, Floats]:
    """Mean and variance of wⱼ = eⱼsⱼ / Σ eₖsₖ, for independent Exp(1) draws e.

    Writing 1/Σ as ∫ exp(-tΣ) dt turns both into integrals over t alone.
    """
    if shares.max() < 1e-3:
        return shares, shares**2 * (1 - 2 / (1 + effective_count(shares)))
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


def top_up(law: NoiseLaw, treated_sizes: Floats, sizes: Floats, mean_residuals: Floats) -> Floats:
    """Loadings on the control clusters whose squares sum to what the bootstrap misses.

    The treated mean has variance Σ sⱼ²σⱼ², and its bootstrap has Σ Var(wⱼ) σⱼ² in expectation. With
    J equal clusters the gap is 2σ²/(J(J + 1)): all of the variance when J = 1.
    """
    shares = treated_sizes / treated_sizes.sum()
    missed = (shares**2 - bootstrap_moments(shares)[1]) @ law.variances(treated_sizes)
    return mean_residuals * np.sqrt(np.maximum(missed, 0.0) / law.variances(sizes) / len(sizes))


def freedom(
    treated_design: Floats,
    control_design: Floats,
    treated_variance: Floats,
    borrowed_variance: Floats | float,
    control_variance: Floats,
) -> Freedom:
    """Satterthwaite's degrees of freedom for each arm.

    The designs hold each cluster's expected share of its arm's variance. `borrowed_variance` is the
    part of the treated arm's that was measured on the controls.
    """
    own, control = (
        np.maximum(effective_count(d) - 1, 1.0) for d in (treated_design, control_design)
    )
    treated_total = treated_variance + borrowed_variance
    borrowed = ratio(borrowed_variance, treated_total)
    treated = 1 / ((1 - borrowed) ** 2 / own + borrowed**2 / max(len(control_design) - 1, 1))
    return Freedom(ratio(treated_total, treated_total + control_variance), treated, control)
