"""Proportional trends as a problem in differences, which the process can fit as it is.

Each outcome becomes a bounded contrast between two periods, weighted by the unit's size. A pilot
fit gives the growth factors, and the full fit then corrects them and gives the variance.
"""

from dataclasses import replace

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.block import Block
from didbayes.cells.sizes import sizes_of
from didbayes.cells.trends.proportional import GrowthBlock
from didbayes.estimators.bayes.reductions.base import Pilot, Reduction
from didbayes.estimators.bayes.robust import RobustEstimates
from didbayes.estimators.shared.records import BlockFit

# A growth factor, the base's share of a size, and a corrected counterfactual are kept above this
# fraction of their usual values, since a process on contrasts does not know that they are positive.
_FLOOR = 0.05


class GrowthReduction(Reduction):
    """`block` has the contrasts and sizes of method.md, equation 23, for the units with events.

    Given a pilot fit to them, the contrasts are moved so that their residuals are those of its
    growth factors (equation 24).
    """

    def __init__(self, planned: Block, pilot: Pilot | None = None) -> None:
        assert isinstance(planned, GrowthBlock)
        self._planned = planned
        controls = planned.groups[0]
        self._usual_growth = controls.weights @ controls.outcomes
        self._usual_growth /= controls.weights @ planned.baselines[0]
        self._active = [
            (group.outcomes + np.abs(baselines)).sum(axis=1) > 0
            for group, baselines in zip(planned.groups, planned.baselines, strict=True)
        ]
        rows = sum(map(np.count_nonzero, self._active))
        self.block, self._expected = self._contrasts(np.zeros((rows, len(planned.cells))))
        if pilot is not None:
            self.block, self._expected = self._contrasts(pilot(self.block))

    def _contrasts(self, pilot_mean: Floats) -> tuple[Block, Floats]:
        """The block of contrasts, and the counterfactual of each active unit of the target.

        Outcomes are divided by the controls' usual growth, and so is that counterfactual.
        """
        planned, groups = self._planned, []
        means = np.split(pilot_mean, [np.count_nonzero(self._active[0])])
        for whole, all_baselines, active, mean in zip(
            planned.groups, planned.baselines, self._active, means, strict=True
        ):
            group, baselines = whole.subset(active), all_baselines[active]
            base_share = np.maximum(1 - mean.mean(axis=1, keepdims=True), _FLOOR) / 2
            expected = np.maximum(1 + mean / base_share, _FLOOR) * baselines
            later = group.outcomes / self._usual_growth
            if whole is planned.target:  # With the effect so far taken out.
                observed = group.weights @ group.outcomes
                rescaled = group.outcomes * ratio(group.weights @ expected, observed)
                later = np.where(observed > 0, rescaled, expected)
            sizes = (later + np.abs(baselines)).mean(axis=1)
            contrasts = mean + (later - expected) / sizes[:, None]
            groups.append(replace(group, outcomes=contrasts, weights=group.weights * sizes))
        return replace(planned.plain().with_groups(groups), resolution=1e-13), expected

    def restore(self, fit: BlockFit) -> BlockFit:
        """From the effects on contrasts to those on the mean over all of the target's units."""
        estimates, planned, target = fit.estimates, self._planned, self._planned.target
        assert isinstance(estimates, RobustEstimates)
        cells = planned.cells.searchsorted(fit.cells)
        shares = target.weights / target.weights.sum()
        total = target.weights[self._active[1]] @ self._expected[:, cells]
        per_contrast = self.block.target.weights.sum() / total
        counterfactual = self._usual_growth[cells] * total / target.weights.sum()
        counterfactual *= np.maximum(1 - per_contrast * estimates.values, _FLOOR)
        values = shares @ target.outcomes[:, cells] - counterfactual
        variance = estimates.variance.times(per_contrast * counterfactual)
        weights: list[Floats] | None = None
        if fit.control_weights is not None:
            weights = [np.zeros((len(self._active[0]), fit.control_weights[0].shape[1]))]
            weights[0][self._active[0]] = fit.control_weights[0]
        return replace(
            fit,
            estimates=replace(estimates, values=values, variance=variance, parts=variance.parts()),
            sizes=sizes_of(planned),
            target_units=target.units,
            comparison_units=[planned.groups[0].units],
            control_weights=weights,
        )
