"""Gaussian-process regression with a Gaussian likelihood, on either solver."""

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.gp.held_out import GaussianHeldOut
from didbayes.gp.likelihood import profile
from didbayes.gp.model import Description
from didbayes.gp.posterior import GaussianPosterior
from didbayes.gp.search import Search, noise_bounds
from didbayes.gp.settings import GP
from didbayes.gp.solver import Prediction
from didbayes.gp.space import Space

_LOG_NOISE_STEP = 0.2
# Features are made finer for an outcome that needs this many times their accuracy.
_SLACK = 4


class GaussianRegression:
    """A prior fitted to the training rows, from which posteriors on any fold are made.

    Parameters
    ----------
    points
        Each row's point in `space`; the training rows come first.
    outcomes, weights
        Of the training rows.
    found
        The length-scales, and a noise ratio that is kept if `own_search` says that it was found
        on these very rows and this one outcome.
    flat_level
        Integrate μ out under a flat prior. Otherwise its estimate is taken as known.
    """

    def __init__(
        self,
        space: Space,
        points: Ints,
        outcomes: Floats,
        weights: Floats,
        gp: GP,
        found: Search,
        *,
        own_search: bool,
        flat_level: bool,
    ) -> None:
        self.rows, self.weights, self._gp = len(points), weights, gp
        self.flat_level = flat_level and gp.mean is None
        offset = prior_offset(outcomes, weights, gp)
        centred, (training, others) = outcomes - offset, np.split(points, [len(weights)])
        self.noise: Floats = np.full(outcomes.shape[1], found.noise)
        self.solver = space.solver(training, weights)
        if not own_search:
            self.noise = self._best_noise(centred)
            if self._too_coarse(_SLACK) and self.solver.rank < 0.98 * gp.max_rank:
                self.solver = space.solver(training, weights, self.noise.min())
                self.noise = self._best_noise(centred)
        self.solver = self.solver.followed_by(others)
        self._smoother = self.solver.smoother(self.noise)
        values = np.stack([centred, np.ones_like(centred)], axis=1)
        whole = self._smoother.predict(values, np.arange(self.rows))
        fitted = profile(whole.forms, self.noise, len(weights), gp)
        self.signal_variance = np.where(fitted.signal_variance > 1e-290, fitted.signal_variance, 0)
        self.level: Floats = offset + fitted.level
        self.residuals: Floats = centred - fitted.level
        self._whole = _less_level(whole, fitted.level)
        self.description = Description(
            lengthscales=found.lengthscales,
            mean=self.level,
            signal_sd=np.sqrt(self.signal_variance),
            noise_sd=np.sqrt(self.signal_variance * self.noise),
            solver=self.solver.name,
            rank=self.solver.rank,
            rank_limited=self.solver.rank >= 0.98 * gp.max_rank and self._too_coarse(1),
            converged=found.converged,
            evaluations=found.evaluations,
        )

    def posterior(
        self,
        at: Ints,
        fold: Ints | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> GaussianPosterior:
        if fold is None and direction is None:
            known = self._whole._replace(fitted=self._whole.fitted[at])
            return GaussianPosterior(self, self._smoother, at, None, known)
        smoother = (
            self._smoother if fold is None else self.solver.smoother(self.noise, fold, outside)
        )
        scale = np.sqrt(1 + self.noise * self.flat_level)
        return GaussianPosterior(
            self, smoother, at, None if direction is None else (direction, scale)
        )

    def held_out(self, clusters: Ints) -> GaussianHeldOut:
        blocks = self.solver.diagonal_blocks(self.noise, clusters)
        return GaussianHeldOut(self, self._smoother, self._whole, blocks, clusters)

    def prior_variance(self, contrast: Floats) -> Floats:
        variance = self.solver.prior_variance(contrast, np.arange(self.rows))
        return self.signal_variance * np.maximum(variance, 0.0)

    def _too_coarse(self, slack: float) -> bool:
        allowed = max(self._gp.chosen_kernel().accuracy * self.noise.min(), 1e-13)
        return bool(self.solver.unexplained > slack * allowed)

    def _best_noise(self, centred: Floats) -> Floats:
        """Each outcome's own λ on all the rows; after one decomposition a trial costs O(rank)."""
        rows, outcomes = centred.shape
        low, high = np.log(noise_bounds(rows, self._gp))
        if low == high:
            return np.full(outcomes, np.exp(low))
        grid = np.linspace(low, high, int((high - low) / _LOG_NOISE_STEP))
        noise, values = np.exp(grid)[:, None], np.column_stack([centred, np.ones(rows)])
        eigenvalues, projected = self.solver.spectrum(values)
        shifted = eigenvalues + noise

        def form(left: slice, right: slice) -> Floats:
            total = self.weights @ (values[:, left] * values[:, right])
            return (total - (1 / shifted) @ (projected[:, left] * projected[:, right])) / noise

        own, ones = slice(-1), slice(-1, None)
        forms = np.empty((len(grid), outcomes, 2, 2))
        forms[..., 0, 0], forms[..., 0, 1] = form(own, own), form(own, ones)
        forms[..., 1, 1] = form(ones, ones)
        determinant = np.log(shifted).sum(axis=1) + (rows - len(eigenvalues)) * grid
        # The tilt settles a flat likelihood, which rounding would otherwise decide.
        loss = profile(forms, noise, rows, self._gp).loss + (determinant / 2 - 1e-4 * grid)[:, None]
        return np.exp(np.where(centred.any(axis=0), _lowest_point(grid, loss), high))


def _lowest_point(grid: Floats, loss: Floats) -> Floats:
    """For each column, the minimum of the parabola through its three lowest neighbours."""
    best = loss.argmin(axis=0)
    middle = np.clip(best, 1, len(grid) - 2)
    left, centre, right = np.take_along_axis(loss, middle + np.array([[-1], [0], [1]]), axis=0)
    bend = np.maximum(left + right - 2 * centre, 1e-300)
    return grid[best] + (best == middle) * (grid[1] - grid[0]) * (left - right) / (2 * bend)


def _less_level(whole: Prediction, level: Floats) -> Prediction:
    """From the prediction of (y, 1), that of (y - level, 1)."""
    for values in (whole.fitted, whole.solved):
        values[:, 0] -= level * values[:, 1]
    whole.forms[:, 0] -= level[:, None] * whole.forms[:, 1]
    whole.forms[:, :, 0] -= level[:, None] * whole.forms[:, :, 1]
    return whole


def prior_offset(outcomes: Floats, weights: Floats, gp: GP) -> Floats:
    """What to subtract from the outcomes before any solve: the fixed mean, or their own."""
    if gp.mean is not None:
        return np.full(outcomes.shape[1], gp.mean)
    # Going by way of the first row makes the offset of a constant outcome exact.
    return outcomes[0] + weights @ (outcomes - outcomes[0]) / weights.sum()
