"""The process without covariates, where only its flat level is left: a weighted mean."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.gp.model import Description, Linearisation


@dataclass
class _Mean:
    """Both the posterior at some rows, and the training rows' residuals."""

    model: "LevelOnly"
    mean: Floats
    residuals: Floats

    def linearise(self, functional: Floats) -> Linearisation:
        weights = self.model.shares[:, None] * functional.sum()
        return Linearisation(weights, np.zeros((self.model.rows, weights.shape[1])))

    def spread(self, shares: Floats, groups: Ints) -> Floats:
        return np.zeros(self.mean.shape[1])

    def expected_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        variance = self.model.description.noise_sd**2 / len(weights)
        return np.zeros(weights.shape[1]), variance * (1 / self.model.shares @ weights**2)


class LevelOnly:
    """A `Regression` on all the training rows at once. Its held-out residuals keep the level."""

    def __init__(self, rows: int, outcomes: Floats, weights: Floats) -> None:
        self.rows = rows
        self.shares = weights / weights.sum()
        # Going by way of the first row makes the level of a constant outcome exact.
        self._level = outcomes[0] + self.shares @ (outcomes - outcomes[0])
        self._residuals = outcomes - self._level
        sd = np.sqrt(self.shares @ self._residuals**2)
        self.description = Description(
            np.zeros(0), self._level, 0 * sd, sd, "none", 0, False, True, 0
        )

    def posterior(
        self,
        at: Ints,
        fold: Ints | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> _Mean:
        assert fold is None and direction is None
        return _Mean(self, self._level[None].repeat(len(at), axis=0), self._residuals)

    def held_out(self, clusters: Ints) -> _Mean:
        return self.posterior(np.arange(len(clusters)))

    def prior_variance(self, contrast: Floats) -> Floats:
        return np.zeros(contrast.shape[1])
