"""The figures of effects before and after a prior."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.joint.distribution import Joint
from didbayes.results.about import About
from didbayes.results.plots.estimates import density, heights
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

_FIGURES = ["estimate", "conf_low", "conf_high"]


def before_and_after(
    before: pd.DataFrame, after: pd.DataFrame, about: About, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Two lines for each term of these tidy tables."""
    many = len(after) > 15
    ax = new_axes(ax, size=(6.4, 1.4 + (0.2 if many else 0.4) * len(after)))
    position = -np.arange(len(after))
    sides = ((before, 0.18, BEFORE, "Unpooled"), (after, -0.18, AFTER, "Partially pooled"))
    for table, shift, style, label in sides:
        ax.hlines(position + shift, table["conf_low"], table["conf_high"], style["color"], lw=1.3)
        ax.plot(
            table["estimate"], position + shift, ls="", ms=3 if many else 5, label=label, **style
        )
    ax.plot([], [], color="black", lw=1.3, label=f"{percent(1 - alpha)} interval")
    ax.axvline(0, color="0.4", lw=0.8, ls=":")
    ax.set_yticks(position, map(plain, after.index), fontsize="x-small" if many else "medium")
    ax.set(ylim=(0.3 - len(after), 0.7), xlabel=plain(about.effect_label))
    legend_above(ax)
    return ax


def smoothed_path(
    before: pd.DataFrame, after: pd.DataFrame, about: About, alpha: float, ax: "Axes | None"
) -> "Axes":
    """The event study as it was, and beside it the terms that were smoothed."""
    ax = new_axes(ax)
    times = after["event_time"].to_numpy(float)
    smoothed = after["pooled"].to_numpy()
    shift = 0.12 * np.diff(times).min() * smoothed
    draw_points(ax, times - shift, before[_FIGURES].to_numpy(), BEFORE, "Unsmoothed")
    later = (times + shift)[smoothed]
    draw_points(ax, later, after[_FIGURES].to_numpy()[smoothed], AFTER, "Smoothed")
    ax.plot(later, after["estimate"][smoothed], color=AFTER["color"], lw=0.8)
    ax.plot([], [], color="black", lw=1.4, label=f"{percent(1 - alpha)} interval")
    references = sorted(
        e for e in set(about.reference_events().values()) - set(times) if e > times[0]
    )
    ax.plot(references, np.zeros(len(references)), ls="", **REFERENCE)
    label_ticks(ax, np.union1d(times, references), None)
    ax.set(xlabel=plain(about.event_label), ylabel=plain(about.effect_label))
    legend_above(ax)
    return ax


def prior_and_data(
    prior: tuple[float, float],
    data: Joint,
    posterior: Joint,
    term: str,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """The three densities of one effect."""
    ax = density(posterior, term, about, alpha, ax)
    mean, sd = prior
    reach = 3 * min(sd, data.sd().item())
    ends = [*data.interval(0.002)[0], *posterior.interval(0.002)[0], mean - reach, mean + reach]
    grid = np.linspace(min(ends), max(ends), 400)
    of_prior = np.exp(-(((grid - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    ax.plot(grid, of_prior, ":", color="black", label="Prior")
    ax.plot(grid, heights(data, grid), "--", color=BEFORE["color"], label="Data alone")
    ax.set_ylim(0, 1.05 * max(np.max(line.get_ydata()) for line in (ax.lines[0], *ax.lines[-2:])))
    ax.set_ylabel("Density")
    legend_above(ax)
    return ax
