"""Whether the treatment evidently moves a covariate inside change()."""

import numpy as np

from didbayes.arrays import Floats, ratio
from didbayes.cells.membership import Members, Membership
from didbayes.cells.plan import Plan
from didbayes.joint.estimates import ByCluster, add_up, by_cluster

# The treated's changes may differ anyway: that is why they are controlled for. So a gap must be
# clear and large, and break with the earlier trend; with no trend to see, it must be very large.
_CLEAR = 3.0
_LARGE = 0.25
_VERY_LARGE = 1.0


def moved_by_treatment(plan: Plan) -> list[str]:
    """The names of such covariates."""
    names = plan.data.over_time.names
    later = []
    if names:
        later = [cell for cell in plan.all_memberships() if plan.post[cell.cells].all()]
    with_past = [cell for cell in later if cell.target.column > 0]
    if not later:
        return []
    gap, error, spread = _gap(plan, with_past or later, detrended=False)
    moved = (np.abs(gap) > _CLEAR * error) & (
        np.abs(gap) > (_LARGE if with_past else _VERY_LARGE) * spread
    )
    if with_past:
        beyond, error, _ = _gap(plan, with_past, detrended=True)
        moved &= beyond * np.sign(gap) > np.maximum(_CLEAR * error, np.abs(gap) / 2)
    return list(dict.fromkeys(name for name, flag in zip(names, moved, strict=True) if flag))


def _gap(plan: Plan, cells: list[Membership], *, detrended: bool) -> Floats:
    """The mean difference in differences, its standard error, and the controls' s.d."""
    data = plan.data
    total = sum(len(cell.target.units) for cell in cells)
    gap, spread = np.zeros((2, len(data.over_time.names)))
    treated = list[ByCluster]()
    controls = list[ByCluster]()
    for cell in cells:
        share = len(cell.target.units) / total
        for members in cell.groups:
            changes = _changes(plan, members, detrended=detrended)
            is_target = members is cell.target
            known = ~np.isnan(changes)
            shares = ratio(known, known.sum(axis=0))
            changes = np.nan_to_num(changes)
            mean = (shares * changes).sum(axis=0)
            weight = share * plan.signs[cell.cells[0]] * (1.0 if is_target else -members.role.sign)
            term = by_cluster(data.clusters[members.units], weight * shares * (changes - mean))
            (treated if is_target else controls).append(term)
            gap += weight * mean
            if members is cell.comparisons[0]:
                spread += share * np.sqrt((shares * (changes - mean) ** 2).sum(axis=0))
    of_treated = add_up(treated)
    others = add_up(controls)
    # Few treated clusters are taken to be at least as noisy as the controls.
    borrowed = others.squares() * len(others.clusters) / len(of_treated.clusters)
    return np.array(
        [gap, np.sqrt(others.squares() + np.maximum(of_treated.squares(), borrowed)), spread]
    )


def _changes(plan: Plan, members: Members, *, detrended: bool) -> Floats:
    """Since the base; `detrended`, less each unit's mean rate of change before it."""
    data = plan.data
    (_, units, base, later) = members
    changes = data.changes_of(units, base, later)
    if not detrended:
        return changes
    first = (data.rows[units] >= 0).argmax(axis=1)
    levels = data.over_time.levels
    elapsed = data.elapsed
    before = levels[data.rows[units, base]] - levels[data.rows[units, first]]
    span = np.where(first < base, elapsed[base] - elapsed[first], np.nan)
    return changes - before * ((elapsed[later] - elapsed[base]) / span)[:, None]
