"""The posterior of a Gaussian regression's mean function."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, add_product, as_slice
from didbayes.gp.model import Linearisation
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.solver import Prediction, Smoother


class Prior(Protocol):
    """What a posterior needs of the fitted prior; each array ends in an axis of outcomes."""

    rows: int
    row_noise: RowNoise
    noise: Floats
    level: Floats
    residuals: Floats
    signal_variance: Floats
    flat_level: bool

    def prior_variance(self, contrast: Floats) -> Floats: ...


class GaussianPosterior:
    """The posterior N(m̄, V) of the mean function at some rows.

    The flat level and the added direction are explicit basis functions H, handled on top of the
    zero-mean smoother as in Rasmussen and Williams (2006), section 2.7. `known` has the
    smoother's predictions of the residuals and of the level's ones, if they are at hand.
    """

    def __init__(
        self,
        model: Prior,
        smoother: Smoother,
        at: Ints,
        direction: tuple[Floats, Floats] | None,
        known: Sequence[Prediction] = (),
    ) -> None:
        self._rows = smoother.rows
        rows = as_slice(smoother.rows)
        self._model = model
        self._smoother = smoother
        self._at = at
        self._direction = direction
        basis: list[Floats] = [np.ones(model.rows)] if model.flat_level else []
        if direction is not None:
            basis.append(direction[0])
        values = [model.residuals[rows], *(function[rows, None] for function in basis)]
        predictions = [*known, *(smoother.predict(column, at) for column in values[len(known) :])]
        outcome = predictions[0]
        smoothed = predictions[1:]
        self._solved_basis = [fit.solved for fit in smoothed]
        self._unfitted_basis = [
            function[as_slice(at), None] - fit.fitted
            for function, fit in zip(basis, smoothed, strict=True)
        ]
        precision = np.empty((len(model.noise), len(basis), len(basis)))
        for a, b in combinations_with_replacement(range(len(basis)), 2):
            precision[:, a, b] = precision[:, b, a] = smoothed[b].form(smoothed[a])
        if direction is not None:
            precision[:, -1, -1] += 1 / direction[1] ** 2
        if model.flat_level:
            # 1'C⁻¹1 is at least about 1/(1 + λ); only rounding can take it lower.
            precision[:, 0, 0] = np.maximum(precision[:, 0, 0], 1e-3 / (1 + model.noise))
        self._basis_covariance = 1 / precision if len(basis) == 1 else np.linalg.inv(precision)
        moments = [fit.form(outcome) for fit in smoothed]
        self.mean = self._plus_basis(model.level + outcome.fitted, self._unfitted_basis, moments)

    def linearise(self, functional: Floats) -> Linearisation:
        gaps = [functional @ unfitted for unfitted in self._unfitted_basis]
        on_fold = self._smoother.weights(functional, self._at)
        weights = on_fold = self._plus_basis(on_fold, self._solved_basis, gaps)
        if len(on_fold) < len(self._model.row_noise):
            weights = np.zeros_like(self._model.residuals)
            weights[self._rows] = on_fold
        return Linearisation(weights)

    @property
    def has_shocks(self) -> bool:
        return self._model.row_noise.shock > 0

    def shocks(self, functional: Floats) -> tuple[Floats, Floats]:
        """`functional` @ the posterior means of the training rows' shocks, and its weights."""
        model = self._model
        rows = self._rows
        shared = np.outer(model.row_noise.shared(functional)[rows], model.noise)
        gaps = [-np.einsum("im,im->m", solved, shared) for solved in self._solved_basis]
        weights = np.zeros_like(model.residuals)
        weights[rows] = self._plus_basis(self._smoother.solve(shared), self._solved_basis, gaps)
        return np.einsum("im,im->m", weights, model.residuals), weights

    def variance(self, functional: Floats) -> Floats:
        """ℓ'Vℓ, as the squared error of the linear predictor: a sum of non-negative terms."""
        model = self._model
        weights = self.linearise(functional).weights
        contrast = np.zeros((model.rows, weights.shape[1]))
        contrast[as_slice(self._at)] = functional[:, None]
        contrast[: len(weights)] -= weights
        variance = model.noise * model.row_noise.variance(weights)
        if self._direction is not None:
            direction, scale = self._direction
            variance += (scale * (direction @ contrast)) ** 2
        return model.signal_variance * variance + model.prior_variance(contrast)

    def spread(self, shares: Floats, groups: Ints, factors: Floats | float = 1.0) -> Floats:
        """As `Posterior.spread`, with each group's term times its rows' `factors`."""
        used = np.flatnonzero(shares)
        grouping = Grouping(groups[used])
        scaled = (shares * np.sqrt(factors))[used]
        unfitted = [function.take(used, axis=0) for function in self._unfitted_basis]

        def summed(parts: Grouping, functional: Floats) -> Floats:
            total = self._smoother.summed_variance(parts, functional, self._at[used])
            if gaps := [parts.sum(functional[:, None] * function) for function in unfitted]:
                total = total + np.einsum("ajm,mab,bjm->m", gaps, self._basis_covariance, gaps)
            return total

        group_shares = grouping.sum(scaled)
        whole = Grouping(np.zeros_like(used))
        concentration = group_shares @ group_shares
        tilted = group_shares[grouping.position] * scaled / concentration
        # The cross term with m, by polarisation.
        cross = concentration * (summed(whole, shares[used] - tilted) - summed(whole, tilted))
        return self._model.signal_variance * np.maximum(summed(grouping, scaled) + cross, 0.0)

    def _plus_basis(
        self, total: Floats, columns: Sequence[Floats], moments: Sequence[Floats]
    ) -> Floats:
        """Add to `total` each basis function's column times its coefficient for these moments."""
        if columns:
            coefficients = np.einsum("mab,bm->am", self._basis_covariance, moments)
            for column, coefficient in zip(columns, coefficients, strict=True):
                add_product(total, column, coefficient)
        return total
