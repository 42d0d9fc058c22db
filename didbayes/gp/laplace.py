"""Gaussian-process regression for one count, flag or duration, by Laplace's approximation."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from didbayes.arrays import Floats, Grouping, Ints
from didbayes.gp.families import Family
from didbayes.gp.laplace_mode import Mode, Observations, fit_hyperparameters
from didbayes.gp.leave_out import by_size
from didbayes.gp.model import Description, Linearisation
from didbayes.gp.settings import GP
from didbayes.solvers import symmetric_eigen

# Flat for practical purposes on the link's scale, yet proper for a fold whose outcomes are all 0.
_LEVEL_VARIANCE = 100.0


class LaplaceRegression:
    """The counterpart of `GaussianRegression`; it is dense, and takes a single outcome.

    With `at_mode`, the mean function is reported at the latent mode, where fitted and observed
    totals agree. Otherwise it is the posterior mean.
    """

    def __init__(
        self,
        inputs: Floats,
        data: Observations,
        gp: GP,
        lengthscales: Floats,
        *,
        flat_level: bool,
        at_mode: bool,
    ) -> None:
        self._data = data
        self._at_mode = at_mode
        self._flat_level = flat_level and gp.mean is None
        found = fit_hyperparameters(inputs[: len(data.outcome)], data, lengthscales, gp)
        self._level = found.level
        self._signal_variance = found.signal_sd**2
        scaled = inputs / found.lengthscales
        self._covariance = self._signal_variance * gp.chosen_kernel().correlation(scaled, scaled)
        self._whole = self.posterior(np.arange(len(inputs)))
        self.description = Description(
            lengthscales=found.lengthscales,
            mean=np.array([found.level]),
            signal_sd=np.array([found.signal_sd]),
            noise_sd=np.array([np.nan]),
            solver="laplace",
            rank=len(data.outcome),
            rank_limited=False,
            converged=found.converged and self._whole.mode.converged,
            evaluations=found.evaluations,
        )

    def posterior(
        self,
        at: Ints,
        fold: Ints | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> "LaplacePosterior":
        rows: Ints = np.arange(len(self._data.outcome))
        if fold is not None:
            rows = np.delete(rows, fold) if outside else fold
        covariance = self._covariance + _LEVEL_VARIANCE * self._flat_level
        data = self._data
        if direction is not None:
            # In this direction the score balances the residuals y - m themselves, under any link.
            sensitivity = data.family.sensitivity(self._whole.latent)
            direction = direction / sensitivity / np.mean(1 / sensitivity[rows])
            # Beyond what the training rows reach, its coefficient's error would be exponentiated.
            direction = np.minimum(direction, direction[rows].max())
            noise = self._flat_level / self._whole.mode.expansion.curvature.mean()
            covariance += (self._signal_variance + noise) * np.outer(direction, direction)
        training = Observations(data.family, data.outcome[rows], data.weights[rows])
        mode = Mode(covariance[np.ix_(rows, rows)], self._level, training)
        return LaplacePosterior(covariance, self._level, mode, data, rows, at, self._at_mode)

    def held_out(self, clusters: Ints) -> "LaplaceHeldOut":
        return LaplaceHeldOut(self._whole, self._data, clusters)

    def prior_variance(self, contrast: Floats) -> Floats:
        return np.maximum((contrast * (self._covariance @ contrast)).sum(axis=0), 0.0)


class LaplacePosterior:
    """A normal approximation to the latent function at some rows, and the mean that it implies."""

    def __init__(
        self,
        prior: Floats,
        level: float,
        mode: Mode,
        data: Observations,
        rows: Ints,
        at: Ints,
        at_mode: bool,
    ) -> None:
        self.mode = mode
        self._prior = prior
        self._data = data
        self._rows = rows
        self._at = at
        self._family: Family = data.family
        self._cross = prior[np.ix_(rows, at)]
        self.latent = level + mode.coefficients @ self._cross
        self.mean = self._family.mean(self.latent)[:, None]
        if not at_mode:
            nodes, masses = np.polynomial.hermite_e.hermegauss(40)
            sd = np.sqrt(np.maximum(np.diag(self.latent_covariance), 0.0))
            means = self._family.mean(self.latent[:, None] + sd[:, None] * nodes)
            self.mean = (means @ masses / masses.sum())[:, None]

    @cached_property
    def latent_covariance(self) -> Floats:
        explained = solve_triangular(
            self.mode.lower, self.mode.root[:, None] * self._cross, lower=True
        )
        return self._prior[np.ix_(self._at, self._at)] - explained.T @ explained

    def linearise(self, functional: Floats) -> Linearisation:
        rows = self._rows
        mode = self.mode
        on_latent = functional * self._family.slope(self.latent)
        covariances = self._cross @ on_latent
        on_training = mode.precision_times(covariances)
        on_scores = covariances - self._prior[np.ix_(rows, rows)] @ on_training
        weights = np.zeros(len(self._data.outcome))
        weights[rows] = on_scores * self._data.weights[rows] * self._family.sensitivity(mode.latent)
        contrast = np.zeros(len(self._prior))
        contrast[self._at] = on_latent
        contrast[rows] -= on_training
        return Linearisation(weights[:, None], contrast[:, None])

    def spread(self, shares: Floats, groups: Ints) -> Floats:
        grouping = Grouping(groups)
        by_group = grouping.matrix(shares * self._family.slope(self.latent))
        group_shares = grouping.sum(shares)
        covariance = by_group @ (by_group @ self.latent_covariance).T
        concentration = group_shares @ group_shares
        total = np.trace(covariance) - 2 * group_shares @ covariance.sum(axis=1)
        return np.array([max(total + concentration * covariance.sum(), 0.0)])

    def sample(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws (rows) of the mean function (columns)."""
        normal = rng.standard_normal((draws, len(self._root)))
        return self._family.mean(self.latent + normal @ self._root)

    @cached_property
    def _root(self) -> Floats:
        values, vectors = symmetric_eigen(self.latent_covariance)
        kept = values > 1e-10 * values[-1]
        # A fixed sign for each eigenvector keeps the draws the same across LAPACK builds.
        signs = np.sign(np.arange(1, len(values) + 1) @ vectors[:, kept])
        return (vectors[:, kept] * signs * np.sqrt(values[kept])).T


class LaplaceHeldOut:
    """One Newton step takes a cluster out of the posterior, which stands in for a refit."""

    def __init__(self, whole: LaplacePosterior, data: Observations, clusters: Ints) -> None:
        self._mode = whole.mode
        self._data = data
        self._rows = len(whole.latent)
        # The covariance of each cluster's latent values, given the other clusters.
        self._blocks = []
        for rows in (rows[rows >= 0] for alike in by_size(clusters) for rows in alike):
            block = whole.latent_covariance[np.ix_(rows, rows)]
            kept = np.eye(len(rows)) - block * self._mode.expansion.curvature[rows]
            self._blocks.append((rows, np.linalg.solve(kept, block)))
        latent = self._mode.latent - self._times_blocks(self._mode.coefficients)
        self._slope = data.family.slope(latent)
        self.residuals: Floats = (data.outcome - data.family.mean(latent))[:, None]

    def linearise(self, functional: Floats) -> Linearisation:
        mode = self._mode
        on_latent = functional * self._slope
        curvature = np.maximum(mode.expansion.curvature, 1e-12)
        # As in the Gaussian case, for working responses whose noise variance is 1/W.
        on_residuals = mode.precision_times(self._times_blocks(on_latent) + on_latent / curvature)
        per_outcome = self._data.weights * self._data.family.sensitivity(mode.latent) / curvature
        contrast = np.zeros((self._rows, 1))
        contrast[: len(functional), 0] = on_residuals
        return Linearisation(((on_latent - on_residuals) * per_outcome)[:, None], contrast)

    def expected_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        on_latent = weights[:, 0] * self._slope
        data = self._data
        noise = data.family.variance(data.outcome - self.residuals[:, 0]) @ weights**2
        return np.array([on_latent @ self._times_blocks(on_latent)]), noise

    def _times_blocks(self, values: Floats) -> Floats:
        product = np.empty_like(values)
        for rows, block in self._blocks:
            product[rows] = block @ values[rows]
        return product
