"""Under proportional trends: what the outcome grows from, and which cells have events to grow."""

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.cells.membership import Members, Membership
from didbayes.cells.sizes import obstacle
from didbayes.data.dataset import Dataset
from didbayes.data.periods.clock import period_name
from didbayes.errors import DataError


def grown_bases(data: Dataset, members: Members, times: Ints, bases: Ints) -> Floats:
    """Units × cells: the base period's outcome, times the growth of any exposure.

    Without covariates it is the group's total exposure that grows, as in a Poisson regression. A
    term that sums to zero then carries each unit's share of that growth into the variance.
    """
    outcomes = data.outcomes[members.units][:, bases]
    if data.exposure is None:
        return outcomes
    rows = data.rows[members.units]
    before, after = data.exposure[rows[:, bases]], data.exposure[rows[:, times]]
    if data.column_names:
        return outcomes * after / before
    weights = data.weights[rows[:, members.column]]
    growth, rate = (weights @ own / (weights @ before) for own in (after, outcomes))
    return growth * outcomes + rate * (after - growth * before)


def want_of_events(data: Dataset, membership: Membership, times: Ints, bases: Ints) -> list[str]:
    """For each cell, why it must be skipped, or nothing. A cohort with no base is refused."""
    (controls,), cohort = membership.comparisons, data.cohorts[membership.target.units[0]]
    treated_events, events = (data.outcomes[own.units] > 0 for own in membership.groups)
    reasons = np.where(
        events[:, times].any(axis=0), "", "the controls have no events in the period"
    )
    reasons = reasons.astype(object)
    for who, own in (("controls", events), ("treated", treated_events)):
        empty = ~own[:, bases].any(axis=0)
        reasons[empty] = f"the {who} have no events in the base period"
        if (needed := empty & (data.periods[times] >= cohort)).any():
            name, base = (data.labels[at] for at in (cohort, data.periods[bases[needed][0]]))
            raise DataError(
                f"trends='proportional' has nothing to grow from for cohort {period_name(name)}: "
                f"{data.outcome_name!r} is zero for all the {who} in its base period, "
                f"{period_name(base)}. Use coarser periods, or leave that cohort out."
            )
    active = events[:, np.append(times[reasons == ""], bases[reasons == ""])].any(axis=1)
    active_controls = [(controls.role, data.clusters[controls.units[active]])]
    target = data.clusters[membership.target.units]
    if why := obstacle(target, active_controls, covariates=bool(data.column_names)):
        reasons[reasons == ""] = f"among the units that have events, {why}"
    return reasons.tolist()
