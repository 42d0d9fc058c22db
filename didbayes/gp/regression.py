"""Gaussian-process regression with a Gaussian likelihood, on either solver."""

import numpy as np

from didbayes.arrays import Floats, Ints, grouping
from didbayes.gp.exact import ExactSolver
from didbayes.gp.likelihood import profile
from didbayes.gp.low_rank import LowRankSolver
from didbayes.gp.model import Description
from didbayes.gp.pivots import ACCURACY
from didbayes.gp.posterior import GaussianPosterior
from didbayes.gp.search import Search, noise_bounds, pivots_if_cheaper
from didbayes.gp.settings import GP
from didbayes.gp.solver import Solver


class GaussianRegression:
    """A prior fitted to the training rows, from which posteriors on any fold are made.

    Parameters
    ----------
    inputs
        Standardised; the training rows come first.
    outcomes, weights, folds
        Of the training rows.
    found
        The length-scales, and a noise ratio that is kept if `own_search` says that it was found
        on these very rows and this one outcome.
    flat_level
        Integrate μ out under a flat prior. Otherwise its estimate is taken as known.
    """

    def __init__(
        self,
        inputs: Floats,
        outcomes: Floats,
        weights: Floats,
        folds: Ints,
        gp: GP,
        found: Search,
        *,
        own_search: bool,
        flat_level: bool,
    ) -> None:
        self.rows, self.weights, self._gp = len(inputs), weights, gp
        self.flat_level = flat_level and gp.mean is None
        self._offset = prior_offset(outcomes, weights, gp)
        self._centred = outcomes - self._offset
        self.noise = np.full(outcomes.shape[1], found.noise)
        scaled = inputs / found.lengthscales
        self._values = np.column_stack([self._centred, np.ones(len(weights))])
        self.solver = self._make_solver(scaled, folds, found.noise)
        if not own_search:
            self.noise = self._best_noise()
            if self._too_coarse(slack=2) and self.solver.rank < gp.max_rank:
                # Some outcome is far less noisy than the one that set the rank.
                self.solver = self._make_solver(scaled, folds, self.noise.min() / 2)
                self.noise = self._best_noise()
        self._whole = self.solver.smoother(self.noise)
        values = np.stack([self._centred, np.ones_like(self._centred)], axis=1)
        _, self._solved, self._forms = self._whole.predict(values, np.arange(1))
        fitted = profile(self._forms, self.noise, len(weights), gp)
        self.signal_variance = np.where(fitted.signal_variance > 1e-290, fitted.signal_variance, 0)
        self.level: Floats = self._offset + fitted.level
        self.residuals: Floats = self._centred - fitted.level
        self.description = Description(
            lengthscales=found.lengthscales,
            mean=self.level,
            signal_sd=np.sqrt(self.signal_variance),
            noise_sd=np.sqrt(self.signal_variance * self.noise),
            solver=self.solver.name,
            rank=self.solver.rank,
            rank_limited=self.solver.rank >= 0.98 * gp.max_rank and self._too_coarse(slack=1),
            converged=found.converged,
            evaluations=found.evaluations,
        )

    def posterior(
        self,
        at: Ints,
        fold: int | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> GaussianPosterior:
        smoother = self._whole if fold is None else self.solver.smoother(self.noise, fold, outside)
        if direction is None:
            return GaussianPosterior(self, smoother, at, None)
        scale = np.sqrt(1 + self.noise * self.flat_level)
        return GaussianPosterior(self, smoother, at, (direction, scale))

    def held_out_residuals(self, groups: Ints) -> Floats:
        ones = self._solved[:, 1]
        solved = self._solved[:, 0] - ones * (self.level - self._offset)
        left_out = self.solver.leave_out(self.noise, groups, np.stack([solved, ones], axis=1))
        residuals, level_residuals = left_out[:, 0], left_out[:, 1]
        if not self.flat_level:
            return residuals
        # The level is re-estimated without the group: a rank-one update of each block.
        distinct, by_group = grouping(groups)
        precision_outside = self._forms[:, 1, 1] - by_group @ (ones * level_residuals)
        shift = (
            by_group @ (ones * residuals) / np.maximum(precision_outside, 1e-3 / (1 + self.noise))
        )
        return residuals + level_residuals * shift[np.searchsorted(distinct, groups)]

    def prior_variance(self, contrast: Floats) -> Floats:
        used = np.union1d(0, np.flatnonzero(contrast.any(axis=1)))
        variance = self.solver.prior_variance(contrast[used], used)
        return self.signal_variance * np.maximum(variance, 0.0)

    def _too_coarse(self, slack: float) -> bool:
        return bool(self.solver.unexplained > slack * max(ACCURACY * self.noise.min(), 1e-13))

    def _best_noise(self) -> Floats:
        """Each outcome's own λ on all the rows; after one decomposition a trial costs O(rank)."""
        rows, outcomes = self._centred.shape
        low, high = np.log(noise_bounds(rows, self._gp))
        eigenvalues, projected = self.solver.spectrum()
        best = np.empty(outcomes)
        for outcome in range(outcomes):
            pair, projected_pair = self._values[:, [outcome, -1]], projected[:, [outcome, -1]]
            moments = (pair.T * self.weights) @ pair
            grid = np.linspace(low, high, 141)
            for width in (0.25, 0.005):
                noise = np.exp(grid)
                shifted = eigenvalues + noise[:, None]
                explained = np.einsum("ri,rj,gr->gij", projected_pair, projected_pair, 1 / shifted)
                forms = (moments - explained) / noise[:, None, None]
                determinant = np.log(shifted).sum(axis=1) + (rows - len(eigenvalues)) * grid
                fitted = profile(forms, noise, rows, self._gp)
                # The tilt settles a flat likelihood, which rounding would otherwise decide.
                centre = grid[np.argmin(fitted.loss + determinant / 2 - 1e-4 * grid)]
                grid = np.clip(centre + np.linspace(-width, width, 101), low, high)
            best[outcome] = np.exp(centre if moments[0, 0] > 0 else high)
        return best

    def _make_solver(self, inputs: Floats, folds: Ints, noise: float) -> Solver:
        data = (self._gp.chosen_kernel(), inputs, self._values, self.weights, folds)
        if inputs.shape[1] == 0:
            return LowRankSolver(*data, inputs[:1])  # A constant kernel has rank one.
        pivots = pivots_if_cheaper(inputs, len(self.weights), noise, self._gp)
        return ExactSolver(*data) if pivots is None else LowRankSolver(*data, inputs[pivots])


def prior_offset(outcomes: Floats, weights: Floats, gp: GP) -> Floats:
    """What to subtract from the outcomes before any solve: the fixed mean, or their own."""
    if gp.mean is not None:
        return np.full(outcomes.shape[1], gp.mean)
    # Going by way of the first row makes the offset of a constant outcome exact.
    return outcomes[0] + np.average(outcomes - outcomes[0], axis=0, weights=weights)
