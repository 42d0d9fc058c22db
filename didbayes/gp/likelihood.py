"""The Gaussian marginal likelihood, with the level μ and the scale ν profiled out."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Floats, chunks
from didbayes.gp.covariance import Covariance, ExactCovariance, LowRankCovariance
from didbayes.gp.linalg import CHUNK_ENTRIES
from didbayes.gp.optimise import Derivatives
from didbayes.gp.row_noise import RowNoise
from didbayes.gp.settings import GP

_TINY = 1e-300


@dataclass(frozen=True)
class Profile:
    """For each outcome: the best μ and ν², and the loss at them without the log determinant."""

    level: Floats
    signal_variance: Floats
    loss: Floats


def profile(forms: Floats, noise: Floats | float, rows: int, fixed: GP) -> Profile:
    """Profile the likelihood, given the 2 × 2 matrix [y, 1]' C⁻¹ [y, 1] of each outcome.

    A mean that the user fixed has been subtracted from y.
    """
    squares = forms[..., 0, 0]
    cross = forms[..., 0, 1]
    ones = forms[..., 1, 1]
    level = cross / np.maximum(ones, 1e-3 / (1 + noise)) * (fixed.mean is None)
    quadratic = np.maximum(squares - level * cross, _TINY)
    if fixed.signal_sd is not None:
        variance = np.full_like(quadratic, fixed.signal_sd**2)
    elif fixed.noise_sd is not None:
        variance = np.ones_like(quadratic) * fixed.noise_sd**2 / noise
    else:
        variance = quadratic / rows
    loss = (quadratic / variance + rows * np.log(2 * np.pi * variance)) / 2
    return Profile(level, variance, loss)


@dataclass(frozen=True)
class Sample:
    """Training rows on which hyperparameters are compared; `pivots` selects the low-rank model."""

    inputs: Floats
    outcomes: Floats
    row_noise: RowNoise
    fixed: GP
    pivots: Floats | None = None


class Evaluation:
    """Minus the log marginal likelihood at θ = (log inverse length-scales, log λ).

    The outcomes count as independent and share θ. Derivatives cost twice as much as the loss, so
    they wait until a step has been accepted.
    """

    def __init__(self, sample: Sample, parameters: Floats) -> None:
        rates = np.exp(parameters[:-1])
        noise = float(np.exp(parameters[-1]))
        row_noise = sample.row_noise
        kernel = sample.fixed.chosen_kernel()
        inputs = sample.inputs * rates
        self._covariance: Covariance = (
            ExactCovariance(kernel, inputs, row_noise, noise)
            if sample.pivots is None
            else LowRankCovariance(kernel, inputs, row_noise, noise, sample.pivots * rates)
        )
        outcomes = row_noise.whiten(sample.outcomes)
        root = row_noise.whiten(np.ones(len(inputs)))
        values = np.stack([outcomes, np.broadcast_to(root[:, None], outcomes.shape)], axis=1)
        self.profile = profile(self._covariance.forms(values), noise, len(root), sample.fixed)
        self._residuals = outcomes - root[:, None] * self.profile.level
        self._fixed = sample.fixed
        determinant = self._covariance.log_determinant + row_noise.log_determinant
        self.loss = float((self.profile.loss + determinant / 2).sum())

    def derivatives(self) -> Derivatives:
        """Each outcome's gradient, and the average-information approximation to the Hessian.

        That approximation (Gilmour, Thompson and Cullis, 1995) is ½ (∂C α)' C⁻¹ (∂C α) with
        α = C⁻¹(y - μ). It needs no further factorisation.
        """
        rows, outcomes = self._residuals.shape
        scaled = self._residuals / np.sqrt(self.profile.signal_variance)
        traces = self._covariance.traces()
        forms = []
        for part in chunks(outcomes, CHUNK_ENTRIES // (rows * len(traces))):
            # The last direction is that of log ν², for which ∂C α is the residual itself.
            directions = np.concatenate(
                [self._covariance.directions(scaled[:, part]), scaled[:, None, part]], axis=1
            )
            forms.append(self._covariance.forms(directions))
        both = np.concatenate(forms)
        slopes, curvatures = self._eliminate_scale((both + both.transpose(0, 2, 1)) / 4, rows)
        return Derivatives(traces / 2 + slopes, curvatures)

    def _eliminate_scale(self, information: Floats, rows: int) -> tuple[Floats, Floats]:
        """The outcomes' shares of the gradient and curvature, given how ν² follows θ."""
        with_scale = information[:, :-1, -1]
        scale = information[:, -1:, -1:]
        if self._fixed.signal_sd is not None:
            return -with_scale, information[:, :-1, :-1]
        if self._fixed.noise_sd is None:
            through_scale = with_scale[:, :, None] * with_scale[:, None, :] / scale
            return -with_scale, information[:, :-1, :-1] - through_scale
        chain = np.eye(information.shape[1])[:-1]
        chain[-1, -1] = -1.0  # With σ fixed, log ν² falls as log λ rises.
        slopes = -information[:, :, -1]
        slopes[:, -1] += rows / 2
        return slopes @ chain.T, chain @ information @ chain.T


class Evaluations:
    """The same for several samples, which count as independent."""

    def __init__(self, samples: list[Sample], parameters: Floats) -> None:
        self._each = [Evaluation(sample, parameters) for sample in samples]
        self.loss = sum(evaluation.loss for evaluation in self._each)

    def derivatives(self) -> Derivatives:
        parts = zip(*(each.derivatives() for each in self._each), strict=True)
        return Derivatives(*map(np.concatenate, parts))
