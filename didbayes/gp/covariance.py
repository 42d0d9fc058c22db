"""The training covariance at trial hyperparameters, with what the likelihood needs of it.

Both classes hold C = LRL' + λI and act on values that are already whitened by L.
Derivatives are with respect to the log inverse length-scales and then log λ.
"""

import numpy as np
from scipy.linalg import blas, lapack

from didbayes.arrays import Floats, apply, chunks
from didbayes.gp.kernels import Kernel, derivative_sums, derivatives_times
from didbayes.gp.linalg import (
    CHUNK_ENTRIES,
    cholesky,
    cholesky_solve,
    lower_inverse,
    mirrored,
    pair_sums,
    product,
    times_lower_transposed,
)
from didbayes.gp.pivots import independent_pivots
from didbayes.gp.row_noise import RowNoise


class ExactCovariance:
    """The dense matrix."""

    def __init__(self, kernel: Kernel, inputs: Floats, row_noise: RowNoise, noise: float) -> None:
        self._inputs = inputs
        self._row_noise = row_noise
        self._noise = noise
        signal, self._slope = kernel.with_slope(inputs, inputs)
        if not row_noise.is_white:
            signal = row_noise.whiten_both_sides(signal)
        self._lower = cholesky(signal, noise)
        self.log_determinant = 2 * float(np.log(np.diag(self._lower)).sum())

    def forms(self, values: Floats) -> Floats:
        """The form v' C⁻¹ u for each outcome and each pair of its right-hand sides."""
        return pair_sums(values, cholesky_solve(self._lower, values))

    def traces(self) -> Floats:
        """tr(C⁻¹ ∂C) for each parameter."""
        # LAPACK fills one triangle, and the derivative's diagonal is zero: twice that is the sum.
        triangle = lapack.dpotri(self._lower, lower=True)[0].T
        noise_trace = self._noise * np.trace(triangle)
        if not self._row_noise.is_white:
            left = self._row_noise.whiten_transposed(mirrored(triangle.T) / 2)
            triangle = self._row_noise.whiten_transposed(left.T)
        np.fill_diagonal(triangle, 0.0)
        triangle *= self._slope
        return np.append(2 * derivative_sums(triangle, self._inputs, self._inputs), noise_trace)

    def directions(self, values: Floats) -> Floats:
        """∂C C⁻¹ values for each parameter."""
        solved = cholesky_solve(self._lower, values)
        on_rows = self._row_noise.whiten_transposed(solved)
        signal = derivatives_times(self._slope, self._inputs, self._inputs, on_rows)
        return np.concatenate(
            [self._row_noise.whiten(signal), self._noise * solved[:, None, :]], axis=1
        )


class LowRankCovariance:
    """The Nyström approximation on fixed pivots Z: R ≈ R[:, Z] R[Z, Z]⁻¹ R[Z, :] = FF'."""

    def __init__(
        self, kernel: Kernel, inputs: Floats, row_noise: RowNoise, noise: float, pivots: Floats
    ) -> None:
        self._inputs = inputs
        self._row_noise = row_noise
        self._noise = noise
        self._pivots, lower = independent_pivots(kernel, pivots)
        self._whiten = lower_inverse(lower)
        _, self._pivot_slope = kernel.with_slope(self._pivots, self._pivots)
        cross, self._slope = kernel.with_slope(inputs, self._pivots)
        self._features = times_lower_transposed(
            row_noise.whiten(cross), self._whiten, overwrite=True
        )
        self._lower = cholesky(blas.dsyrk(1.0, self._features.T, lower=True), noise)
        self._beyond_rank = len(inputs) - len(self._pivots)
        self.log_determinant = float(
            2 * np.log(np.diag(self._lower)).sum() + self._beyond_rank * np.log(noise)
        )

    def forms(self, values: Floats) -> Floats:
        """The form v' C⁻¹ u, as penalised least squares: rounding is then second order."""
        coefficients = self._coefficients(values)
        residuals = values - apply(self._features, coefficients)
        return pair_sums(residuals, residuals) / self._noise + pair_sums(coefficients, coefficients)

    def traces(self) -> Floats:
        """tr(C⁻¹ ∂C) for each parameter, from C⁻¹F = FA⁻¹ with A = F'F + λI."""
        inverse = mirrored(lapack.dpotri(self._lower, lower=True)[0])
        to_pivots = blas.dtrmm(1.0, self._whiten, inverse, lower=True, trans_a=True).T
        total = np.zeros(self._inputs.shape[1])
        on_rows = self._row_noise.whiten_transposed(self._features)
        for part in chunks(len(self._inputs), CHUNK_ENTRIES // len(self._pivots)):
            weighted = product(on_rows[part], to_pivots)
            weighted *= self._slope[part]
            total += 2 * derivative_sums(weighted, self._inputs[part], self._pivots)
        inner = self._whiten - self._noise * to_pivots
        inner = blas.dtrmm(1.0, self._whiten, inner, lower=True, trans_a=True)
        total -= derivative_sums(inner * self._pivot_slope, self._pivots, self._pivots)
        return np.append(total, self._beyond_rank + self._noise * np.trace(inverse))

    def directions(self, values: Floats) -> Floats:
        """∂C C⁻¹ values for each parameter."""
        inputs = self._inputs
        pivots = self._pivots
        coefficients = self._coefficients(values)
        solved = (values - self._features @ coefficients) / self._noise
        on_pivots = self._whiten.T @ coefficients
        on_rows = self._row_noise.whiten_transposed(solved)
        inner = derivatives_times(self._slope.T, pivots, inputs, on_rows)
        inner -= derivatives_times(self._pivot_slope, pivots, pivots, on_pivots)
        signal = self._row_noise.whiten(derivatives_times(self._slope, inputs, pivots, on_pivots))
        signal += apply(self._features, apply(self._whiten, inner))
        return np.concatenate([signal, self._noise * solved[:, None, :]], axis=1)

    def _coefficients(self, values: Floats) -> Floats:
        return cholesky_solve(self._lower, apply(self._features.T, values))


Covariance = ExactCovariance | LowRankCovariance
