"""The treated's mean outcome beside its counterfactual."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.results.about import About
from didbayes.results.plots.style import (
    AFTER,
    BEFORE,
    cohort_panels,
    cohort_title,
    label_ticks,
    legend_above,
    new_axes,
    plain,
)
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_paths(table: pd.DataFrame, about: About, alpha: float, ax: "Axes | None") -> "Axes":
    """`table` is that of `paths()`. Several cohorts get a panel each."""
    position = {label: at for at, label in about.labels.items()}
    table = table.assign(at=[position[time] for time in table["time"]])
    cohorts = [(position[name], rows) for name, rows in table.groupby("cohort", sort=False)]
    label = plain(f"Mean of {about.outcome}")
    if len(cohorts) == 1:
        ax = new_axes(ax)
        _draw(ax, cohorts[0][1], about, alpha, 12)
        ax.set(xlabel=plain(about.time_name), ylabel=label)
        legend_above(ax)
        return ax
    if ax is not None:
        raise ValueError("Each cohort needs its own axes: pass cohort= too, or leave ax= out.")
    with cohort_panels(len(cohorts), about, label, share=False) as (panels, ticks):
        for panel, (cohort, rows) in zip(panels, cohorts, strict=True):
            _draw(panel, rows, about, alpha, ticks)
            panel.set_title(cohort_title(cohort, about), loc="left", fontsize="medium")
    return panels[0]


def _draw(ax: "Axes", path: pd.DataFrame, about: About, alpha: float, ticks: int) -> None:
    at = path["at"].to_numpy()
    colour = BEFORE["color"]
    fitted = path["kind"] == "fitted"
    marker = "o" if len(at) <= 40 else ""
    ax.plot(at, path["observed"], color=AFTER["color"], marker=marker, ms=3, label="Treated")
    if fitted.any():
        ax.plot(
            at, path["counterfactual"].where(fitted), ":", color=colour, label="Fit to the past"
        )
    later = (path["event_time"] >= 0).to_numpy()
    # Without a reference period, the leads and the effects are forecasts from different periods.
    is_one_forecast = (path["kind"] == "reference").any()
    pieces = [path] if is_one_forecast else [path[later], path[~later]]
    pieces = [piece for piece in pieces if piece["conf_low"].count()]
    name = f"{percent(1 - alpha)} {about.interval_name} interval"
    for number, piece in enumerate(pieces):
        line_label, band_label = ("Counterfactual", name) if number == 0 else ("", "")
        forecast = piece["counterfactual"].mask(piece["kind"] == "fitted")
        limits = piece["at"], piece["conf_low"], piece["conf_high"]
        if forecast.count() > 1:
            ax.plot(piece["at"], forecast, "--", color=colour, label=line_label)
            ax.fill_between(*limits, color=colour, alpha=0.18, lw=0, label=band_label)
        else:
            ax.plot(piece["at"], forecast, "_", color=colour, label=line_label)
            ax.vlines(*limits, color=colour, alpha=0.3, lw=6, label=band_label)
    if later.any() and not later.all():
        ax.axvline((at[~later].max() + at[later].min()) / 2, color="0.4", lw=0.8, ls=":")
    label_ticks(ax, np.unique(at), about, ticks, zero=False)
