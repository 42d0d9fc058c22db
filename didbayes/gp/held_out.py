"""Each training row's prediction from outside its cluster, in closed form.

With P = C⁻¹ less the part that a flat level absorbs, and D its diagonal blocks, the held-out
residuals are D⁻¹P(y - μ) (Rasmussen and Williams, 2006, section 5.4.2).
"""

import numpy as np

from didbayes.arrays import Floats, Grouping, Ints, add_product
from didbayes.gp.leave_out import DiagonalBlocks
from didbayes.gp.model import Linearisation
from didbayes.gp.posterior import Prior
from didbayes.gp.solver import Prediction, Smoother


class GaussianHeldOut:
    """`whole` and `ones` are the smoother's work on the residuals y - μ and on a column of ones."""

    def __init__(
        self,
        prior: Prior,
        smoother: Smoother,
        whole: Prediction,
        ones: Prediction,
        blocks: DiagonalBlocks,
        clusters: Ints,
    ) -> None:
        self._noise = prior.noise
        self._row_noise = prior.row_noise
        self._signal_variance = prior.signal_variance
        self._smoother = smoother
        self._blocks = blocks
        self._clusters = Grouping(clusters)
        self._ones = ones.solved if prior.flat_level else np.zeros_like(ones.solved)
        level_residuals = blocks.solve(self._ones)
        # 1'C⁻¹1 is at least about 1/(1 + λ); only rounding can take it lower.
        floor = 1e-3 / (1 + prior.noise)
        precision = ones.form(ones)
        self._level_precision = np.maximum(precision, floor)
        inside = self._clusters.totals(self._ones * level_residuals)
        self._per_shift = level_residuals / np.maximum(precision - inside, floor)
        self.residuals = self._solve_blocks(whole.solved)

    def linearise(self, functional: Floats) -> Linearisation:
        solved = self._solve_blocks(np.broadcast_to(functional[:, None], self._ones.shape))
        through_level = np.einsum("im,im->m", self._ones, solved) / self._level_precision
        weights = self._smoother.solve(solved)
        add_product(weights, self._ones, -through_level)
        return Linearisation(np.subtract(functional[:, None], weights, out=weights))

    def expected_squares(self, weights: Floats) -> tuple[Floats, Floats]:
        """The residuals of a cluster have covariance ν²D⁻¹, of which σ²Σ is noise."""
        total = np.einsum("im,im->m", weights, self._solve_blocks(weights))
        noise = self._noise * self._row_noise.variance(weights)
        return self._signal_variance * np.maximum(total - noise, 0.0), self._signal_variance * noise

    def _solve_blocks(self, values: Floats) -> Floats:
        """D⁻¹ values. The level is estimated again without the cluster: a rank-one update."""
        solved = self._blocks.solve(values)
        shift = self._clusters.totals(self._ones * solved)
        shift *= self._per_shift
        solved += shift
        return solved
