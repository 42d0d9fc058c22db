"""How far a curve's spline is pulled towards a straight line."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import softmax

from didbayes.arrays import Floats, ratio
from didbayes.cells.basis import Basis

# Too stiff a curve is the main risk to a band, so the roughness is taken at the top of its range.
_ROUGHNESS_QUANTILE = 0.95
_ROUGHNESS_GRID = np.geomspace(1e-2, 1e4, 120)


class CurveSmoother(NamedTuple):
    """The coefficients are `gain` @ moments. `bias` is a root of what smoothing may have erased."""

    gain: Floats
    bias: Floats


def choose_smoother(basis: Basis, gram: Floats, moments: Floats, noise: Floats) -> CurveSmoother:
    """Levels are not smoothed. A curve's second derivative gets a white-noise prior."""
    if basis.knots is None:
        return CurveSmoother(np.diag(ratio(1.0, np.diag(gram))), np.zeros((0, basis.size)))
    penalty = _curvature(basis, basis.knots)
    # In these directions the data have weight `seen`, and the penalty the rest.
    seen, directions = eigh(gram, gram + penalty * np.trace(gram) / np.median(np.diag(penalty)))
    seen = np.clip(seen, 0.0, 1.0)
    seen[-2:] = 1.0  # Straight lines.
    variances = np.maximum(np.einsum("kd,kl,ld->d", directions, noise, directions), 0.0)
    penalised = variances * (1 - seen)
    scores = directions.T @ moments
    rough = (penalised > 0) & (seen > 1e-12)
    if not rough.any():
        return CurveSmoother(np.linalg.pinv(gram), np.zeros((0, basis.size)))
    scales = _ROUGHNESS_GRID * np.sqrt(penalised[rough] / seen[rough] ** 2).min()
    totals = variances[rough] + np.outer(scales**2, seen[rough] ** 2 / (1 - seen[rough]))
    log_likelihood = -(np.log(totals) + scores[rough] ** 2 / totals).sum(axis=1) / 2
    below = np.cumsum(softmax(log_likelihood + np.log(scales)))  # The prior is flat in the scale.
    scale = np.exp(np.interp(_ROUGHNESS_QUANTILE, below, np.log(scales)))
    divisor = (seen * scale) ** 2 + penalised
    gain = (directions * ratio(seen * scale**2, divisor)) @ directions.T
    return CurveSmoother(
        gain, (directions * ratio(variances * np.sqrt(1 - seen) * scale, divisor)).T
    )


def _curvature(basis: Basis, knots: Floats) -> Floats:
    """∫ b″b″′, which two Gauss points between each pair of knots give exactly."""
    edges = np.unique(knots)
    widths = np.diff(edges)
    middles = (edges[1:] + edges[:-1]) / 2
    second = basis.at(np.r_[middles - widths / np.sqrt(12), middles + widths / np.sqrt(12)], 2)
    return (second.T * np.tile(widths / 2, 2)) @ second
