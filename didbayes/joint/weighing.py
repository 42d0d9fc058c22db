"""Averages Σ pᶜ mᶜ τᶜ / Σ pᶜ mᶜ over cells c, whose sizes p are estimates too.

The weights on the sizes are derivatives, so a draw is linear in both the cells and the sizes.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint, times
from didbayes.joint.means import DeferredErrors
from didbayes.joint.scale import Scale
from didbayes.joint.weights import stack_weights, weight_matrix

_NOISE_DRAWS = 250
# Where a ratio is near zero, its variance hardly depends on its total, and so cannot set that.
_MOST_GROWTH = 2.0


class _Slopes(NamedTuple):
    """The derivatives of the averages in the sizes, and draws (rows) of their errors.

    There is one for each pair of an average and a size that counts in it.
    """

    values: Floats
    noise: Floats

    def less(self, factors: Floats, other: "_Slopes") -> "_Slopes":
        return _Slopes(self.values - factors * other.values, self.noise - factors * other.noise)


class Weighing:
    """Cell `cell[k]` counts `multiples[k]` times (m) in the average `average[k]`."""

    def __init__(self, cells: Cells, cell: Ints, average: Ints, multiples: Floats) -> None:
        count = int(average.max()) + 1
        size = cells.size_index[cell]
        sizes = cells.sizes[size]
        per_size = multiples / np.bincount(average, multiples * sizes)[average]
        pairs, pair = np.unique(size * count + average, return_inverse=True)
        self._cells = cells
        self._effects = cells.joint.estimates[: len(cells.times)]
        self._on_cells = weight_matrix(per_size * sizes, cell, average, (len(cells.times), count))
        self._by_pair = weight_matrix(per_size, cell, pair, (len(cells.times), len(pairs)))
        self._pair_masses = np.bincount(pair, per_size)
        self._pair_size, self._pair_average = np.divmod(pairs, count)

    def effects(self, combinations: Any) -> tuple[Joint, Scale | None]:
        """The linear distribution and the scale of some `combinations` of the averages."""
        cells = self._cells
        if sparse.issparse(self._on_cells):
            combinations = sparse.csr_array(combinations)
        on_cells = self._on_cells @ combinations
        scale = self._scale(on_cells)
        make: Callable[[], Joint]
        if scale is None or scale.link.is_linear:
            on_sizes = self._on_sizes(self._denoised(self._of_effects)) @ combinations
            joint = cells.joint.averaged(stack_weights([on_cells, on_sizes]), on_cells)
            make = partial(self._errors_of_observed, combinations)
        else:
            joint, make = self._on_assumed_scale(combinations)
        errors = DeferredErrors.of(make, on_cells.shape[1], joint)
        return joint, scale and scale._replace(errors=errors)

    def doses(self, kind: int, values: Floats) -> tuple[Floats, Joint]:
        """The averages of one `kind` of the cells' doses, given as `values`, and their errors."""
        totals = values @ self._on_cells
        slopes = self._of_divisor(self._slopes(values, self._noise_of_means(kind)), totals)
        on_joint = stack_weights([sparse.csr_array(self._on_cells.shape), self._on_sizes(slopes)])
        return totals, self._cells.errors(kind, self._on_cells, self._on_cells, on_joint)

    def _errors_of_observed(self, combinations: Any) -> Joint:
        """Where the link is linear, and so an effect is divided by its counterfactual."""
        rows = self._scale(self._on_cells)
        assert rows is not None
        totals = rows.counterfactual(self._effects @ self._on_cells)
        of_counterfactuals = self._of_divisor(self._of_counterfactuals, totals)
        weights = self._of_observed(
            combinations, self._denoised(self._of_effects), of_counterfactuals
        )
        return self._cells.errors(0, self._on_cells @ combinations, *weights)

    def _on_assumed_scale(self, combinations: Any) -> tuple[Joint, Callable[[], Joint]]:
        """The errors of the effects, less the share of them that the observed means' explain.

        The link is not linear, so those means multiply the effects. Their own errors come second,
        and are drawn in the same pass.
        """
        cells = self._cells
        on_cells = self._on_cells @ combinations
        scale = self._scale(on_cells)
        assert scale is not None
        of_effects, of_counterfactuals, signal = self._linked_slopes
        observed_on_means, observed_on_joint = self._of_observed(
            combinations, of_effects, of_counterfactuals
        )
        estimates = self._effects @ on_cells
        shares = cells.link.share_of_observed(estimates, scale.observed)
        on_joint = stack_weights([on_cells, self._on_sizes(of_effects) @ combinations])
        # The means' errors matter only as far as the cells' shares truly differ.
        on_means = on_cells * self._cell_shares - observed_on_means * shares
        on_means = on_means * (signal @ combinations)
        on_joint = on_joint - observed_on_joint * shares
        pairs = (on_cells, on_cells), (on_means, observed_on_means), (on_joint, observed_on_joint)
        errors = cells.errors(0, *(stack_weights([a.T, b.T]).T for a, b in pairs))
        count = len(estimates)
        effects = errors.select(slice(count)).rescaled(estimates, np.ones(count))
        return effects, partial(errors.select, slice(count, None))

    @cached_property
    def _linked_slopes(self) -> tuple[Floats, Floats, Floats]:
        """The effects' and the counterfactuals', without noise; and each average's signal."""
        rows = self._scale(self._on_cells)
        assert rows is not None
        shares = rows.link.share_of_observed(self._effects @ self._on_cells, rows.observed)
        shares = shares[self._pair_average]
        signs = rows.signs[self._pair_average]
        observed = self._of_counterfactuals.less(-signs, self._of_effects)
        net = self._of_effects.less(shares, observed)
        of_observed = self._denoised(observed)
        of_effects = self._denoised(net) + shares * of_observed
        return of_effects, of_observed - signs * of_effects, self._signal(net)

    def _of_observed(
        self, combinations: Any, of_effects: Floats, of_counterfactuals: Floats
    ) -> tuple[Any, Any]:
        """Its weights on the cells' means and on their distribution, given those slopes.

        The observed mean of an average is its counterfactual plus its mean sign times its effect.
        """
        on_cells = self._on_cells @ combinations
        signs = self._cells.signs @ on_cells
        against = on_cells * signs - on_cells * self._cells.signs[:, None]
        on_sizes = self._on_sizes(of_counterfactuals) @ combinations
        on_sizes = on_sizes + (self._on_sizes(of_effects) @ combinations) * signs
        on_joint = stack_weights([against, on_sizes])
        return on_cells + against * self._cell_shares, on_joint

    def _of_divisor(self, divisor: _Slopes, totals: Floats) -> Floats:
        """The slopes of these totals that take the noise out of the effects' ratios to them."""
        if not self._cells.borrows_noise:
            return divisor.values
        quotients = ratio(self._effects @ self._on_cells, totals)[self._pair_average]
        net = self._denoised(self._of_effects.less(quotients, divisor))
        slopes = ratio(self._denoised(self._of_effects) - net, quotients)
        most = _MOST_GROWTH**2 * self._variance(divisor.values)
        return (
            slopes
            * np.sqrt(np.minimum(ratio(most, self._variance(slopes)), 1.0))[self._pair_average]
        )

    def _denoised(self, slopes: _Slopes) -> Floats:
        return slopes.values * self._signal(slopes)[self._pair_average]

    def _signal(self, slopes: _Slopes) -> Floats:
        """For each average, the factor on its slopes that takes out their noise.

        Estimates differ by noise alone, which the cells' own variance has counted already.
        """
        if not self._cells.borrows_noise:
            return np.ones(self._on_cells.shape[1])
        spurious = self._variance(np.sqrt((slopes.noise**2).mean(axis=0)))
        return np.sqrt(np.maximum(1 - ratio(spurious, self._variance(slopes.values)), 0.0))

    def _variance(self, slopes: Floats) -> Floats:
        """For each average, the variance that the sizes' errors give it through these slopes."""
        of_sizes = (self._noise[:, len(self._effects) :] ** 2).mean(axis=0)[self._pair_size]
        return np.bincount(self._pair_average, of_sizes * slopes**2).astype(float)

    @cached_property
    def _of_effects(self) -> _Slopes:
        return self._slopes(self._effects, self._noise_of_effects)

    @cached_property
    def _of_counterfactuals(self) -> _Slopes:
        cells = self._cells
        assert cells.observed is not None
        noise = self._noise_of_means(0) - cells.signs * self._noise_of_effects
        return self._slopes(cells.observed - cells.signs * self._effects, noise)

    @cached_property
    def _noise(self) -> Floats:
        joint = self._cells.joint
        if self._cells.borrows_noise:
            return joint.first_deviations(_NOISE_DRAWS)
        return np.zeros((0, len(joint.estimates)))

    @cached_property
    def _noise_of_effects(self) -> Floats:
        noise = self._noise[:, : len(self._effects)]
        if self._cells.link.is_linear:
            return noise
        return noise + self._cell_shares.T * self._noise_of_means(0)

    def _noise_of_means(self, kind: int) -> Floats:
        if len(self._noise) == 0:
            return np.zeros((0, len(self._effects)))
        return self._noise_of_all_means[:, kind]

    @cached_property
    def _noise_of_all_means(self) -> Floats:
        """Draws × kinds × cells."""
        draws = len(self._noise)
        return self._cells.means.first_deviations(draws).reshape(draws, -1, len(self._effects))

    @cached_property
    def _cell_shares(self) -> Floats:
        """A column: how far each effect moves with its observed mean, beyond its own error."""
        assert self._cells.observed is not None
        return self._cells.link.share_of_observed(self._effects, self._cells.observed)[:, None]

    def _scale(self, on_cells: Any) -> Scale | None:
        cells = self._cells
        if cells.observed is None:
            return None
        return Scale(cells.observed, 1.0 * cells.signs, cells.link).averaged(
            self._effects, on_cells
        )

    def _slopes(self, values: Floats, noise: Floats) -> _Slopes:
        rows = np.vstack([values, noise])
        means = times(rows, self._on_cells)[:, self._pair_average]
        slopes = times(rows, self._by_pair) - means * self._pair_masses
        return _Slopes(slopes[0], slopes[1:])

    def _on_sizes(self, slopes: Floats) -> Any:
        shape = (len(self._cells.sizes), self._on_cells.shape[1])
        return weight_matrix(slopes, self._pair_size, self._pair_average, shape)
