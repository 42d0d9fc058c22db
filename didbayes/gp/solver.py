"""The interface that the exact and the low-rank solver share.

With S the rows that a smoother is trained on and Σ = (L'L)⁻¹ their noise, C = R[S, S] + λΣ.
"""

from typing import NamedTuple, Protocol

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints
from didbayes.gp.leave_out import DiagonalBlocks


class Prediction(NamedTuple):
    """What a smoother makes of training values v, with a column for each outcome."""

    fitted: Floats
    """R[at, S] C⁻¹ v."""
    solved: Floats
    """C⁻¹ v."""
    rest: Floats
    """What is left of v beside the features' `coefficients`; without features, all of it."""
    coefficients: Floats

    def form(self, other: "Prediction") -> Floats:
        """v'C⁻¹u, in which rounding enters at second order. The plain form is lost at a tiny λ."""
        on_rows = np.einsum("im,im->m", self.rest, other.solved)
        return on_rows + np.einsum("km,km->m", self.coefficients, other.coefficients)


class Smoother(Protocol):
    """A zero-mean Gaussian process conditioned on some of the training rows."""

    rows: Ints

    def predict(self, values: Floats, at: Ints) -> Prediction:
        """Smooth the training values onto the rows `at`. One column may serve all outcomes."""

    def extend(self, prediction: Prediction, at: Ints) -> Floats:
        """Its fitted values at other rows."""

    def solve(self, values: Floats) -> Floats:
        """C⁻¹ values."""

    def weights(self, functional: Floats, at: Ints) -> Floats:
        """C⁻¹ R[S, at] functional: how the training values enter a sum of predictions."""

    def summed_variance(self, groups: Grouping, functional: Floats, at: Ints) -> Floats:
        """The posterior variances of the functional's parts within `groups`, added up."""


class Solver(Protocol):
    """The kernel on some training rows, with the factorisations that all outcomes share."""

    name: str
    rank: int
    entries: int
    """How many numbers it holds."""
    unexplained: float
    """The mean prior variance that the solver's approximation leaves out."""

    def followed_by(self, points: Ints) -> "Solver":
        """The same solver and factorisations, with these rows to predict after its own."""

    def spectrum(self, values: Floats) -> tuple[Floats, Floats]:
        """Eigenvalues Λ of LRL', and a column t for each column v of the training values.

        Then v'C⁻¹u = (v'Σ⁻¹u - Σ tᵥtᵤ/(Λ + λ))/λ for any λ.
        """

    def smoother(self, noise: Floats, fold: Ints | None = None, outside: bool = False) -> Smoother:
        """Trained on all training rows, on the rows of a fold, or on those outside it."""

    def prior_variance(self, functional: Floats, at: Ints) -> Floats:
        """The form c' R[at, at] c for each outcome's functional c."""

    def diagonal_blocks(self, noise: Floats, clusters: Ints) -> DiagonalBlocks:
        """Each cluster's block of C⁻¹, for C on all training rows."""
