"""Several quantities with their joint distribution."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from didbayes.arrays import Floats, ratio
from didbayes.joint.influence import Influence, gram

# Up to this many, a dense product is quicker than setting a sparse one up.
_FEW_WEIGHTS = 500


class Joint:
    """Estimates and their draws.

    With `root` (B, such that B'B is the covariance) the distribution is exactly normal: moments and
    intervals then come from it, and the draws only serve for what has no closed form. `influence`
    leads to the clusters' terms in the errors.
    """

    dof = np.inf
    """Of its Student tails, if it has them."""

    influence: Influence | None = None

    def __init__(
        self,
        estimates: Floats,
        draws: Floats,
        root: Floats | None = None,
        influence: Influence | None = None,
    ) -> None:
        self.estimates = estimates
        self._draws = draws
        self._root = root
        self.influence = influence

    @property
    def draws(self) -> Floats:
        return self._draws

    @property
    def root(self) -> Floats | None:
        return self._root

    @property
    def normal(self) -> bool:
        return self._root is not None

    @property
    def count(self) -> int:
        return len(self._draws)

    @property
    def tangent(self) -> "Joint":
        """The linear approximation that gives the s.d.s; itself, unless the terms are nonlinear."""
        return self

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.draws).all())

    def select(self, columns: slice) -> "Joint":
        """The distribution of some of the quantities."""
        root = None if self.root is None else self.root[:, columns]
        influence = self._influence_after(columns)
        return Joint(self.estimates[columns], self.draws[:, columns], root, influence)

    def linear(self, weights: Any) -> "Joint":
        """The distribution of the combinations in the columns of `weights`, which may be sparse."""
        root = None if self.root is None else times(self.root, weights)
        estimates = times(self.estimates[None], weights)[0]
        return Joint(estimates, times(self.draws, weights), root, self._influence_after(weights))

    def averaged(self, weights: Any, on_cells: Any) -> "Joint":
        """`linear`, for combinations that belong to averages with these weights `on_cells`."""
        return self.linear(weights)

    def rescaled(self, estimates: Floats, factors: Floats) -> "Joint":
        """Around other estimates, with each quantity's deviations times its factor."""
        root = None if self.root is None else self.root * factors
        draws = estimates + (self.draws - self.estimates) * factors
        return Joint(estimates, draws, root, self._influence_after(factors))

    def plus(self, other: "Joint") -> "Joint":
        """The sum with quantities that are paired with these, draw by draw.

        Paired roots share their leading rows, and either may have more.
        """
        root = None
        if self.root is not None and other.root is not None:
            root = np.zeros((max(len(self.root), len(other.root)), len(self.estimates)))
            root[: len(self.root)] = self.root
            root[: len(other.root)] += other.root
        influence = self.influence and other.influence and self.influence.plus(other.influence)
        return Joint(self.estimates + other.estimates, self.draws + other.draws, root, influence)

    def first_deviations(self, count: int) -> Floats:
        """Some of the draws, less the estimates."""
        return self.draws[:count] - self.estimates

    def scale_root(self, weights: Any) -> Floats:
        """B for those combinations, such that B'B is their covariance without any Student tails."""
        return self.linear(weights)._factor()

    def scale_dof(self) -> float:
        """The number of draws behind `scale_root`, which is infinite where it is exact."""
        return np.inf if self.normal else self.count

    def covariance(self) -> Floats:
        factor = self._factor()
        return factor.T @ factor

    def sd(self) -> Floats:
        factor = self._factor()
        return np.sqrt(np.einsum("ij,ij->j", factor, factor))

    def exact_sd(self) -> Floats:
        """`sd`, without simulation error where the distribution has a closed form for it."""
        return self.sd()

    def exact_covariance(self) -> Floats:
        """`covariance`, from the clusters' terms, so that no seed moves it.

        Where those only approximate the draws, and plainly miss, the draws serve.
        """
        influence = self.influence
        if self.normal or influence is None:
            return self.covariance()
        covariance = gram(influence.terms(), len(self.estimates)) / (1 - 2 / influence.dof)
        sd = self.sd()
        agrees = np.abs(np.sqrt(np.diag(covariance)) - sd) <= 8 * sd / np.sqrt(self.count)
        return covariance if influence.exact or agrees.all() else self.covariance()

    def z(self) -> Floats:
        """Estimates over s.d.; without any noise, zero stays zero and the rest is infinite."""
        sd = self.sd()
        noiseless = np.where(self.estimates == 0, 0.0, np.copysign(np.inf, self.estimates))
        return np.where(sd > 0, ratio(self.estimates, sd), noiseless)

    def probability_above(self, threshold: float) -> Floats:
        if not self.normal:
            return (self.draws > threshold).mean(axis=0)
        sd = self.sd()
        gap = self.estimates - threshold
        return np.where(sd > 0, ndtr(ratio(gap, sd)), gap > 0)

    def tail_probability(self) -> Floats:
        """Twice the smaller tail at zero. From draws it is never 0, which they cannot show."""
        if self.normal:
            return 2 * ndtr(-np.abs(self.z()))
        smaller = np.minimum((self.draws >= 0).sum(axis=0), (self.draws <= 0).sum(axis=0))
        return np.minimum((2 * smaller + 1) / (self.count + 1), 1.0)

    def interval(self, alpha: float) -> Floats:
        """Terms × (lower, upper)."""
        if self.normal:
            return self._around(-ndtri(alpha / 2))
        by_term = np.array(self.draws.T, order="C")
        return np.quantile(by_term, [alpha / 2, 1 - alpha / 2], axis=1, overwrite_input=True).T

    def band(self, alpha: float) -> Floats:
        """The sup-t band, widened where needed to contain each pointwise interval."""
        pointwise = self.interval(alpha)
        if len(self.estimates) == 1:
            return pointwise
        lower, upper = self._band(alpha).T
        return np.column_stack(
            [np.minimum(lower, pointwise[:, 0]), np.maximum(upper, pointwise[:, 1])]
        )

    def standardised(self) -> Floats:
        """Each draw's distance from the estimates, in s.d.s."""
        distances = self.draws - self.estimates
        distances *= ratio(1.0, self.sd())
        return np.abs(distances, out=distances)

    def _band(self, alpha: float) -> Floats:
        return self._around(np.quantile(self.standardised().max(axis=1), 1 - alpha))

    def _influence_after(self, step: Any) -> Influence | None:
        return self.influence and self.influence.after(step)

    def _around(self, multiple: float) -> Floats:
        return self.estimates[:, None] + multiple * np.outer(self.sd(), [-1, 1])

    def _factor(self) -> Floats:
        if (root := self.root) is not None:
            return root
        centred = self.draws - self.draws[0]  # So that equal draws have exactly no variance.
        centred -= centred.mean(axis=0)
        centred /= np.sqrt(self.count - 1)
        return centred


def times(values: Floats, weights: Any) -> Floats:
    """`values @ weights`, for dense or sparse weights."""
    if sparse.issparse(weights) and weights.shape[0] * weights.shape[1] <= _FEW_WEIGHTS:
        return values @ weights.toarray()
    return np.asarray(weights.T @ values.T).T
