"""Averages Σ pᶜ mᶜ τᶜ / Σ pᶜ mᶜ over cells c, whose sizes p are estimates too.

The weights on the sizes are derivatives, so a draw is linear in both the cells and the sizes.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, ratio
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint, times
from didbayes.joint.scale import Scale

_NOISE_DRAWS = 250


class Weighing:
    """`membership` holds m (cells × averages, sparse).

    A *slope* is the derivative of an average in a size. There is one for each pair of an average
    and a size that counts in it.
    """

    def __init__(self, cells: Cells, membership: Any) -> None:
        entries = sparse.coo_array(membership)
        cell = entries.row
        average = entries.col
        count = membership.shape[1]
        size = cells.size_index[cell]
        sizes = cells.sizes[size]
        per_size = entries.data / np.bincount(average, entries.data * sizes)[average]
        pairs, pair = np.unique(size * count + average, return_inverse=True)
        self._cells = cells
        self._effects = cells.joint.estimates[: len(cells.times)]
        self._on_cells = sparse.csr_array((per_size * sizes, (cell, average)), membership.shape)
        self._by_pair = sparse.csr_array((per_size, (cell, pair)), (len(cells.times), len(pairs)))
        self._pair_masses = np.bincount(pair, per_size)
        self._pair_size, self._pair_average = np.divmod(pairs, count)

    def effects(self, combinations: Any) -> tuple[Joint, Scale | None]:
        """The linear distribution and the scale of some `combinations` of the averages."""
        cells = self._cells
        on_cells = self._on_cells @ combinations
        slopes = self._slopes(self._effects)
        scale = cells.scale
        if scale is None:
            on_sizes = self._on_sizes(slopes * self._signal(slopes)[self._pair_average])
            weights = sparse.vstack([on_cells, on_sizes @ combinations])
            return cells.joint.averaged(weights, on_cells), None

        # The observed mean of an average is its counterfactual plus its mean sign times its effect.
        rows = scale._replace(errors=None).averaged(self._effects, self._on_cells)
        signs = rows.signs[self._pair_average]
        of_observed: Floats
        of_observed = self._slopes(scale.counterfactual(self._effects)) + signs * slopes
        shares = cells.link.share_of_observed(self._effects @ self._on_cells, rows.observed)
        shares = shares[self._pair_average]
        net = slopes - shares * of_observed
        signal = self._signal(net)
        of_observed = self._keep_covariance(of_observed, net, signal)
        denoised = net * signal[self._pair_average] + shares * of_observed
        on_sizes = self._on_sizes(denoised) @ combinations
        counterfactual_on_sizes = self._on_sizes(of_observed - signs * denoised) @ combinations

        whole = scale._replace(errors=None).averaged(self._effects, on_cells)
        against = on_cells * whole.signs - on_cells * scale.signs[:, None]
        cell_shares = cells.link.share_of_observed(self._effects, scale.observed)[:, None]
        observed_on_means = on_cells + against * cell_shares
        observed_on_joint = sparse.vstack(
            [against, counterfactual_on_sizes + on_sizes * whole.signs]
        )
        whole = whole._replace(
            errors=cells.errors(0, on_cells, observed_on_means, observed_on_joint)
        )
        weights = sparse.vstack([on_cells, on_sizes])
        if cells.link.is_linear:
            return cells.joint.averaged(weights, on_cells), whole

        # On the scale of the assumption, only cells whose shares differ let their means' errors in.
        estimates = self._effects @ on_cells
        shares = cells.link.share_of_observed(estimates, whole.observed)
        on_means = (on_cells * cell_shares - observed_on_means * shares) * (signal @ combinations)
        errors = cells.errors(
            0, on_cells, on_means, weights - sparse.csr_array(observed_on_joint) * shares
        )
        return Joint(estimates, estimates + errors.draws, errors.root), whole

    def means(self, kind: int, values: Floats) -> tuple[Floats, Joint]:
        """The averages of one `kind` of the cells' means, given as `values`, and their errors."""
        slopes = self._slopes(self._effects)
        of_means = self._keep_covariance(self._slopes(values), slopes, self._signal(slopes))
        on_joint = sparse.vstack([sparse.csr_array(self._on_cells.shape), self._on_sizes(of_means)])
        return values @ self._on_cells, self._cells.errors(
            kind, self._on_cells, self._on_cells, on_joint
        )

    def _slopes(self, values: Floats) -> Floats:
        """For the cells' values, or for rows of them."""
        means = times(values, self._on_cells)[..., self._pair_average]
        return times(values, self._by_pair) - means * self._pair_masses

    def _on_sizes(self, slopes: Floats) -> Any:
        shape = (len(self._cells.sizes), self._on_cells.shape[1])
        return sparse.csr_array((slopes, (self._pair_size, self._pair_average)), shape)

    def _signal(self, slopes: Floats) -> Floats:
        """For each average, the factor on its slopes that takes out their noise.

        Estimates differ by noise alone, which the cells' own variance has counted already.
        """
        if not self._cells.borrows_noise:
            return np.ones(self._on_cells.shape[1])
        spurious = self._covariance(self._noise[0], self._noise[0])
        return np.sqrt(np.maximum(1 - ratio(spurious, self._covariance(slopes, slopes)), 0.0))

    def _keep_covariance(self, of_means: Floats, slopes: Floats, signal: Floats) -> Floats:
        """Turn a mean's slopes, so that it covaries with the shrunken `slopes` as it did before.

        Its variance stays too. The noise is then taken out of a ratio as it is out of an effect.
        """
        if not self._cells.borrows_noise:
            return of_means
        variance = self._covariance(slopes, slopes)
        own = self._covariance(of_means, of_means)
        coefficient = ratio(self._covariance(of_means, slopes), variance)
        explained = coefficient**2 * variance
        wanted = np.where(explained < own * signal**2, ratio(explained, signal**2), own)
        along = np.sign(coefficient) * np.sqrt(ratio(wanted, variance))
        across = np.sqrt(np.clip(ratio(own - wanted, own - explained), 0.0, 1.0))
        across = np.where(explained > 0, across, 1.0)
        average = self._pair_average
        return along[average] * slopes + across[average] * (
            of_means - coefficient[average] * slopes
        )

    def _covariance(self, first: Floats, second: Floats) -> Floats:
        """For each average, the covariance that the sizes' errors give two sets of slopes."""
        return np.bincount(self._pair_average, self._noise[1] * first * second).astype(float)

    @cached_property
    def _noise(self) -> tuple[Floats, Floats]:
        """For each pair, the s.d. of its slope and the variance of its size."""
        cells = self._cells
        noise, of_sizes = np.hsplit(cells.joint.first_deviations(_NOISE_DRAWS), [len(cells.times)])
        sds = np.sqrt((self._slopes(noise) ** 2).mean(axis=0))
        return sds, (of_sizes**2).mean(axis=0)[self._pair_size]
