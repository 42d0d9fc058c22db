"""Variance components of clustered, weighted noise, as posterior means on a grid."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from didbayes.arrays import Floats, Grouping, Ints, ratio

_LOGIT_GRID = np.linspace(-7, 5, 13)
_LOG_SHOCK_GRID = np.linspace(-10, 10, 21)
# Three ratios are known well enough from this much of the data.
_MOST_CLUSTERS = 2_000
_MOST_OUTCOMES = 5


class Components(NamedTuple):
    """Up to scale, a row's own variance is 1 - ρ + ρ/ω for weights ω relative to `typical`.

    `shocks` are the variances that rows share at each level of nesting, the finest first.
    """

    rho: float
    typical: float
    shocks: tuple[float, ...]

    def of_rows(self, weights: Floats) -> Floats:
        return 1 - self.rho + self.rho * self.typical / weights


def fit_components(residuals: Floats, weights: Floats, nesting: list[Ints]) -> Components:
    """`nesting` gives each row's code at each level. One that joins nothing gets no shock."""
    typical = float(weights.mean())
    clusters = Grouping(nesting[-1])
    if len(clusters.distinct) == len(weights) and np.ptp(weights) == 0:
        return Components(0.0, typical, (0.0,) * len(nesting))
    kept = clusters.position % (1 + len(clusters.distinct) // _MOST_CLUSTERS) == 0
    members: Ints
    members = np.arange(np.count_nonzero(kept))
    levels = []
    for codes in nesting:
        parents = np.zeros(members.max() + 1, dtype=int)
        parents[members] = codes[kept]
        level = Grouping(parents)
        levels.append(level if len(level.distinct) < len(parents) else None)
        members = level.position[members] if levels[-1] else members
    logits = _LOGIT_GRID if np.ptp(weights) > 0 else _LOGIT_GRID[:1]
    values = some_outcomes(residuals)[kept]
    standard: Floats = ratio(values, np.sqrt((values**2).sum(axis=0)))
    precisions = (1 / Components(r, typical, ()).of_rows(weights[kept]) for r in expit(logits))
    used = [level for level in levels if level]
    mass = softmax([_log_likelihood(standard, precision, used) for precision in precisions])
    grids = np.meshgrid(logits, *[_LOG_SHOCK_GRID] * len(used), indexing="ij", sparse=True)
    means = iter([float((mass * grid).sum()) for grid in grids])
    rho = float(expit(next(means)))
    return Components(
        rho, typical, tuple(np.exp(next(means)) if level else 0.0 for level in levels)
    )


def some_outcomes(outcomes: Floats) -> Floats:
    return outcomes[:, :: -(-outcomes.shape[1] // _MOST_OUTCOMES)]


def _log_likelihood(values: Floats, precision: Floats, levels: list[Grouping]) -> Floats:
    """With the scale profiled out, and an axis of shocks per level: Sherman-Morrison in turn."""
    form = precision @ (values**2).sum(axis=1)
    log_determinant = -np.log(precision).sum()
    totals: Floats = precision[:, None] * values
    shocks = np.exp(_LOG_SHOCK_GRID)
    for level in levels:
        precision = level.sum(precision)[..., None]
        totals = level.sum(totals)[..., None]
        inflation = 1 + precision * shocks
        explained = shocks * ((totals**2).sum(axis=1) / inflation).sum(axis=0)
        form = form[..., None] - explained
        log_determinant = log_determinant[..., None] + np.log(inflation).sum(axis=0)
        if level is not levels[-1]:
            precision = precision / inflation
            totals = totals / inflation[:, None]
    return -(len(values) * np.log(np.maximum(form, 1e-300)) + log_determinant) / 2
