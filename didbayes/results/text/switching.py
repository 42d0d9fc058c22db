"""What a summary says of a treatment that rises and falls."""

from collections import Counter

import numpy as np

from didbayes.cells.plan import Plan
from didbayes.cells.timing.switching import UNMATCHED, Switching
from didbayes.errors import count
from didbayes.estimators.shared.fitted import FittedCells
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells
from didbayes.results.about import About

_FEW_EVENTS = 10
_ONLY_ROBUST = (
    "Only did_bayes with inference='robust' allows for that, by taking them to be as noisy as "
    "controls."
)


def describe_events(
    plan: Plan, timing: Switching, fitted: FittedCells, notices: list[str]
) -> tuple[list[tuple[str, str]], list[str]]:
    """Facts and notes. What the user must be told is added to `notices`."""
    post = plan.post
    used = dict[int, set[int]]()
    unused = Counter(timing.unused)
    for block in (block for block in fitted.estimated if post[block.cells].any()):
        used.setdefault(int(plan.stratum_of[block.cells[0]]), set()).update(
            block.target_units.tolist()
        )
    unmatched = {
        int(plan.stratum_of[block.cells[0]])
        for block in fitted.skipped
        if block.sizes.n_treated and post[block.cells].any()
    }
    by_sign = Counter[int]()
    for number, stratum in enumerate(timing.strata):
        by_sign[stratum.sign] += len(used.get(number, ()))
        reason = UNMATCHED if number in unmatched else "trimmed, or a value is missing"
        unused[reason] += len(timing.events(stratum)) - len(used.get(number, ()))
    if unused[UNMATCHED]:
        notices.append(f"Left out {count(unused[UNMATCHED], 'event')}: {UNMATCHED}.")
    clusters = np.unique(plan.data.clusters[list(set().union(*used.values()))])
    if len(clusters) < _FEW_EVENTS:
        notices.append(f"Few treated clusters: the events lie in {len(clusters)}. {_ONLY_ROBUST}")
    carryover = plan.data.spec.carryover
    if carryover == "any":
        events = "each unit's first change of treatment"
        history = "first treatment, and no change since"
    else:
        events = "every change of treatment"
        history = f"treatment in the {count(carryover + 1, 'period')} before the event"
    never = ", and that never change" if "never_treated" in plan.data.spec.features else ""
    changes = count(timing.changes, "change")
    (up, down) = (by_sign[1], by_sign[-1])
    facts = [
        ("Events", f"{events} (carryover={carryover!r})"),
        ("", f"{up + down:,} used ({up:,} up, {down:,} down), of {changes}"),
        *(("", f"{number:,} not used: {reason}") for reason, number in unused.items() if number),
        ("Controls", f"units with the same {history}{never}"),
    ]
    notes = [
        "Every effect is that of more treatment: a fall counts with its sign reversed. It compares "
        "the path that a unit took after its event, later changes included, with staying as it "
        "was. Averages weigh events equally, or by their weights; per_dose() of the event study "
        "divides by the treatment received."
    ]
    return facts, notes


def window_notices(averages: Averages, cells: Cells, about: About, *, balanced: bool) -> list[str]:
    """The warnings for an average of only some of the events."""
    notices = []
    events = cells.count_treated(np.concatenate(averages.members))
    was_told = any(_ONLY_ROBUST in message for message in about.warnings)
    if events < _FEW_EVENTS and not cells.borrows_noise and not was_told:
        notices.append(f"Few events: this average has {events}. {_ONLY_ROBUST}")
    later = (rows for rows, key in zip(averages.members, averages.keys, strict=True) if key >= 0)
    if balanced and len(sizes := {cells.count_treated(rows) for rows in later}) > 1:
        notices.append(
            "balance_e keeps the same dates of switching, but events that end early or lack an "
            f"outcome drop out, so the rows have from {min(sizes):,} to {max(sizes):,} events."
        )
    return notices
