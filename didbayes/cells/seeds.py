"""The seed of a fit's draws, which depends on its data so that two fits are not correlated by it.

It comes from histograms of standardised outcomes. So labels, the order of rows, fixed effects, a
constant effect and the outcome's units all leave the draws as they are.
"""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from didbayes.arrays import Floats, Grouping, ratio
from didbayes.cells.membership import Membership
from didbayes.cells.plan import Plan
from didbayes.data.dataset import SurveyData

_MOST_BLOCKS = 5
# In s.d.s. No edge is a round number, on which rounding error would decide.
_EDGES = np.pi / 19 * (np.arange(-15, 15) + 0.3)


def seed_for_plan(seed: int, plan: Plan) -> int:
    """From the units that the cells use."""
    memberships = plan.all_memberships()
    some = memberships[:: -(-len(memberships) // _MOST_BLOCKS)]
    groups = (group for membership in some for group in _outcomes(plan, membership))
    return seed_for_groups(seed, groups, plan.data.resolution)


def seed_for_groups(seed: int, groups: Iterable[Floats], resolution: float) -> int:
    """Each group has a row for each unit. A spread within the `resolution` counts as none."""
    fingerprint = 0
    for outcomes in groups:
        for values in outcomes.T:
            gaps = values - values.sum() / len(values)
            sd = np.sqrt(gaps @ gaps / len(gaps))
            ordered = np.sort(ratio(gaps, sd * (sd > 64 * resolution)))
            ends = np.concatenate([[0], ordered.searchsorted(_EDGES, "right"), [len(ordered)]])
            counts = (ends[1:] - ends[:-1]).astype("<i8")
            fingerprint = zlib.crc32(counts.tobytes(), fingerprint)
    return int(np.random.SeedSequence([seed, fingerprint]).generate_state(1)[0])


def _outcomes(plan: Plan, membership: Membership) -> Iterator[Floats]:
    """Each group's, in the first and the last cell. A survey's are net of its states' levels."""
    data = plan.data
    cells = np.array(sorted({membership.cells[0], membership.cells[-1]}))
    units = [members.units for members in membership.groups]
    outcomes = [plan.outcomes(group, cells) for group in units]
    if not isinstance(data, SurveyData) or data.groups is None:
        yield from outcomes
        return
    states = [Grouping(data.groups[group]) for group in units]
    if all(len(by_state.distinct) == len(by_state.position) for by_state in states):
        # With one row for each state and period, a state's level shows only across the groups.
        outcomes = [np.concatenate([values - values.mean(axis=0) for values in outcomes])]
        states = [Grouping(data.groups[np.concatenate(units)])]
    for values, by_state in zip(outcomes, states, strict=True):
        yield values - by_state.totals(values) / by_state.totals(np.ones((len(values), 1)))
