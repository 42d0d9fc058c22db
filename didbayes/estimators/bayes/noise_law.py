"""How noisy a cluster's mean is, given its units and their weights."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from didbayes.arrays import Floats, Grouping, Ints, count_distinct, ratio

_LOGIT_GRID = np.linspace(-7, 5, 13)
_LOG_SHOCK_GRID = np.linspace(-12, 4, 17)
_MOST_UNITS, _MOST_CELLS = 5_000, 6


@dataclass(frozen=True)
class NoiseLaw:
    """Up to scale, a unit's own variance is 1 - ρ + ρ × typical/ω, and its cluster's is `shock`.

    Under population weights a large county is far less noisy than a small one, and so is a cluster
    of many units. Both are learnt from the controls, in the spirit of Ferman and Pinto (2019).
    """

    rho: float
    shock: float
    typical: float

    @classmethod
    def fit(cls, residuals: Floats, weights: Floats, clusters: Ints) -> "NoiseLaw":
        """The posterior mean on a grid, which stays defined where the data say nothing."""
        typical, clustered = float(weights.mean()), count_distinct(clusters) < len(clusters)
        if not clustered and np.ptp(weights) == 0:
            return cls(0.0, 0.0, typical)
        units = slice(None, None, 1 if clustered else 1 + len(weights) // _MOST_UNITS)
        values = residuals[units, :: 1 + residuals.shape[1] // _MOST_CELLS]
        values = ratio(values, np.sqrt((values**2).mean(axis=0) * values.shape[1]))
        by_cluster = Grouping(clusters[units])
        logits = _LOGIT_GRID if np.ptp(weights) > 0 else _LOGIT_GRID[:1]
        shocks = np.exp(_LOG_SHOCK_GRID) if clustered else np.zeros(1)
        squares, log_likelihood = (values**2).sum(axis=1), []
        for rho in expit(logits):
            precision = 1 / cls(rho, 0.0, typical).of_units(weights[units])
            form, log_determinant = precision @ squares + 0 * shocks, -np.log(precision).sum()
            if clustered:  # By the Sherman-Morrison formula.
                inflation = 1 + np.outer(by_cluster.sum(precision), shocks)
                totals = (by_cluster.sum(precision[:, None] * values) ** 2).sum(axis=1)
                form -= shocks * (totals @ (1 / inflation))
                log_determinant += np.log(inflation).sum(axis=0)
            log_likelihood.append(-(len(values) * np.log(form + 1e-300) + log_determinant) / 2)
        mass = softmax(log_likelihood)
        shock = np.exp(mass.sum(axis=0) @ _LOG_SHOCK_GRID) if clustered else 0.0
        return cls(float(expit(mass.sum(axis=1) @ logits)), float(shock), typical)

    def of_units(self, weights: Floats) -> Floats:
        return 1 - self.rho + self.rho * self.typical / weights

    def of_sums(self, coefficients: Floats, weights: Floats, clusters: Ints) -> Floats:
        """For each cluster, the variance of Σ coefficientᵢ × noiseᵢ over its units."""
        by_cluster = Grouping(clusters)
        own = by_cluster.sum(coefficients**2 * self.of_units(weights))
        return own + self.shock * by_cluster.sum(coefficients) ** 2


def contrast_shock(squares: Floats, own: Floats, unit_variance: float) -> float:
    """The `shock` of clusters whose contrasts have these squares, and variances own + shock."""
    if len(squares) == 0 or unit_variance <= 0:
        return 0.0
    variances = unit_variance * (own[:, None] + np.exp(_LOG_SHOCK_GRID))
    log_likelihood = -(np.log(variances) + squares[:, None] / variances).sum(axis=0) / 2
    return float(np.exp(softmax(log_likelihood) @ _LOG_SHOCK_GRID))
