"""Proportional trends as a problem in differences, which the process can fit as it is.

Each outcome becomes a bounded contrast between two periods, weighted by the unit's size. A pilot
fit gives the growth factors, and the full fit then corrects them and gives the variance.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Floats, Ints, ratio
from didbayes.cells.block import Block
from didbayes.cells.sizes import sizes_of
from didbayes.cells.trends.proportional import GrowthBlock
from didbayes.estimators.bayes.reductions.base import Pilot, Reduction
from didbayes.estimators.bayes.robust import RobustEstimates
from didbayes.estimators.shared.figures import compact_weights
from didbayes.estimators.shared.records import BlockFit
from didbayes.variance.moments import Moments
from didbayes.variance.rows import centre_by_function
from didbayes.variance.runs import Runs

# A growth factor, the base's share of a size, and a corrected counterfactual are kept above this
# fraction of their usual values, since a process on contrasts does not know that they are positive.
_FLOOR = 0.05
# The size of a target whose outcomes are all zero, whose effect and variance are then zero.
_NO_SIZE = 1e-9


class _Contrasts(NamedTuple):
    """The active units of one group (rows) in each cell, with the usual growth divided out.

    `expected` is the pilot's counterfactual, and `sizes` are the units' n. `residuals` are the
    outcomes, net of any effect, less `expected`, over n.
    """

    expected: Floats
    sizes: Floats
    residuals: Floats


class GrowthReduction(Reduction):
    """`block` has the contrasts and sizes of method.md, equation 23, for the *active* units.

    Those are the units with a positive outcome. Given a pilot fit, the contrasts are moved so that
    their residuals are those of its growth factors (equation 24).
    """

    def __init__(self, planned: Block, pilot: Pilot | None = None) -> None:
        assert isinstance(planned, GrowthBlock)
        self._planned = planned
        controls = planned.groups[0]
        # Cells may have bases of different heights, which must not count in the units' sizes.
        heights = controls.weights @ planned.baselines[0]
        self._usual_growth = controls.weights @ controls.outcomes / heights.mean()
        levelled = [baselines * heights.mean() / heights for baselines in planned.baselines]
        self._active = []
        for group, baselines in zip(planned.groups, levelled, strict=True):
            is_positive = (group.outcomes + baselines).sum(axis=1) > 0
            self._active.append(is_positive | ~is_positive.any())
        self._groups = [
            g.subset(rows) for g, rows in zip(planned.groups, self._active, strict=True)
        ]
        self._baselines = [b[rows] for b, rows in zip(levelled, self._active, strict=True)]
        self._reduce(np.zeros((sum(map(len, self._groups)), len(planned.cells))))
        if pilot is not None:
            self._reduce(pilot(self.block))

    def restore(self, fit: BlockFit) -> BlockFit:
        """From the effects on contrasts to those on the mean over all of the target's units."""
        estimates = fit.estimates
        planned = self._planned
        assert isinstance(estimates, RobustEstimates)
        target = planned.target
        cells = planned.cells.searchsorted(fit.cells)
        shares = self._groups[1].weights / target.weights.sum()
        expected = shares @ self._contrasts[1].expected[:, cells]
        mean_size = shares @ self._contrasts[1].sizes
        correction = _bounded_factor(-mean_size * estimates.values, expected)
        correction *= self._usual_growth[cells]
        observed = shares @ self._groups[1].outcomes[:, cells]
        values = planned.sign * (observed - correction * expected)
        variance = estimates.variance.times(planned.sign * mean_size * correction)
        return replace(
            fit,
            estimates=replace(estimates.with_variance(variance), values=values),
            moments=fit.moments and self._moments_in_levels(fit.moments, cells),
            sizes=sizes_of(planned),
            target_units=target.units,
            comparison_units=[planned.groups[0].units],
            control_weights=fit.control_weights
            and [self._on_growth(fit.control_weights[0], cells)],
        )

    def _reduce(self, pilot_mean: Floats) -> None:
        """Make `block`, given the mean contrast at each of its rows."""
        means = np.split(pilot_mean, [len(self._groups[0])])
        self._contrasts = list[_Contrasts]()
        groups = []
        for group, baselines, mean in zip(self._groups, self._baselines, means, strict=True):
            base_share = np.maximum(1 - mean.mean(axis=1, keepdims=True), _FLOOR) / 2
            expected = np.maximum(1 + mean / base_share, _FLOOR) * baselines
            if group is self._groups[1]:
                contrasts = self._net_of_effects(expected, group.estimands[:, :1])
            else:
                contrasts = self._compare(group.outcomes / self._usual_growth, expected, baselines)
            self._contrasts.append(contrasts)
            outcomes = mean + contrasts.residuals
            weights = group.weights * contrasts.sizes
            groups.append(replace(group, outcomes=outcomes, weights=weights))
        self.block = replace(self._planned.plain().with_groups(groups), resolution=1e-13)

    def _net_of_effects(self, expected: Floats, basis: Floats) -> _Contrasts:
        """The target's contrasts, with the ratio found so far taken out under each function."""
        target = self._groups[1]
        later = target.outcomes / self._usual_growth
        weighted = (target.weights[:, None] * basis).T
        later_total = weighted @ later
        expected_total = weighted @ expected
        factors = np.where(expected_total > 0, ratio(expected_total, later_total), 1.0)
        later = later * (basis @ factors) + expected * (basis @ (later_total == 0))
        return self._compare(later, expected, self._baselines[1])

    def _compare(self, later: Floats, expected: Floats, baselines: Floats) -> _Contrasts:
        sizes = (later + baselines).mean(axis=1)
        sizes[sizes == 0] = _NO_SIZE * self._baselines[0].mean()
        return _Contrasts(expected, sizes, (later - expected) / sizes[:, None])

    def _on_growth(self, on_contrasts: Floats, cells: Ints) -> Floats:
        """From the controls' weights on their contrasts, to those on their growth factors."""
        weights = np.zeros((len(self._active[0]), len(cells)))
        weights[self._active[0]] = (
            on_contrasts * self._baselines[0][:, cells] / self._contrasts[0].sizes[:, None]
        )
        return compact_weights(ratio(weights, weights.sum(axis=0)))

    def _moments_in_levels(self, moments: Moments, cells: Ints) -> Moments:
        """Each function of by= has a counterfactual, and a ratio to take out, of its own."""
        whole = self._planned.target
        target = self._groups[1]
        pooled = self._contrasts[1]
        assert whole.variation is not None and moments.unit_effects is not None
        rows = moments.rows
        treated = moments.rows.treated
        basis = target.estimands[:, 1:]
        apart = self._net_of_effects(pooled.expected, basis)
        shares = ratio(target.weights[:, None] * basis, whole.weights @ whole.estimands[:, 1:])
        mean_sizes = (apart.sizes @ shares)[:, None]

        # The fit's effect on a contrast is its mean residual, less what the pilot has missed.
        missed = rows.smoother[treated].T @ pooled.residuals[:, cells] - moments.means
        expected = shares.T @ pooled.expected[:, cells]
        growth = self._usual_growth[cells]
        sign = self._planned.sign
        counterfactual = growth * expected * _bounded_factor(mean_sizes * missed, expected)
        observed = shares.T @ target.outcomes[:, cells]

        weights = rows.weights.copy()
        smoother = rows.smoother.copy()
        residuals = rows.residuals.copy()
        weights[treated] *= apart.sizes / pooled.sizes
        gaps = moments.unit_effects + (apart.residuals - pooled.residuals)[:, cells]
        smoother[treated], residuals[treated] = centre_by_function(
            gaps, weights[treated], basis, Runs.of_lengths([len(gaps)])
        )
        coefficients = rows.coefficients.copy()
        coefficients[treated] = smoother[treated, :, None]
        model = moments.model.with_weights(weights)
        return replace(
            moments,
            units=whole.units,
            values=whole.variation,
            clusters=whole.clusters,
            shares=whole.weights / whole.weights.sum(),
            means=sign * (observed - counterfactual),
            imbalance=moments.imbalance * (mean_sizes * growth) ** 2,
            unit_effects=None,
            rows=replace(
                rows,
                coefficients=coefficients * mean_sizes,
                residuals=residuals * sign * growth,
                smoother=smoother,
                weights=weights,
            ),
            model=replace(model, scale=model.scale.times(sign * growth)),
            outcomes=whole.outcomes[:, cells],
        )


def _bounded_factor(change: Floats, total: Floats) -> Floats:
    """(total + change)/total, kept positive. A total of zero cannot change."""
    return np.maximum(1 + ratio(change, total), _FLOOR)
