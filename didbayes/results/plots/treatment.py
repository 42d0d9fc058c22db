"""Who is treated when, and who is missing."""

from typing import TYPE_CHECKING

import numpy as np

from didbayes.data.periods.clock import period_name
from didbayes.data.treatment_paths import (
    TreatmentMap,
    carried_forward,
    changes_in,
    lay_out,
    require_room,
)
from didbayes.results.about import About
from didbayes.results.plots.style import AFTER, legend_above, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNTREATED = "#dfe6ee"
_MISSING = "#f0c896"
_MOST_LABELS = 55
_MOST_ROWS = 4_000


def draw_treatment(chart: TreatmentMap, about: About, ax: "Axes | None") -> "Axes":
    """Units are sorted by their first treatment and first change, so that like paths form bands."""
    require_room(int(chart.units.max()) + 1, len(np.unique(chart.times)))
    values, periods = lay_out(chart.values, chart.units, chart.times)
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    values = values[present]
    named = chart.labels if len(present) <= _MOST_LABELS else None
    ax = new_axes(ax, (7.0, max(4.5, 1.5 + 0.13 * len(present) * (named is not None))))
    from matplotlib.colors import LinearSegmentedColormap

    known = ~np.isnan(values)
    changes = changes_in(values)
    first = values[np.arange(len(values)), known.argmax(axis=1)]
    change = np.where(changes.any(axis=1), changes.argmax(axis=1), values.shape[1])
    paths = np.nan_to_num(carried_forward(values), nan=-np.inf)
    order = np.lexsort((*known.T[::-1], *-paths.T[::-1], change, -first))
    colours = LinearSegmentedColormap.from_list("treatment", [_UNTREATED, AFTER["color"]])
    low = min(float(np.nanmin(values)), 0.0)
    high = float(np.nanmax(values))
    # A few extreme doses would leave all the others one colour.
    top = float(np.quantile(values[values > low], 0.98, method="higher")) if high > low else high
    image = ax.imshow(
        values[order[:: 1 + len(order) // _MOST_ROWS]],
        cmap=colours.with_extremes(bad=_MISSING),
        vmin=low,
        vmax=top,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, values.shape[1] - 0.5, len(values) - 0.5, -0.5),
    )
    keys = {"Missing": _MISSING} if not known.all() else {}
    if np.isin(values[known], (0, 1)).all():
        keys = {"Untreated": _UNTREATED, "Treated": AFTER["color"]} | keys
    else:
        ax.figure.colorbar(
            image, ax=ax, label=plain(chart.name), extend="max" if top < high else "neither"
        )
    for label, colour in keys.items():
        ax.plot([], [], "s", color=colour, markersize=9, label=label)
    if keys:
        legend_above(ax)
    names = [plain(period_name(about.labels[period])) for period in periods]
    every = -(-len(names) * max(4, *map(len, names)) // 48)
    ax.set_xticks(range(0, len(names), every), names[::every])
    if named is not None:
        ax.set_yticks(
            range(len(order)), [plain(str(named[k])) for k in present[order]], fontsize="x-small"
        )
    ax.set_xlabel(plain(about.time_name))
    ax.set_ylabel(f"{chart.noun.capitalize()}s ({len(values):,}), sorted by treatment")
    return ax
