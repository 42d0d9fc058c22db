"""How well the controls of a synthetic comparison reproduce the target's past."""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.trends.synthetic import HistoryBlock
from didbayes.estimators.shared.records import BlockFit
from didbayes.estimators.shared.simplex import distance_to_mixtures

_MOST_CONTROLS = 200
_ISOLATED = 0.95


def with_past_fit(fit: BlockFit, block: HistoryBlock) -> BlockFit:
    """Add the gap that the controls' weights leave in each earlier period, and `past_distance`."""
    if fit.figures.effective_controls is None:  # It has no diagnostics to add to.
        return fit
    controls, target = np.split(block.history, [len(block.groups[0])])
    mean = block.target.weights @ target / block.target.weights.sum()
    distance = _past_distance(controls - mean, block.resolution)
    fit = replace(fit, figures=fit.figures._replace(past_distance=distance))
    if fit.control_weights is None:  # With state effects, the estimate is no weighted mean.
        return fit
    gaps = mean - fit.control_weights[0].mean(axis=1) @ controls
    by_period = np.full(block.periods[-1] + 1, np.nan)
    by_period[block.periods] = gaps - gaps.mean()
    return replace(fit, past_gaps=by_period)


def _past_distance(gaps: Floats, resolution: float) -> float:
    """The distance to the best mixture of controls, over an isolated control's to its neighbour."""
    gaps = gaps - gaps.mean(axis=1, keepdims=True)
    distance = distance_to_mixtures(gaps.T)
    gaps -= gaps.mean(axis=0)
    some = gaps[:: 1 + len(gaps) // _MOST_CONTROLS]
    lengths = np.einsum("it,it->i", some, some)
    squares = lengths[:, None] + lengths - 2 * some @ some.T
    np.fill_diagonal(squares, np.inf)
    isolated = np.sqrt(max(np.quantile(squares.min(axis=1), _ISOLATED), 0.0))
    return float(ratio(distance, max(isolated, 1e3 * resolution)))
