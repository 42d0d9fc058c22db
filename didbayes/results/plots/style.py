"""The house style. Shape and fill carry every distinction, so figures survive greyscale."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from didbayes.arrays import Flags, Floats
from didbayes.data.periods.clock import period_name
from didbayes.results.about import About
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


BEFORE: dict[str, Any] = {"color": "#b4611c", "marker": "o", "markerfacecolor": "white"}
AFTER: dict[str, Any] = {"color": "#17406d", "marker": "s"}
REFERENCE: dict[str, Any] = {"color": "black", "marker": "x"}
_NO_WIDTH = "\u200b"
MARKERS = "osD^vP<>Xh"
MOST_POINTS = 41


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as module
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: install it, or didbayes's 'plot' extra."
        ) from None
    return module


def new_axes(
    ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0), style: bool = False
) -> "Axes":
    """New axes in the house style; the user's own are left as they are."""
    if ax is None:
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
        style = True
    assert ax is not None
    if style:
        ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextmanager
def cohort_panels(
    cohorts: int, about: About, label: str, *, share: bool
) -> Iterator[tuple[list["Axes"], int]]:
    """Axes for each cohort, and how many ticks fit on one. They get one legend at the end."""
    across = 1 if cohorts <= 3 else 2 if cohorts <= 8 else 3
    down = -(-cohorts // across)
    size = (3.0 + 3.4 * across, 1.3 + 1.9 * down)
    figure, grid = pyplot().subplots(
        down, across, figsize=size, sharey=share, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[cohorts:]:
        spare.remove()
    panels = [new_axes(panel, style=True) for panel in grid.flat[:cohorts]]
    yield panels, 6 if across > 1 else 12
    keys: dict[str, Any] = {}
    for panel in panels:
        handles, names = panel.get_legend_handles_labels()
        keys |= dict(zip(names, handles, strict=True))
    figure.supxlabel(plain(about.time_name), fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    figure.legend(
        keys.values(), keys, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
    )


def plain(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def cohort_title(cohort: float, about: About) -> str:
    return plain(f"Cohort {period_name(about.labels[cohort])}")


def draw_points(
    ax: "Axes", x: Floats, figures: Floats, style: dict[str, Any], label: str | None
) -> None:
    """Columns of `figures`: the estimate, the interval, and optionally the band."""
    if len(x) == 0:
        return
    if figures.shape[1] > 3:
        ax.vlines(x, figures[:, 3], figures[:, 4], color=style["color"], lw=6, alpha=0.22)
    ax.vlines(x, figures[:, 1], figures[:, 2], color=style["color"], lw=1.4)
    # matplotlib leaves a label that starts with an underscore out of the legend.
    label = _NO_WIDTH + label if label and label.startswith("_") else label
    ax.plot(x, figures[:, 0], ls="", markersize=5, label=label, zorder=3, **style)


def draw_line(ax: "Axes", x: Floats, figures: Floats, style: dict[str, Any], label: str) -> None:
    """`draw_points`, for more of them than fit side by side."""
    if len(x) < 2:
        draw_points(ax, x, figures, style, label)
        return
    colour = style["color"]
    ax.fill_between(x, figures[:, 3], figures[:, 4], color=colour, alpha=0.22, lw=0)
    ax.plot(x, figures[:, 1:3], color=colour, lw=0.6)
    ax.plot(x, figures[:, 0], color=colour, lw=1.8, label=label, zorder=3)


def draw_path(
    ax: "Axes",
    x: Floats,
    figures: Floats,
    after: Flags,
    references: list[float],
    about: About,
    alpha: float,
) -> None:
    draw = draw_points if len(x) <= MOST_POINTS else draw_line
    draw(ax, x[~after], figures[~after], BEFORE, "Before treatment")
    draw(ax, x[after], figures[after], AFTER, "After treatment")
    if references:
        ax.plot(
            references,
            np.zeros(len(references)),
            ls="",
            label="Reference period",
            zorder=3,
            **REFERENCE,
        )
    earlier = np.append(x[~after], references)
    if after.any() and len(earlier):
        ax.axvline((earlier.max() + x[after].min()) / 2, color="0.4", lw=0.8, ls=":")
    interval_keys(ax, about, alpha)


def interval_keys(ax: "Axes", about: About, alpha: float) -> None:
    level = percent(1 - alpha)
    ax.plot([], [], color="black", lw=1.4, label=f"{level} {about.interval_name} interval")
    ax.plot([], [], color="black", lw=6, alpha=0.22, label=f"{level} simultaneous band")


def label_ticks(
    ax: "Axes", positions: Floats, about: About | None, most: int = 12, *, zero: bool = True
) -> None:
    """Label periods as the user does, or (without `about`) event times, keeping 0 among them."""
    if zero:
        ax.axhline(0, color="0.4", lw=0.8, zorder=0)
    names = [f"{p:g}" if about is None else period_name(about.labels[p]) for p in positions]
    every = -(-len(names) * max(4, *map(len, names)) // (most * (7 if about is None else 4)))
    first = int(np.abs(positions).argmin()) % every if about is None else 0
    ax.set_xticks(
        positions[first::every],
        [
            plain(name).replace("-", "−") if about is None else plain(name)
            for name in names[first::every]
        ],
    )
    margin = np.diff(positions).min() / 2 if len(positions) > 1 else 0.5
    ax.set_xlim(positions[0] - margin, positions[-1] + margin)


def legend_above(ax: "Axes", columns: int = 3) -> None:
    """Above the axes, where it can hide nothing."""
    legend = ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    for text in legend.get_texts():
        text.set_text(text.get_text().removeprefix(_NO_WIDTH))
