"""The posterior of a Gaussian regression's mean function."""

from typing import Protocol

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, apply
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
    zero-mean smoother as in Rasmussen and Williams (2006), section 2.7. `known` is the
    smoother's prediction of the residuals and the basis, where it has been made already.
    """

    def __init__(
        self,
        model: Prior,
        smoother: Smoother,
        at: Ints,
        direction: tuple[Floats, Floats] | None,
        known: Prediction | None = None,
    ) -> None:
        self._rows = smoother.rows
        self._model, self._smoother, self._at, self._direction = model, smoother, at, direction
        if known is None:
            values = np.concatenate(
                [model.residuals[self._rows, None], self._basis(self._rows)], axis=1
            )
            known = smoother.predict(values, at)
        at_basis = self._basis(at)
        (fitted, solved, forms), on_basis = known, slice(1, 1 + at_basis.shape[1])
        self._solved_basis = solved[:, on_basis]
        self._unfitted_basis = at_basis - fitted[:, on_basis]
        moments = forms[:, on_basis, : on_basis.stop].copy()
        precision = moments[:, :, 1:]
        if direction is not None:
            precision[:, -1, -1] += 1.0
        if model.flat_level:
            # 1'C⁻¹1 is at least about 1/(1 + λ); only rounding can take it lower.
            precision[:, 0, 0] = np.maximum(precision[:, 0, 0], 1e-3 / (1 + model.noise))
        self._basis_covariance = np.linalg.inv(precision)
        coefficients = np.einsum("mab,mb->am", self._basis_covariance, moments[:, :, 0])
        self.mean = (
            model.level + fitted[:, 0] + np.einsum("iam,am->im", self._unfitted_basis, coefficients)
        )

    def linearise(self, functional: Floats) -> Linearisation:
        gap = apply(functional[None], self._unfitted_basis)[0]
        through_basis = np.einsum("mab,bm->am", self._basis_covariance, gap)
        own = self._smoother.weights(functional, self._at)
        weights = own = own + np.einsum("iam,am->im", self._solved_basis, through_basis)
        if len(own) < len(self._model.row_noise):
            weights = np.zeros_like(self._model.residuals)
            weights[self._rows] = own
        contrast = np.zeros((self._model.rows, weights.shape[1]))
        contrast[self._at] = functional[:, None]
        contrast[: len(weights)] -= weights
        return Linearisation(weights, contrast)

    @property
    def has_shocks(self) -> bool:
        return self._model.row_noise.shock > 0

    def shocks(self, functional: Floats) -> tuple[Floats, Floats]:
        """`functional` @ the posterior means of the training rows' shocks, and its weights."""
        model, rows = self._model, self._rows
        shared = np.outer(model.row_noise.shared(functional)[rows], model.noise)
        gap = np.einsum("iam,im->am", self._solved_basis, shared)
        through_basis = np.einsum("iam,mab,bm->im", self._solved_basis, self._basis_covariance, gap)
        weights = np.zeros_like(model.residuals)
        weights[rows] = self._smoother.solve(shared) - through_basis
        return np.einsum("im,im->m", weights, model.residuals), weights

    def variance(self, functional: Floats) -> Floats:
        """ℓ'Vℓ, as the squared error of the linear predictor: a sum of non-negative terms."""
        model = self._model
        weights, contrast = self.linearise(functional)
        variance = model.noise * model.row_noise.variance(weights)
        if self._direction is not None:
            direction, scale = self._direction
            variance += (scale * (direction @ contrast)) ** 2
        return model.signal_variance * variance + model.prior_variance(contrast)

    def spread(self, shares: Floats, groups: Ints, factors: Floats | float = 1.0) -> Floats:
        """As `Posterior.spread`, with each group's term times its rows' `factors`."""
        used = np.flatnonzero(shares)
        grouping, scaled = Grouping(groups[used]), (shares * np.sqrt(factors))[used]
        by_group, group_shares = grouping.matrix(scaled), grouping.sum(scaled)
        each = self._smoother.summed_variance(by_group, self._at[used])
        gaps = apply(by_group, self._unfitted_basis[used])
        each = each + np.einsum("jam,mab,jbm->m", gaps, self._basis_covariance, gaps)
        concentration = group_shares @ group_shares
        tilted = np.zeros(len(shares))
        tilted[used] = group_shares[grouping.position] * scaled / concentration
        # The cross term with m, by polarisation.
        cross = concentration * (self.variance(shares - tilted) - self.variance(tilted))
        return np.maximum(self._model.signal_variance * each + cross, 0.0)

    def _basis(self, rows: Ints) -> Floats:
        count = self._model.flat_level + (self._direction is not None)
        basis = np.ones((len(rows), count, len(self._model.noise)))
        if self._direction is not None:
            direction, scale = self._direction
            basis[:, -1] = direction[rows, None] * scale
        return basis
