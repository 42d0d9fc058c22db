"""The Laplace approximation's mode, marginal likelihood and hyperparameters.

This follows Rasmussen and Williams (2006), sections 3.4 and 5.5.1, with B = I + W½KW½.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from didbayes.arrays import Floats
from didbayes.gp.families import Expansion, Family
from didbayes.gp.kernels import Kernel, derivative_sums
from didbayes.gp.linalg import cholesky, cholesky_solve, mirrored
from didbayes.gp.search import first_rates, rate_bounds
from didbayes.gp.settings import GP

_SIGNAL_SD = (1e-3, 20.0)
_LEVEL_RANGE = 20.0


@dataclass(frozen=True)
class Observations:
    """Training outcomes; each row's log likelihood is multiplied by its weight."""

    family: Family
    outcome: Floats
    weights: Floats

    def expand(self, latent: Floats) -> Expansion:
        return Expansion(
            *(self.weights * part for part in self.family.expand(self.outcome, latent))
        )

    def level(self) -> float:
        """The link of the mean outcome."""
        return float(self.family.link(np.array(np.average(self.outcome, weights=self.weights))))


class Mode:
    """The posterior mode η = μ + Kα, found by Newton's method, and the curvature there."""

    def __init__(self, covariance: Floats, level: float, data: Observations) -> None:
        self.coefficients = np.zeros(len(covariance))
        self.latent = np.full(len(covariance), level)
        self.expansion = data.expand(self.latent)
        objective = self.expansion.value.sum()
        self.converged = False
        for _ in range(100):
            self.root = np.sqrt(self.expansion.curvature)
            self.lower = cholesky(self.root[:, None] * covariance * self.root, 1.0)
            gradient = self.expansion.score - self.coefficients
            step = gradient - self.precision_times(covariance @ gradient)
            change = covariance @ step
            if np.abs(change).max() < 1e-7:
                self.converged = True
                break
            length = min(1.0, 5 / np.abs(change).max())
            while True:
                coefficients = self.coefficients + length * step
                latent = self.latent + length * change
                expansion = data.expand(latent)
                trial = expansion.value.sum() - coefficients @ (latent - level) / 2
                if trial >= objective - 1e-9 * abs(objective) or length < 1e-6:
                    break
                length /= 2
            self.coefficients = coefficients
            self.latent = latent
            self.expansion = expansion
            objective = trial
        self.log_marginal = float(objective - np.log(np.diag(self.lower)).sum())

    def precision_times(self, values: Floats) -> Floats:
        """(K + W⁻¹)⁻¹ values."""
        root = self.root.reshape(-1, *[1] * (values.ndim - 1))
        return root * cholesky_solve(self.lower, root * values)


def loss_and_gradient(
    kernel: Kernel, parameters: Floats, inputs: Floats, data: Observations
) -> tuple[float, Floats]:
    """Minus the approximate log marginal likelihood at (log inverse length-scales, log ν, μ)."""
    scaled = inputs * np.exp(parameters[:-2])
    covariance, slope = (np.exp(2 * parameters[-2]) * m for m in kernel.with_slope(scaled, scaled))
    mode = Mode(covariance, float(parameters[-1]), data)
    inverse = mirrored(lapack.dpotri(mode.lower, lower=True)[0])
    precision = mode.root[:, None] * inverse * mode.root
    variances = (1 - np.diag(inverse)) / np.maximum(mode.expansion.curvature, 1e-12)
    # The hyperparameters also move the mode, and with it the determinant.
    through_mode = variances * mode.expansion.third / 2
    through_mode -= precision @ (covariance @ through_mode)
    alpha = mode.coefficients
    response = np.outer(alpha / 2 + through_mode, alpha) - precision / 2
    others = [2 * np.vdot(response, covariance), alpha.sum() + through_mode.sum()]
    return -mode.log_marginal, -np.append(derivative_sums(response * slope, scaled, scaled), others)


@dataclass(frozen=True)
class Hyperparameters:
    """The maximisers of the approximate marginal likelihood."""

    lengthscales: Floats
    signal_sd: float
    level: float
    evaluations: int
    converged: bool


def fit_hyperparameters(
    inputs: Floats, data: Observations, lengthscales: Floats, gp: GP
) -> Hyperparameters:
    """Estimate the `lengthscales` that are NaN, and ν and μ unless `gp` fixes them."""
    level = data.level()
    signal = _SIGNAL_SD if gp.signal_sd is None else (gp.signal_sd,) * 2
    if inputs.shape[1] == 0:
        signal = (_SIGNAL_SD[0],) * 2
    levels = (level - _LEVEL_RANGE, level + _LEVEL_RANGE) if gp.mean is None else (gp.mean,) * 2
    bounds = np.array([*zip(*rate_bounds(lengthscales), strict=True), np.log(signal), levels])
    start = np.clip(np.append(first_rates(len(lengthscales)), [np.log(0.5), level]), *bounds.T)
    if np.all(bounds[:, 0] == bounds[:, 1]):
        return Hyperparameters(lengthscales, signal[0], levels[0], 0, True)
    # On this scale the first step, which is as long as the gradient, stays near the start.
    scale = np.sqrt(len(inputs))
    baseline = data.expand(np.full(len(inputs), level)).value.sum()

    def objective(parameters: Floats) -> tuple[float, Floats]:
        loss, gradient = loss_and_gradient(gp.chosen_kernel(), parameters, inputs, data)
        return (loss + baseline) / scale, gradient / scale

    options = {"ftol": 1e-5, "gtol": 0.02 / scale, "maxfun": 150}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    rates = np.exp(found.x[:-2])
    signal_sd = float(np.exp(found.x[-2]))
    return Hyperparameters(1 / rates, signal_sd, float(found.x[-1]), found.nfev, found.status != 1)
