"""Gaussian-process regression with a Gaussian likelihood, on either solver."""

import copy

import numpy as np

from didbayes.arrays import Floats, Ints, add_product, as_slice
from didbayes.gp.held_out import GaussianHeldOut
from didbayes.gp.likelihood import profile
from didbayes.gp.model import Description
from didbayes.gp.noise import at_max_rank, fit_noise, too_coarse
from didbayes.gp.posterior import GaussianPosterior
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.search import Search, noise_bounds
from didbayes.gp.settings import GP
from didbayes.gp.solver import Solver
from didbayes.gp.space import Space


class GaussianRegression:
    """A prior fitted to the training rows, from which posteriors on any fold are made.

    Parameters
    ----------
    points, outcomes, row_noise
        Of the training rows; the points are those of `space`.
    found
        The length-scales, and a noise ratio that is kept if `searched_here` says that it was found
        on these very rows and this one outcome.
    flat_level
        Integrate μ out under a flat prior. Otherwise its estimate is taken as known.
    solver
        The one with which that ratio was found, if it is at hand.
    """

    def __init__(
        self,
        space: Space,
        points: Ints,
        outcomes: Floats,
        row_noise: RowNoise,
        gp: GP,
        found: Search,
        *,
        searched_here: bool,
        flat_level: bool,
        solver: Solver | None = None,
    ) -> None:
        self.rows = len(points)
        self.row_noise = row_noise
        self.flat_level = flat_level and gp.mean is None
        offset = prior_offset(outcomes, row_noise.weights, gp)
        centred = outcomes - offset
        low, high = noise_bounds(len(row_noise), gp)
        if searched_here or low == high:
            self.noise: Floats = np.full(outcomes.shape[1], found.noise if searched_here else low)
            self.solver = solver or space.solver(points, row_noise)
        else:
            self.noise, _, self.solver = fit_noise(space, points, centred, row_noise, gp)
        self._smoother = self.solver.smoother(self.noise)
        every = np.arange(self.rows)
        of_outcomes, ones = (
            self._smoother.predict(v, every) for v in (centred, np.ones((len(centred), 1)))
        )
        cross = ones.form(of_outcomes)
        precision = ones.form(ones)
        forms = np.array([[of_outcomes.form(of_outcomes), cross], [cross, precision]]).T
        fitted = profile(forms, self.noise, row_noise.distinct_rows, gp)
        self.signal_variance = np.where(fitted.signal_variance > 1e-290, fitted.signal_variance, 0)
        self.level: Floats = offset + fitted.level
        centred -= fitted.level
        self.residuals: Floats = centred
        for values, of_ones in zip(of_outcomes, ones, strict=True):
            add_product(values, of_ones, -fitted.level)
        self._whole = (
            of_outcomes._replace(rest=of_outcomes.rest[:0].copy()),
            ones,
        )  # No form starts with it again.
        self._on_training = self._smoother
        self._held_out: dict[bytes, GaussianHeldOut] = {}  # Copies by `followed_by` share it.
        self.entries = self.solver.entries + 50 * outcomes.size
        self.description = Description(
            lengthscales=found.lengthscales,
            mean=self.level,
            signal_sd=np.sqrt(self.signal_variance),
            noise_sd=np.sqrt(self.signal_variance * self.noise),
            solver=self.solver.name,
            rank=self.solver.rank,
            rank_limited=at_max_rank(self.solver, gp) and too_coarse(self.solver, self.noise, gp),
            converged=found.converged,
            evaluations=found.evaluations,
        )

    def followed_by(self, points: Ints) -> "GaussianRegression":
        """The same fit, with these rows to predict after the training rows."""
        model = copy.copy(self)
        added = self.rows + np.arange(len(points))
        model.rows = self.rows + len(points)
        model.solver = self.solver.followed_by(points)
        model._smoother = smoother = model.solver.smoother(self.noise)
        of_outcomes, ones = (
            fit._replace(fitted=np.concatenate([fit.fitted, smoother.extend(fit, added)]))
            for fit in self._whole
        )
        model._whole = of_outcomes, ones
        return model

    def posterior(
        self,
        at: Ints,
        fold: Ints | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> GaussianPosterior:
        smoother = self._smoother
        known = []
        if fold is None:
            known = [fit._replace(fitted=fit.fitted[as_slice(at)]) for fit in self._whole]
        else:
            smoother = self.solver.smoother(self.noise, fold, outside)
        scale = np.sqrt(1 + self.noise * self.flat_level)
        adjusted = None if direction is None else (direction, scale)
        return GaussianPosterior(self, smoother, at, adjusted, known[: 1 + self.flat_level])

    def held_out(self, clusters: Ints) -> GaussianHeldOut:
        if (key := clusters.tobytes()) not in self._held_out:
            blocks = self.solver.diagonal_blocks(self.noise, clusters)
            fits = self._on_training, *self._whole
            self._held_out[key] = GaussianHeldOut(self, *fits, blocks, clusters)
        return self._held_out[key]

    def prior_variance(self, contrast: Floats) -> Floats:
        variance = self.solver.prior_variance(contrast, np.arange(self.rows))
        return self.signal_variance * np.maximum(variance, 0.0)


def prior_offset(outcomes: Floats, weights: Floats, gp: GP) -> Floats:
    """What to subtract from the outcomes before any solve: the fixed mean, or their own."""
    if gp.mean is not None:
        return np.full(outcomes.shape[1], gp.mean)
    # Going by way of the first row makes the offset of a constant outcome exact.
    return outcomes[0] + weights @ (outcomes - outcomes[0]) / weights.sum()
