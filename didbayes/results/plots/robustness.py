"""The figures of the raw trends, and of the checks that refit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.data.periods.clock import period_name
from didbayes.results.about import About
from didbayes.results.plots.style import (
    AFTER,
    BEFORE,
    MARKERS,
    label_ticks,
    legend_above,
    new_axes,
    plain,
    pyplot,
)
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 60
_MOST_IN_LEGEND = 11


def raw_trends(means: pd.DataFrame, about: About, ax: "Axes | None") -> "Axes":
    """A line for each cohort, with filled markers from its adoption on."""
    ax = new_axes(ax, size=(6.4, 4.4))
    times = np.unique(means["time"])
    cohorts = np.unique(means["cohort"])
    adopting = cohorts[np.isfinite(cohorts)]
    colours = dict(
        zip(adopting, pyplot().cm.viridis(np.linspace(0, 0.85, len(adopting))), strict=True)
    )
    named = adopting[:: -(-len(adopting) // _MOST_IN_LEGEND)]
    switches = "switching" in about.features
    for (cohort, eligible), rows in means.groupby(["cohort", "eligible"]):
        colour = colours.get(cohort, "black")
        if not eligible:
            ax.plot(rows["time"], rows["mean"], "--", color=colour, lw=1, alpha=0.7)
            continue
        label = None
        if np.isinf(cohort):
            label = "Never changes" if switches else "Never treated"
        elif cohort in named:
            label = (
                f"{'First change' if switches else 'Cohort'} {period_name(about.labels[cohort])}"
            )
        marker = MARKERS[cohorts.searchsorted(cohort) % len(MARKERS)] if len(times) <= 40 else ""
        style = {"color": colour, "marker": marker, "ms": 4}
        ax.plot(rows["time"], rows["mean"], mfc="white", label=label and plain(label), **style)
        later = rows[rows["time"] >= cohort]
        ax.plot(later["time"], later["mean"], ls="", **style)
        if 0 < (first := times.searchsorted(cohort)) < len(times):
            ax.axvline(times[first - 1 : first + 1].mean(), color=colour, lw=0.9, ls=":")
    ax.plot([], [], ":", color="0.3", label="Adoption")
    if not means["eligible"].all():
        ax.plot([], [], "--", color="0.3", lw=1, label="Ineligible units")
    label_ticks(ax, times, about, zero=False)
    weighted = "Weighted mean" if "weights" in about.features else "Mean"
    ax.set(xlabel=plain(about.time_name), ylabel=plain(f"{weighted} of {about.outcome}"))
    legend_above(ax)
    return ax


def left_out(
    table: pd.DataFrame,
    whole: list[float],
    noun: str,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The refits in the order of their estimates."""
    rows = table.dropna(subset="estimate").sort_values("estimate", ignore_index=True)
    is_named = len(rows) <= _MOST_NAMED
    ax = new_axes(ax, size=(6.4, 1.6 + 0.14 * max(len(rows), 8) if is_named else 4.5))
    _mark_main(ax, whole[0], whole[2:], f"Whole sample, {percent(1 - alpha)} interval")
    for treated, style, label in ((True, AFTER, "treated"), (False, BEFORE, "control")):
        part = rows[rows["treated"] == treated]
        if len(part):
            width = 1.0 if is_named else 0.2
            ax.hlines(-part.index, part["conf_low"], part["conf_high"], style["color"], lw=width)
            name = "Refit" if rows["treated"].all() else f"Without a {label} {noun}"
            ax.plot(part["estimate"], -part.index, ls="", ms=2 + 2 * width, label=name, **style)
    names = [plain(period_name(label)) for label in rows["left_out"]] if is_named else []
    ax.set_yticks(-np.arange(len(names)), names, fontsize="small" if len(rows) < 20 else "x-small")
    refused = f" ({len(table) - len(rows)} refused)" if len(rows) < len(table) else ""
    ax.set(xlabel=plain(about.effect_label), ylabel=f"{noun.capitalize()} left out{refused}")
    ax.set_ylim(-len(rows), 1)
    legend_above(ax)
    return ax


def statistics(others: pd.Series, real: float, verdict: str, ax: "Axes | None") -> "Axes":
    """A histogram of the other assignments' statistics."""
    ax = new_axes(ax)
    finite = others[np.isfinite(others)]
    bins = min(int(np.sqrt(len(finite))) + 2, 40)
    ax.hist(
        finite, bins, color="0.75", edgecolor="white", label=f"{len(others):,} other assignments"
    )
    ax.axvline(real, color=AFTER["color"], lw=2, label=f"Real assignment, {verdict}")
    ax.axvline(-real, color=AFTER["color"], lw=1, ls=":")
    ax.set(xlabel="Overall effect over its s.d.", ylabel="Assignments")
    legend_above(ax)
    return ax


def placebo_paths(paths: pd.DataFrame, verdict: str, about: About, ax: "Axes | None") -> "Axes":
    """`paths` has a column for each event time, and the real path first."""
    ax = new_axes(ax)
    references = set(about.reference_events().values()) - set(paths) if about.has_leads else set()
    paths = paths.reindex(columns=sorted({*paths, *references}), fill_value=0.0)
    events = paths.columns.to_numpy(float)
    ax.plot(events, paths.to_numpy()[1:].T, color="0.7", lw=0.7)
    ax.plot([], [], color="0.7", lw=0.7, label=f"{len(paths) - 1:,} placebos")
    ax.plot(events, paths.iloc[0], color=AFTER["color"], lw=2.2, label=f"Treated, {verdict}")
    if events[0] < 0:
        ax.axvline(events[events < 0].max() / 2, color="0.4", lw=0.8, ls=":")
    label_ticks(ax, events, None)
    ax.set(xlabel=plain(about.event_label), ylabel=plain(about.effect_label))
    legend_above(ax)
    return ax


def comparisons(
    table: pd.DataFrame, kinds: dict[str, str], coefficient: float, about: About, ax: "Axes | None"
) -> "Axes":
    """Goodman-Bacon's plot."""
    ax = new_axes(ax)
    for (kind, label), marker in zip(kinds.items(), MARKERS, strict=False):
        rows = table[table["kind"] == kind]
        style = dict(BEFORE if kind.startswith("later") else AFTER)
        style["marker"] = marker
        if len(rows):
            ax.plot(rows["weight"], rows["estimate"], ls="", label=label, **style)
    ax.axhline(0, color="0.4", lw=0.8)
    ax.axhline(coefficient, color="black", lw=1, ls="--", label="TWFE coefficient")
    ax.set(xlabel="Weight", ylabel=plain(about.effect_label))
    legend_above(ax, columns=2)
    return ax


def alternatives(table: pd.DataFrame, about: About, alpha: float, ax: "Axes | None") -> "Axes":
    """A forest plot, whose first row is the main estimate."""
    ax = new_axes(ax, size=(7.2, 1.3 + 0.3 * len(table)))
    main = table.iloc[0]
    limits = [main["conf_low"], main["conf_high"]]
    _mark_main(ax, main["estimate"], limits, f"Main {percent(1 - alpha)} interval")
    for differs, style, label in (
        (False, AFTER, "Same estimand"),
        (True, BEFORE, "Other estimand"),
    ):
        rows = table[table["estimand_differs"] == differs]
        if len(rows):
            ax.hlines(-rows.index, rows["conf_low"], rows["conf_high"], style["color"], lw=1.6)
            ax.plot(rows["estimate"], -rows.index, ls="", label=label, **style)
    ax.set_yticks(-table.index, [plain(label) for label in table["label"]])
    ax.set(ylim=(0.3 - len(table), 0.7), xlabel=plain(about.effect_label))
    legend_above(ax)
    return ax


def _mark_main(ax: "Axes", estimate: float, limits: list[float], label: str) -> None:
    ax.axvspan(limits[0], limits[1], color="0.92", label=label)
    ax.axvline(estimate, color="0.5", lw=0.8)
    ax.axvline(0, color="black", lw=0.8, ls=":")
