"""Each outcome's own noise ratio λ, at given length-scales."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from didbayes.arrays import Floats, Ints
from didbayes.gp.likelihood import profile
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.search import noise_bounds
from didbayes.gp.settings import GP
from didbayes.gp.solver import Solver
from didbayes.gp.space import Space

_LOG_NOISE_STEP = 0.2
# Features are made finer for an outcome that needs this many times their accuracy.
_SLACK = 4


class NoiseRatios(NamedTuple):
    """Each outcome's λ and minus its log marginal likelihood, and a solver that suits them."""

    ratios: Floats
    loss: Floats
    solver: Solver


def fit_noise(
    space: Space,
    points: Ints,
    centred: Floats,
    row_noise: RowNoise,
    gp: GP,
    mean_below: float | None = None,
) -> NoiseRatios:
    """As `best_noise`, with finer features where the space's own prove too coarse."""
    best = best_noise(space.solver(points, row_noise), centred, row_noise, gp, mean_below)
    if too_coarse(best.solver, best.ratios, gp, _SLACK) and not at_max_rank(best.solver, gp):
        return best_noise(
            space.solver(points, row_noise, best.ratios.min()), centred, row_noise, gp, mean_below
        )
    return best


def too_coarse(solver: Solver, ratios: Floats, gp: GP, slack: float = 1.0) -> bool:
    allowed = max(gp.chosen_kernel().accuracy * ratios.min(), 1e-13)
    return bool(solver.unexplained > slack * allowed)


def at_max_rank(solver: Solver, gp: GP) -> bool:
    return solver.rank >= 0.98 * gp.max_rank


def best_noise(
    solver: Solver, centred: Floats, row_noise: RowNoise, gp: GP, mean_below: float | None = None
) -> NoiseRatios:
    """On all the training rows; after one decomposition a trial costs O(rank).

    The loss leaves out a constant that depends on the rows' noise. With `mean_below`, log λ is its
    posterior mean under a flat prior up to that ratio, and not its most likely value.
    """
    rows, outcomes = centred.shape
    low, high = np.log(noise_bounds(rows, gp))
    high = high if mean_below is None else np.log(mean_below)
    grid = np.linspace(low, high, max(int((high - low) / _LOG_NOISE_STEP), 3))
    noise = np.exp(grid)[:, None]
    values = np.column_stack([centred, np.ones(rows)])
    eigenvalues, projected = solver.spectrum(values)
    shifted = eigenvalues + noise
    whitened = row_noise.whiten(values)

    def form(left: slice, right: slice) -> Floats:
        total = np.einsum("im,im->m", whitened[:, left], whitened[:, right])
        return (total - (1 / shifted) @ (projected[:, left] * projected[:, right])) / noise

    outcome_columns = slice(-1)
    ones = slice(-1, None)
    forms = np.empty((len(grid), outcomes, 2, 2))
    forms[..., 0, 0] = form(outcome_columns, outcome_columns)
    forms[..., 0, 1] = form(outcome_columns, ones)
    forms[..., 1, 1] = form(ones, ones)
    distinct = row_noise.distinct_rows
    determinant = np.log(shifted).sum(axis=1) + (distinct - len(eigenvalues)) * grid
    # The tilt settles a flat likelihood, which rounding would otherwise decide.
    loss = profile(forms, noise, distinct, gp).loss + (determinant / 2 - 1e-4 * grid)[:, None]
    best = _lowest_point(grid, loss) if mean_below is None else grid @ softmax(-loss, axis=0)
    is_zero = ~centred.any(axis=0)
    ratios = np.exp(np.where(is_zero & (gp.signal_sd is None), high, best))
    return NoiseRatios(ratios, loss.min(axis=0), solver)


def _lowest_point(grid: Floats, loss: Floats) -> Floats:
    """For each column, the minimum of the parabola through its three lowest neighbours."""
    best = loss.argmin(axis=0)
    middle = np.clip(best, 1, len(grid) - 2)
    left, centre, right = np.take_along_axis(loss, middle + np.array([[-1], [0], [1]]), axis=0)
    bend = np.maximum(left + right - 2 * centre, 1e-300)
    return grid[best] + (best == middle) * (grid[1] - grid[0]) * (left - right) / (2 * bend)
