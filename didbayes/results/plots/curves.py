"""The figures of effects by level, and of curves."""

from typing import TYPE_CHECKING

import numpy as np

from didbayes.arrays import Floats
from didbayes.joint.distribution import Joint
from didbayes.results.about import About
from didbayes.results.plots.style import (
    AFTER,
    draw_points,
    interval_keys,
    legend_above,
    new_axes,
    plain,
)
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def levels(
    labels: list[str],
    joint: Joint,
    overall: float,
    name: str,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """A point for each level."""
    ax = new_axes(ax)
    x = np.arange(float(len(labels)))
    figures = np.column_stack([joint.estimates, joint.interval(alpha), joint.band(alpha)])
    draw_points(ax, x, figures, AFTER, "Estimate")
    interval_keys(ax, about, alpha)
    are_upright = len(labels) > 8
    labels = [label.replace("\n", " ") if are_upright else label for label in labels]
    ax.set_xticks(x, [plain(label) for label in labels], rotation=90 * are_upright)
    ax.set_xlim(-0.5, len(labels) - 0.5)
    return _finish(ax, overall, f"{name} (treated units)", about)


def curve(
    at: Floats,
    joint: Joint,
    treated: Floats,
    overall: float,
    name: str,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The curve, over a histogram of the `treated` units' values within its range."""
    ax = new_axes(ax)
    order = np.argsort(at)
    colour = AFTER["color"]
    band = joint.band(alpha)[order]
    interval = joint.interval(alpha)[order]
    level = percent(1 - alpha)
    ax.plot(at[order], joint.estimates[order], color=colour, label="Estimate")
    ax.fill_between(
        at[order], *interval.T, color=colour, alpha=0.25, lw=0, label=f"{level} credible interval"
    )
    ax.fill_between(
        at[order], *band.T, color=colour, alpha=0.12, lw=0, label=f"{level} simultaneous band"
    )
    distinct = np.unique(treated[(treated >= at.min()) & (treated <= at.max())])
    edges = np.linspace(at.min(), at.max(), 31)
    if 1 < len(distinct) <= 60:  # Even bins would beat against whole numbers.
        edges = np.r_[at.min(), (distinct[1:] + distinct[:-1]) / 2, at.max()]
    counts = np.histogram(treated, edges)[0]
    heights = 0.1 * counts / max(counts.max(), 1)
    ax.stairs(
        heights,
        edges,
        fill=True,
        color="0.7",
        transform=ax.get_xaxis_transform(),
        label="Treated units",
    )
    low = min(band.min(), 0.0)
    high = max(band.max(), 0.0)
    if high > low:
        ax.set_ylim(low - 0.16 * (high - low), high + 0.04 * (high - low))
    return _finish(ax, overall, name, about)


def _finish(ax: "Axes", overall: float, name: str, about: About) -> "Axes":
    ax.axhline(0, color="0.4", lw=0.8, zorder=0)
    ax.axhline(overall, color="black", lw=0.8, ls="--", label="Overall effect")
    ax.set(xlabel=plain(name), ylabel=plain(about.effect_label))
    legend_above(ax)
    return ax
