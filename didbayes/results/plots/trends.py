"""The figures of what happens if trends are not parallel."""

from typing import TYPE_CHECKING

import numpy as np

from didbayes.arrays import Floats
from didbayes.joint.distribution import Joint
from didbayes.results.about import About
from didbayes.results.plots.style import (
    AFTER,
    BEFORE,
    REFERENCE,
    draw_points,
    label_ticks,
    legend_above,
    new_axes,
    plain,
)
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL = {"color": "0.45", "marker": "D", "markerfacecolor": "white"}


def relaxed(
    keys: Floats,
    reference: float,
    usual: Joint,
    effects: Joint,
    violation: Floats,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The leads, the violation that they suggest, and the effects without and with it."""
    ax = new_axes(ax)
    leads = len(keys) - len(effects.estimates)
    later = keys[leads:]
    shift = 0.12 * np.diff(np.union1d(keys, [reference])).min()
    fan = np.quantile(np.pad(violation, ((0, 0), (1, 0))), [alpha / 2, 0.5, 1 - alpha / 2], axis=0)
    path = np.append(reference, later)
    label = f"Violation, with {percent(1 - alpha)} fan"
    ax.fill_between(path, fan[0], fan[2], color=BEFORE["color"], alpha=0.15, lw=0)
    ax.plot(path, fan[1], color=BEFORE["color"], ls="--", lw=1, label=label)
    figures = np.column_stack([usual.estimates, usual.interval(alpha)])
    draw_points(ax, keys[:leads], figures[:leads], BEFORE, "Leads")
    ax.plot(reference, 0, ls="", label="Reference period", zorder=3, **REFERENCE)
    draw_points(ax, later - shift, figures[leads:], _USUAL, "Under parallel trends")
    figures = np.column_stack([effects.estimates, effects.interval(alpha)])
    draw_points(ax, later + shift, figures, AFTER, f"Relaxed, with {percent(1 - alpha)} interval")
    label_ticks(ax, np.union1d(keys, [reference]), None)
    ax.set(xlabel=plain(about.event_label), ylabel=plain(about.effect_label))
    legend_above(ax)
    return ax


def bounds(
    table: Floats,
    usual: Joint,
    breakdown: float,
    label: str,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The columns of `table` are the bounds and their two limits."""
    ax = new_axes(ax)
    (x, low, high) = table.T
    left = x.min() - (np.ptp(x) or 1.0) / max(len(x) - 1, 4)
    figures = np.column_stack([usual.estimates, usual.interval(alpha)])
    draw_points(ax, np.array([left]), figures, _USUAL, "Under parallel trends")
    name = f"{percent(1 - alpha)} interval"
    ax.errorbar(
        x, (low + high) / 2, (high - low) / 2, ls="", capsize=3, color=AFTER["color"], label=name
    )
    if 0 < breakdown <= x.max():
        ax.axvline(breakdown, color="black", lw=0.8, ls=":", label=f"Breakdown at {breakdown:.3g}")
    ax.axhline(0, color="0.4", lw=0.8, zorder=0)
    shown = np.unique(x)[:: 1 + len(x) // 12]
    ax.set_xticks(shown, [f"{bound:.3g}" for bound in shown])
    ax.set(xlabel=label, ylabel=plain(about.effect_label))
    legend_above(ax)
    return ax
