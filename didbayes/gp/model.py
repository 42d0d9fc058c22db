"""What an estimator may ask of a fitted process, whatever its likelihood."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from didbayes.arrays import Floats, Ints


@dataclass(frozen=True)
class Description:
    """What a fitted process used. Length-scales are in s.d. of each input."""

    lengthscales: Floats
    mean: Floats
    signal_sd: Floats
    noise_sd: Floats
    solver: str
    rank: int
    rank_limited: bool
    converged: bool
    evaluations: int


class Linearisation(NamedTuple):
    """A weighted sum of posterior means, seen as a predictor of the same sum of true means."""

    weights: Floats
    """How each training outcome enters it."""
    contrast: Floats | None = None
    """How the latent function at each row enters its error, unless that is the sum's own weights
    less the outcomes', as it is under a Gaussian likelihood."""


class Posterior(Protocol):
    """The mean function at some rows, given some of the training rows."""

    mean: Floats

    def linearise(self, functional: Floats) -> Linearisation:
        """The weights behind `functional @ mean`."""

    def spread(self, shares: Floats, groups: Ints) -> Floats:
        """Σⱼ sⱼ² Var(mⱼ - m): how far the groups' means mⱼ stray from their s-weighted mean m."""


class HeldOut(Protocol):
    """Each training row's prediction from the rows outside its cluster."""

    residuals: Floats

    def linearise(self, functional: Floats) -> Linearisation:
        """The weights behind `functional` @ the predictions."""

    def expected_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        """E Σⱼ (Σᵢ weightsᵢ residualsᵢ)²: the part from the predictions' error, and from noise."""


class Regression(Protocol):
    """A prior whose hyperparameters were fitted to all the training rows."""

    description: Description

    def posterior(
        self,
        at: Ints,
        fold: Ints | None = None,
        *,
        outside: bool = False,
        direction: Floats | None = None,
    ) -> Posterior:
        """The mean function at the rows `at`, given all training rows, a fold's, or the rest.

        `direction` is a function on all rows that is added to the prior with a normal
        coefficient, whose s.d. is ν, or √(ν² + σ²) with a flat level.
        """

    def held_out(self, clusters: Ints) -> HeldOut:
        """The training rows, each predicted from outside its cluster."""

    def prior_variance(self, contrast: Floats) -> Floats:
        """The prior variance of a weighted sum of the latent function over all rows."""
