"""Proportional trends as a problem in differences, which the process can fit as it is.

Each outcome becomes a bounded contrast between two periods, weighted by the unit's size. A pilot
fit gives the growth factors, and the full fit then corrects them and gives the variance.
"""

from dataclasses import fields, replace

import numpy as np

from didbayes.arrays import Flags, Floats, ratio
from didbayes.cells.block import Block, Group
from didbayes.cells.sizes import sizes_of
from didbayes.estimators.bayes.robust import RobustEstimates
from didbayes.estimators.shared.records import BlockFit

# A growth factor, the base's share of a size, and a corrected counterfactual are kept above this
# fraction of their usual values, since a process on contrasts does not know that they are positive.
_FLOOR = 0.05


class Growth:
    """`block` has the contrasts and sizes of method.md, equation 23, for the units with events.

    `pilot` (rows of that block × cells) is the process's fit to them. Given it, the contrasts are
    moved so that their residuals are those of its growth factors (equation 24).
    """

    def __init__(self, levels: Block, pilot: Floats | None = None) -> None:
        self._levels, controls = levels, levels.groups[0]
        assert controls.bases is not None
        self._usual = controls.weights @ controls.outcomes / (controls.weights @ controls.bases)
        self._active: list[Flags] = [_has_events(group) for group in levels.groups]
        if pilot is None:
            pilot = np.zeros((sum(map(np.count_nonzero, self._active)), len(levels.cells)))
        groups, ends = [], [np.count_nonzero(self._active[0])]
        for whole, active, fit in zip(
            levels.groups, self._active, np.split(pilot, ends), strict=True
        ):
            group = _rows(whole, active)
            assert group.bases is not None
            base_share = np.maximum(1 - fit.mean(axis=1, keepdims=True), _FLOOR) / 2
            expected = np.maximum(1 + fit / base_share, _FLOOR) * group.bases
            self._total, observed = group.weights @ expected, group.weights @ group.outcomes
            later = group.outcomes / self._usual
            if whole is levels.target:  # With the effect so far taken out.
                later = np.where(
                    observed > 0, group.outcomes * ratio(self._total, observed), expected
                )
            sizes = (later + np.abs(group.bases)).mean(axis=1)
            contrasts = fit + (later - expected) / sizes[:, None]
            groups.append(
                replace(group, outcomes=contrasts, bases=None, weights=group.weights * sizes)
            )
        self.block = replace(levels.with_groups(groups), resolution=1e-13)

    def in_levels(self, fit: BlockFit) -> BlockFit:
        """From the effects on contrasts to those on the mean over all of the target's units."""
        estimates, target = fit.estimates, self._levels.target
        assert isinstance(estimates, RobustEstimates)
        cells, shares = (
            self._levels.cells.searchsorted(fit.cells),
            target.weights / target.weights.sum(),
        )
        per_contrast = self.block.target.weights.sum() / self._total[cells]
        counterfactual = (self._usual * self._total)[cells] / target.weights.sum()
        counterfactual *= np.maximum(1 - per_contrast * estimates.values, _FLOOR)
        variance = estimates.variance.times(per_contrast * counterfactual)
        values = shares @ target.outcomes[:, cells] - counterfactual
        weights: list[Floats] | None = None
        if fit.control_weights is not None:
            weights = [np.zeros((len(self._active[0]), fit.control_weights[0].shape[1]))]
            weights[0][self._active[0]] = fit.control_weights[0]
        return replace(
            fit,
            estimates=replace(estimates, values=values, variance=variance, parts=variance.parts()),
            sizes=sizes_of(self._levels),
            target_units=target.units,
            comparison_units=[self._levels.groups[0].units],
            control_weights=weights,
        )


def _has_events(group: Group) -> Flags:
    assert group.bases is not None
    return (group.outcomes + np.abs(group.bases)).sum(axis=1) > 0


def _rows(group: Group, kept: Flags) -> Group:
    values = {field.name: getattr(group, field.name) for field in fields(Group)}
    return Group(**{name: own[kept] for name, own in values.items() if own is not None})
