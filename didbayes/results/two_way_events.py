"""The event-study regression of a TWFE fit, as an aggregate."""

from dataclasses import replace

from didbayes.errors import count, show, warn
from didbayes.estimators.classic.twfe import TwoWayEvents
from didbayes.joint.aggregate import average_cells
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate, label_averages


def label_two_way_events(
    events: TwoWayEvents, about: About, min_e: float | None, max_e: float | None, window: str
) -> Aggregate:
    """The window limits what is shown, and not the regression."""
    averages = average_cells(events.cells, "event", min_e, max_e, None)
    doubts = []
    if events.always_treated:
        doubts.append(
            f"The event study leaves out {count(events.always_treated, 'always-treated unit')}, "
            "which the single coefficient uses."
        )
    if len(events.omitted) > 1:
        about = about.with_feature("two_references")
        doubts.append(
            f"No unit is never treated, so event time {show(events.omitted[0])} is omitted too. "
            "The whole path depends on that choice."
        )
    for doubt in doubts:
        warn(doubt)
    about = replace(
        about,
        references={0.0: events.omitted[-1]},
        warnings=(*about.warnings, *doubts),
        units=about.units - events.always_treated,
        clusters=events.cells.clusters,
    )
    references = [event for event in events.omitted if min_e is None or event >= min_e]
    return label_averages(averages, about, events.cells, references, window)
