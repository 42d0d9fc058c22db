"""The warnings about what the cells had to do without, and about their data."""

from collections.abc import Iterator

import numpy as np

from didbayes.cells.plan import Plan
from didbayes.data.periods.clock import period_name
from didbayes.errors import count, listing
from didbayes.joint.cells import Cells
from didbayes.questions.bad_controls import moved_by_treatment
from didbayes.support.checks import advise

_FEW_BASE_EVENTS = 25


def plan_notices(plan: Plan, cells: Cells) -> Iterator[str]:
    """One warning for each cause."""
    data = plan.data
    if plan.small_controls:
        names = (
            period_name(data.labels[g]) if g in data.labels and np.isfinite(g) else "never treated"
            for g in sorted(plan.small_controls)
        )
        yield (
            f"Some cells do without the control cohorts {listing(names)}, which have too few "
            "eligible or ineligible units."
        )
    if data.absorbed is not None:
        shared = [plan.supported_levels(membership) for membership in plan.all_memberships()]
        if any(map(np.any, shared)) and not all(map(np.all, shared)):
            yield (
                f"In some cells a level of {listing(data.absorbed.terms)} has treated units and "
                "nobody to compare them with, so those cells do without its fixed effects."
            )
    if moved := moved_by_treatment(plan):
        yield (
            f"The treatment seems to move {listing(moved)}, whose change is then a bad control: it "
            "takes part of the effect away. Unless you know otherwise, leave change() out, and "
            "adjust for the base period's value."
        )
    if (scale := cells.scale) is not None:
        undefined = int(np.sum(~scale.is_defined(cells.effects().estimates)))
        if undefined:
            yield (
                f"The treated's outcomes are all zero in {count(undefined, 'cell')}, or in their "
                "base period. Those cells' own intervals are unreliable. Report averages, or use "
                "coarser periods."
            )
    yield from _thin_base(plan)


def _thin_base(plan: Plan) -> Iterator[str]:
    """A ratio to n events has an s.d. of about 1/√n from them alone, and a bias of 1/n."""
    data = plan.data
    features = data.spec.features
    if plan.trends.link.is_linear or "pooled_base" in features or "switching" in features:
        return
    strata = plan.timing.strata
    bases = [data.outcomes[data.cohorts == s.cohort, s.reference] for s in strata]
    events = np.nansum(np.concatenate(bases))
    has_past = any(stratum.reference > 0 for stratum in strata)
    if events >= _FEW_BASE_EVENTS or not has_past:
        return
    if not np.nansum(data.outcomes % 1):  # The outcome is a count.
        advice = "base_period='pooled' uses the whole past, if trends were proportional in it too."
        yield (
            f"The treated have {count(int(events), 'event')} in their base periods, so the "
            f"counterfactual is very noisy.{advise(features, 'pooled_base', advice)}"
        )
