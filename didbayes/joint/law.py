"""Several quantities with their joint law."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from didbayes.arrays import Floats, ratio


@dataclass(frozen=True)
class Joint:
    """Estimates and their draws.

    With `root` (B, such that B'B is the covariance) the law is exactly normal: moments and
    intervals then come from it, and the draws only serve for what has no closed form.
    """

    estimates: Floats
    draws: Floats
    root: Floats | None = None

    def transform(self, function: Callable[[Floats], Floats]) -> "Joint":
        """The law of a smooth function that maps each row of its argument to a row."""
        estimates = function(self.estimates[None])[0]
        if self.root is None:
            return Joint(estimates, function(self.draws))

        def linearised(deviations: Floats) -> Floats:
            # The delta method, by a complex step: it has no truncation or cancellation error.
            return function(self.estimates + 1e-30j * deviations).imag * 1e30

        return Joint(
            estimates, estimates + linearised(self.draws - self.estimates), linearised(self.root)
        )

    def covariance(self) -> Floats:
        factor = self._factor()
        return factor.T @ factor

    def sd(self) -> Floats:
        return np.linalg.norm(self._factor(), axis=0)

    def z(self) -> Floats:
        """Estimates over s.d.; without any noise, zero stays zero and the rest is infinite."""
        sd = self.sd()
        noiseless = np.where(self.estimates == 0, 0.0, np.copysign(np.inf, self.estimates))
        return np.where(sd > 0, ratio(self.estimates, sd), noiseless)

    def probability_above(self, threshold: float) -> Floats:
        if self.root is None:
            return (self.draws > threshold).mean(axis=0)
        sd, gap = self.sd(), self.estimates - threshold
        return np.where(sd > 0, ndtr(ratio(gap, sd)), gap > 0)

    def tail_probability(self) -> Floats:
        """Twice the smaller tail at zero. From draws it is never 0, which they cannot show."""
        if self.root is not None:
            return 2 * ndtr(-np.abs(self.z()))
        smaller = np.minimum((self.draws >= 0).sum(axis=0), (self.draws <= 0).sum(axis=0))
        return np.minimum((2 * smaller + 1) / (len(self.draws) + 1), 1.0)

    def interval(self, alpha: float) -> Floats:
        """Terms × (lower, upper)."""
        if self.root is None:
            return np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0).T
        return self._around(-ndtri(alpha / 2))

    def band(self, alpha: float) -> Floats:
        """The sup-t band, widened where needed to hold each pointwise interval."""
        pointwise = self.interval(alpha)
        if len(self.estimates) == 1:
            return pointwise
        largest = np.abs(ratio(self.draws - self.estimates, self.sd())).max(axis=1)
        lower, upper = self._around(np.quantile(largest, 1 - alpha)).T
        return np.column_stack(
            [np.minimum(lower, pointwise[:, 0]), np.maximum(upper, pointwise[:, 1])]
        )

    def _around(self, multiple: float) -> Floats:
        return self.estimates[:, None] + multiple * np.outer(self.sd(), [-1, 1])

    def _factor(self) -> Floats:
        if self.root is not None:
            return self.root
        shifted = self.draws - self.draws[0]  # So that equal draws have exactly no variance.
        return (shifted - shifted.mean(axis=0)) / np.sqrt(len(shifted) - 1)
