"""Figures for a paper. Shape and fill carry every distinction, so they survive greyscale."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats
from didbayes.data.periods.clock import period_name
from didbayes.estimators.shared.records import SCORE_BINS
from didbayes.joint.law import Joint
from didbayes.results.about import About
from didbayes.results.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEFORE: dict[str, Any] = {"color": "#b4611c", "marker": "o", "markerfacecolor": "white"}
_AFTER: dict[str, Any] = {"color": "#17406d", "marker": "s"}
_REFERENCE: dict[str, Any] = {"color": "black", "marker": "x"}
_MARKERS = "osD^vP<>Xh"


def density(joint: Joint, term: str, about: About, alpha: float, ax: "Axes | None") -> "Axes":
    """The law of one effect, with its interval shaded."""
    from scipy.stats import gaussian_kde, norm

    ax = _axes(ax)
    estimate, sd, (low, high) = joint.estimates[0], joint.sd()[0], joint.interval(alpha)[0]
    if sd > 0:
        left, right = joint.interval(min(alpha, 0.001))[0]
        grid = np.union1d(np.linspace(left, right, 300), [low, high])
        height = (
            norm.pdf(grid, estimate, sd) if joint.normal else gaussian_kde(joint.draws[:, 0])(grid)
        )
        ax.plot(grid, height, color=_AFTER["color"])
        inside = (grid >= low) & (grid <= high)
        label = f"{percent(1 - alpha)} {about.interval_name} interval"
        ax.fill_between(
            grid[inside], height[inside], color=_AFTER["color"], alpha=0.2, lw=0, label=label
        )
        if grid[0] - 2 * sd < 0 < grid[-1] + 2 * sd:
            ax.axvline(0, color="0.4", lw=0.8, ls=":", label="No effect")
    ax.axvline(estimate, color="black", lw=1, ls="--", label="Estimate")
    ax.set_ylim(bottom=0)
    ax.set_xlabel(_plain(f"{term}: effect on {about.outcome}"))
    ax.set_ylabel("Posterior density" if about.bayesian else "Density")
    _legend(ax)
    return ax


def aggregate(
    kind: str,
    keys: Floats,
    references: list[float],
    joint: Joint,
    about: About,
    alpha: float,
    ax: "Axes | None",
) -> "Axes":
    """An event study, or effects by cohort or period."""
    ax = _axes(ax)
    figures = np.column_stack([joint.estimates, joint.interval(alpha), joint.band(alpha)])
    if kind == "event":
        _path(ax, keys, figures, keys >= 0, references, about, alpha)
        _ticks(ax, np.union1d(keys, references), None)
        ax.set_xlabel("Periods since treatment")
    else:
        _points(ax, keys, figures, _AFTER, "Estimate")
        _interval_keys(ax, about, alpha)
        _ticks(ax, keys, about)
        ax.set_xlabel("Cohort" if kind == "cohort" else _plain(about.time_name))
    ax.set_ylabel(_plain(f"Effect on {about.outcome}"))
    _legend(ax)
    return ax


def cells(
    cohorts: Floats, times: Floats, joint: Joint, about: About, alpha: float, ax: "Axes | None"
) -> "Axes":
    """The group-time effects: a panel per cohort, or side by side on the axes given."""
    figures = np.column_stack([joint.estimates, joint.interval(alpha), joint.band(alpha)])
    distinct = np.unique(cohorts)
    periods = np.union1d(times, list(about.references.values()))
    label = _plain(f"Effect on {about.outcome}")
    if ax is not None:
        spacing = 0.7 * np.diff(periods).min() / len(distinct)
        for number, cohort in enumerate(distinct):
            shifted = times + spacing * (number - (len(distinct) - 1) / 2)
            style = {"color": f"C{number % 10}", "marker": _MARKERS[number % len(_MARKERS)]}
            before, after = (
                (cohorts == cohort) & (times < cohort),
                (cohorts == cohort) & (times >= cohort),
            )
            _points(
                ax, shifted[before], figures[before, :3], style | {"markerfacecolor": "white"}, None
            )
            _points(ax, shifted[after], figures[after, :3], style, _cohort_title(cohort, about))
        _ticks(ax, periods, about)
        ax.set(xlabel=_plain(f"{about.time_name} (hollow: before treatment)"), ylabel=label)
        _legend(ax)
        return ax
    across = 1 if len(distinct) <= 3 else 2 if len(distinct) <= 8 else 3
    down = -(-len(distinct) // across)
    size = (3.0 + 3.4 * across, 1.3 + 1.9 * down)
    figure, grid = _pyplot().subplots(
        down, across, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for spare in grid.flat[len(distinct) :]:
        spare.remove()
    keys: dict[str, Any] = {}
    for panel, cohort in zip(grid.flat, distinct, strict=False):
        own = cohorts == cohort
        reference = [about.references[cohort]] if cohort in about.references else []
        _path(
            _axes(panel, style=True),
            times[own],
            figures[own],
            times[own] >= cohort,
            reference,
            about,
            alpha,
        )
        _ticks(panel, periods, about, most=6 if across > 1 else 12)
        panel.set_title(_cohort_title(cohort, about), loc="left", fontsize="medium")
        handles, names = panel.get_legend_handles_labels()
        keys |= dict(zip(names, handles, strict=True))
    figure.supxlabel(_plain(about.time_name), fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    figure.legend(
        keys.values(), keys, loc="outside upper center", ncols=3, frameon=False, fontsize="small"
    )
    return grid.flat[0]


def overlap(counts: Floats, term: str, comparison: str, ax: "Axes | None") -> "Axes":
    """Mirrored histograms of the propensity scores."""
    ax = _axes(ax)
    controls, treated = counts / counts.sum(axis=1, keepdims=True)
    bars: dict[str, Any] = {"x": SCORE_BINS[:-1], "width": np.diff(SCORE_BINS), "align": "edge"}
    ax.bar(
        height=treated,
        color=_AFTER["color"],
        edgecolor="white",
        label=f"Treated ({counts[1].sum():,})",
        **bars,
    )
    ax.bar(
        height=-controls,
        color="white",
        edgecolor=_BEFORE["color"],
        label=f"{comparison.capitalize()} ({counts[0].sum():,})",
        **bars,
    )
    ax.axhline(0, color="black", lw=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: percent(round(abs(share), 6)))
    ax.set(xlim=(0, 1), xlabel=_plain(f"Propensity score, {term}"), ylabel="Share of the arm")
    _legend(ax)
    return ax


def forest(rows: pd.DataFrame, outcome: str, ax: "Axes | None") -> "Axes":
    """One line per row of `rows`, which has a label, an estimate and limits."""
    ax = _axes(ax, size=(6.4, 1.2 + 0.3 * len(rows)))
    position = -(np.arange(len(rows)) + 0.6 * pd.factorize(rows["term"])[0])
    for bayesian, style in ((True, _AFTER), (False, _BEFORE)):
        own = (rows["bayesian"] == bayesian).to_numpy()
        ax.hlines(
            position[own],
            rows["conf_low"][own],
            rows["conf_high"][own],
            color=style["color"],
            lw=1.6,
        )
        if own.any():
            kind = "credible" if bayesian else "confidence"
            ax.plot(
                rows["estimate"][own],
                position[own],
                ls="",
                label=f"{rows['level'].iloc[0]} {kind} interval",
                **style,
            )
    ax.axvline(0, color="0.4", lw=0.8, ls=":")
    ax.set_yticks(position, [_plain(label) for label in rows["label"]])
    ax.set_ylim(position.min() - 0.7, 0.7)
    ax.set_xlabel(_plain(f"Effect on {outcome}" if outcome else "Effect"))
    _legend(ax)
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib: install it, or didbayes's 'plot' extra."
        ) from None
    return pyplot


def _axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0), style: bool = False) -> "Axes":
    """New axes in the house style; the user's own are left as they are."""
    if ax is None:
        ax, style = _pyplot().subplots(figsize=size, layout="constrained")[1], True
    assert ax is not None
    if style:
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _plain(text: str) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def _cohort_title(cohort: float, about: About) -> str:
    return _plain(f"Cohort {period_name(about.labels[cohort])}")


def _points(
    ax: "Axes", x: Floats, figures: Floats, style: dict[str, Any], label: str | None
) -> None:
    """Columns of `figures`: the estimate, the interval, and optionally the band."""
    if len(x) == 0:
        return
    if figures.shape[1] > 3:
        ax.vlines(x, figures[:, 3], figures[:, 4], color=style["color"], lw=6, alpha=0.22)
    ax.vlines(x, figures[:, 1], figures[:, 2], color=style["color"], lw=1.4)
    ax.plot(x, figures[:, 0], ls="", markersize=5, label=label, zorder=3, **style)


def _path(
    ax: "Axes",
    x: Floats,
    figures: Floats,
    after: Flags,
    references: list[float],
    about: About,
    alpha: float,
) -> None:
    _points(ax, x[~after], figures[~after], _BEFORE, "Before treatment")
    _points(ax, x[after], figures[after], _AFTER, "After treatment")
    if references:
        ax.plot(
            references,
            np.zeros(len(references)),
            ls="",
            label="Reference period",
            zorder=3,
            **_REFERENCE,
        )
    earlier = np.append(x[~after], references)
    if after.any() and len(earlier):
        ax.axvline((earlier.max() + x[after].min()) / 2, color="0.4", lw=0.8, ls=":")
    _interval_keys(ax, about, alpha)


def _interval_keys(ax: "Axes", about: About, alpha: float) -> None:
    level = percent(1 - alpha)
    ax.plot([], [], color="black", lw=1.4, label=f"{level} {about.interval_name} interval")
    ax.plot([], [], color="black", lw=6, alpha=0.22, label=f"{level} simultaneous band")


def _ticks(ax: "Axes", positions: Floats, about: About | None, most: int = 12) -> None:
    """Label periods as the user does, or (without `about`) event times, keeping 0 among them."""
    ax.axhline(0, color="0.4", lw=0.8, zorder=0)
    names = [f"{p:g}" if about is None else period_name(about.labels[p]) for p in positions]
    every = -(-len(names) * max(4, *map(len, names)) // (most * (7 if about is None else 4)))
    first = int(np.abs(positions).argmin()) % every if about is None else 0
    ax.set_xticks(
        positions[first::every],
        [
            _plain(name).replace("-", "−") if about is None else _plain(name)
            for name in names[first::every]
        ],
    )
    margin = np.diff(positions).min() / 2 if len(positions) > 1 else 0.5
    ax.set_xlim(positions[0] - margin, positions[-1] + margin)


def _legend(ax: "Axes") -> None:
    """Above the axes, where it can hide nothing."""
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False, fontsize="small"
    )
