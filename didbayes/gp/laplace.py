"""Gaussian-process regression for one count, flag or duration, by Laplace's approximation."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from didbayes.arrays import Floats, Ints, grouping
from didbayes.gp.families import Family
from didbayes.gp.laplace_mode import Mode, Observations, fit_hyperparameters
from didbayes.gp.model import Description, Linearisation
from didbayes.gp.settings import GP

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
        folds: Ints,
        gp: GP,
        lengthscales: Floats,
        *,
        flat_level: bool,
        at_mode: bool,
    ) -> None:
        self._data, self._folds, self._at_mode = data, folds, at_mode
        self._flat_level = flat_level and gp.mean is None
        found = fit_hyperparameters(inputs[: len(folds)], data, lengthscales, gp)
        self._level, self._signal_variance = found.level, found.signal_sd**2
        scaled = inputs / found.lengthscales
        self._covariance = self._signal_variance * gp.chosen_kernel().correlation(scaled, scaled)
        self._whole = self.posterior(np.arange(len(inputs)))
        self.description = Description(
            lengthscales=found.lengthscales,
            mean=np.array([found.level]),
            signal_sd=np.array([found.signal_sd]),
            noise_sd=np.array([np.nan]),
            solver="laplace",
            rank=len(folds),
            rank_limited=False,
            converged=found.converged and self._whole.mode.converged,
            evaluations=found.evaluations,
        )

    def posterior(
        self,
        at: Ints,
        fold: int | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> "LaplacePosterior":
        rows = np.flatnonzero(
            (self._folds == fold) != outside if fold is not None else self._folds >= 0
        )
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
        own = Observations(data.family, data.outcome[rows], data.weights[rows])
        mode = Mode(covariance[np.ix_(rows, rows)], self._level, own)
        return LaplacePosterior(covariance, self._level, mode, data, rows, at, self._at_mode)

    def held_out_residuals(self, groups: Ints) -> Floats:
        """One Newton step takes the group out of the posterior, which stands in for a refit."""
        whole, latent = self._whole, self._whole.mode.latent.copy()
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            block = whole.latent_covariance[np.ix_(rows, rows)]
            kept = np.eye(len(rows)) - whole.mode.expansion.curvature[rows, None] * block
            latent[rows] -= block @ np.linalg.solve(kept, whole.mode.coefficients[rows])
        return (self._data.outcome - self._data.family.mean(latent))[:, None]

    def prior_variance(self, contrast: Floats) -> Floats:
        return np.maximum((contrast * (self._covariance @ contrast)).sum(axis=0), 0.0)


class LaplacePosterior:
    """A normal law for the latent function at some rows, and the mean function that it implies."""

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
        self._prior, self._data, self._rows, self._at = prior, data, rows, at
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
        rows, mode = self._rows, self.mode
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
        _, by_group = grouping(groups, shares * self._family.slope(self.latent))
        group_shares = grouping(groups, shares)[1].sum(axis=1)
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
        values, vectors = np.linalg.eigh(self.latent_covariance)
        kept = values > 1e-10 * values[-1]
        # A fixed sign for each eigenvector keeps the draws the same across LAPACK builds.
        signs = np.sign(np.arange(1, len(values) + 1) @ vectors[:, kept])
        return (vectors[:, kept] * signs * np.sqrt(values[kept])).T
