"""The figures of a fit, its aggregates and its diagnostics."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats
from didbayes.estimators.shared.records import SCORE_BINS
from didbayes.joint.distribution import Joint
from didbayes.results.about import About
from didbayes.results.plots.style import (
    AFTER,
    BEFORE,
    MARKERS,
    MOST_POINTS,
    cohort_panels,
    cohort_title,
    draw_path,
    draw_points,
    interval_keys,
    label_ticks,
    legend_above,
    new_axes,
    plain,
)
from didbayes.results.text.printing import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOISIER = 2.0


def density(joint: Joint, term: str, about: About, alpha: float, ax: "Axes | None") -> "Axes":
    """The distribution of one effect, with its interval shaded."""
    ax = new_axes(ax)
    estimate = joint.estimates[0]
    sd = joint.sd()[0]
    (low, high) = joint.interval(alpha)[0]
    if sd > 0:
        left, right = joint.interval(min(alpha, 0.001))[0]
        left, right = max(left, 2 * low - high), min(right, 2 * high - low)
        grid = np.union1d(np.linspace(left, right, 300), [low, high])
        height = heights(joint, grid)
        ax.plot(grid, height, color=AFTER["color"])
        inside = (grid >= low) & (grid <= high)
        label = f"{percent(1 - alpha)} {about.interval_name} interval"
        ax.fill_between(
            grid[inside], height[inside], color=AFTER["color"], alpha=0.2, lw=0, label=label
        )
        if grid[0] - 2 * sd < 0 < grid[-1] + 2 * sd:
            ax.axvline(0, color="0.4", lw=0.8, ls=":", label="No effect")
    ax.axvline(estimate, color="black", lw=1, ls="--", label="Estimate")
    ax.set_ylim(bottom=0)
    label = about.effect_label
    ax.set_xlabel(plain(term if about.transformed else f"{term}: {label[0].lower()}{label[1:]}"))
    ax.set_ylabel("Posterior density" if about.bayesian else "Density")
    legend_above(ax)
    return ax


def heights(joint: Joint, grid: Floats) -> Floats:
    """The density of one effect."""
    from scipy.stats import gaussian_kde, norm

    sd = joint.sd()[0]
    if joint.normal:
        return norm.pdf(grid, joint.estimates[0], sd)
    draws = joint.draws[:, 0]
    bandwidth = len(draws) ** -0.2 * sd / draws.std()  # Wild draws would flatten the curve.
    return gaussian_kde(draws, bandwidth)(grid)


def well_measured(events: Floats, sds: Floats, units: Floats) -> Flags:
    """Of a long event study, all but the ends that few `units` reach, if they are noisy."""
    if len(events) <= MOST_POINTS:
        return np.ones(len(events), dtype=bool)
    nearest = np.argsort(np.abs(events), kind="stable")[:MOST_POINTS]
    is_precise = (sds <= _NOISIER * np.median(sds[nearest])) | (units >= 0.75 * units.max())
    is_precise[nearest[: MOST_POINTS // 2]] = True
    return (events >= events[is_precise].min()) & (events <= events[is_precise].max())


def aggregate(
    kind: str,
    keys: Floats,
    references: list[float],
    joint: Joint,
    about: About,
    alpha: float,
    ax: "Axes | None",
    shown: Flags | None = None,
) -> "Axes":
    """An event study, or effects by cohort or period. If only some are `shown`, it says so."""
    ax = new_axes(ax)
    figures = np.column_stack([joint.estimates, joint.interval(alpha), joint.band(alpha)])
    if kind == "event":
        label = about.event_label
        if shown is not None and not shown.all():
            label += f" (the ends, to {keys[0]:g} and {keys[-1]:g}, are too noisy to show)"
            keys, figures = keys[shown], figures[shown]
        draw_path(ax, keys, figures, keys >= 0, references, about, alpha)
        label_ticks(ax, np.union1d(keys, references), None)
        ax.set_xlabel(plain(label))
    else:
        draw_points(ax, keys, figures, AFTER, "Estimate")
        interval_keys(ax, about, alpha)
        label_ticks(ax, keys, about)
        ax.set_xlabel("Cohort" if kind == "cohort" else plain(about.time_name))
    ax.set_ylabel(plain(about.effect_label))
    legend_above(ax)
    return ax


def cells(
    cohorts: Floats, times: Floats, joint: Joint, about: About, alpha: float, ax: "Axes | None"
) -> "Axes":
    """The group-time effects: a panel per cohort, or side by side on the axes given."""
    figures = np.column_stack([joint.estimates, joint.interval(alpha), joint.band(alpha)])
    distinct = np.unique(cohorts)
    periods = np.union1d(times, list(about.references.values()))
    label = plain(about.effect_label)
    if ax is not None:
        spacing = 0.7 * np.diff(periods).min() / len(distinct)
        for number, cohort in enumerate(distinct):
            shifted = times + spacing * (number - (len(distinct) - 1) / 2)
            style = {"color": f"C{number % 10}", "marker": MARKERS[number % len(MARKERS)]}
            before = (cohorts == cohort) & (times < cohort)
            after = (cohorts == cohort) & (times >= cohort)
            draw_points(
                ax, shifted[before], figures[before, :3], style | {"markerfacecolor": "white"}, None
            )
            draw_points(ax, shifted[after], figures[after, :3], style, cohort_title(cohort, about))
        label_ticks(ax, periods, about)
        ax.set(xlabel=plain(f"{about.time_name} (hollow: before treatment)"), ylabel=label)
        legend_above(ax)
        return ax
    with cohort_panels(len(distinct), about, label, share=True) as (panels, ticks):
        for panel, cohort in zip(panels, distinct, strict=True):
            in_cohort = cohorts == cohort
            has_reference = cohort in about.references and about.has_leads
            reference = [about.references[cohort]] if has_reference else []
            after = times[in_cohort] >= cohort
            draw_path(panel, times[in_cohort], figures[in_cohort], after, reference, about, alpha)
            label_ticks(panel, periods, about, ticks)
            panel.set_title(cohort_title(cohort, about), loc="left", fontsize="medium")
    return panels[0]


def overlap(
    shares: Floats, sizes: tuple[int, int], term: str, comparison: str, ax: "Axes | None"
) -> "Axes":
    """Mirrored histograms of the propensity scores."""
    ax = new_axes(ax)
    controls, treated = shares
    bars: dict[str, Any] = {"x": SCORE_BINS[:-1], "width": np.diff(SCORE_BINS), "align": "edge"}
    ax.bar(
        height=treated,
        color=AFTER["color"],
        edgecolor="white",
        label=f"Treated ({sizes[1]:,})",
        **bars,
    )
    ax.bar(
        height=-controls,
        color="white",
        edgecolor=BEFORE["color"],
        label=f"{comparison.capitalize()} ({sizes[0]:,})",
        **bars,
    )
    ax.axhline(0, color="black", lw=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: percent(round(abs(share), 6)))
    ax.set(xlim=(0, 1), xlabel=plain(f"Propensity score, {term}"), ylabel="Share of the arm")
    legend_above(ax)
    return ax


def forest(rows: pd.DataFrame, outcome: str, ax: "Axes | None") -> "Axes":
    """One line per row of `rows`, which has a label, an estimate and limits."""
    ax = new_axes(ax, size=(6.4, 1.2 + 0.3 * len(rows)))
    position = -(np.arange(len(rows)) + 0.6 * pd.factorize(rows["term"])[0])
    for bayesian, style in ((True, AFTER), (False, BEFORE)):
        of_kind = (rows["bayesian"] == bayesian).to_numpy()
        ax.hlines(
            position[of_kind],
            rows["conf_low"][of_kind],
            rows["conf_high"][of_kind],
            color=style["color"],
            lw=1.6,
        )
        if of_kind.any():
            kind = "credible" if bayesian else "confidence"
            ax.plot(
                rows["estimate"][of_kind],
                position[of_kind],
                ls="",
                label=f"{rows['level'].iloc[0]} {kind} interval",
                **style,
            )
    ax.axvline(0, color="0.4", lw=0.8, ls=":")
    ax.set_yticks(position, [plain(label) for label in rows["label"]])
    ax.set_ylim(position.min() - 0.7, 0.7)
    ax.set_xlabel(plain(f"Effect on {outcome}" if outcome else "Effect"))
    legend_above(ax)
    return ax


def terms(table: pd.DataFrame, about: About, alpha: float, ax: "Axes | None") -> "Axes":
    """A line for each row of a tidy table, with a gap between joined results."""
    groups = table.get("result", "")
    rows = table.assign(
        label=table["term"], term=groups, bayesian=about.bayesian, level=percent(1 - alpha)
    )
    ax = forest(rows, "", ax)
    ax.set_xlabel(plain(about.effect_label))
    return ax


def event_studies(rows: pd.DataFrame, outcome: str, ax: "Axes | None") -> "Axes":
    """Each model's path in `rows`, side by side on one axis of event times."""
    ax = new_axes(ax)
    models = rows.groupby("model", observed=True)
    times = np.unique(rows["event_time"].to_numpy(dtype=float))
    step = np.diff(times).min() if len(times) > 1 else 1.0
    for number, (name, model_rows) in enumerate(models):
        shift = step * min(0.2, 0.7 / len(models)) * (number - (len(models) - 1) / 2)
        style = {"color": f"C{number % 10}", "marker": MARKERS[number % len(MARKERS)]}
        figures = model_rows[["estimate", "conf_low", "conf_high"]].to_numpy()
        draw_points(
            ax, model_rows["event_time"].to_numpy(dtype=float) + shift, figures, style, plain(name)
        )
    if times[0] < 0 <= times[-1]:
        ax.axvline(-step / 2, color="0.4", lw=0.8, ls=":")
    label_ticks(ax, np.union1d(times, [-step] if times[0] < -step < times[-1] else []), None)
    effect = f"Effect on {outcome}" if outcome else "Effect"
    labels = rows["event_label"].unique()
    ax.set_xlabel(plain(labels[0]) if len(labels) == 1 else "Event time, in each fit's own units")
    ax.set_ylabel(plain(f"{effect}, with {rows['level'].iloc[0]} intervals"))
    legend_above(ax)
    return ax


def balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Each covariate's standardised difference, before and after weighting."""
    ax = new_axes(ax, size=(6.4, 1.3 + 0.3 * len(table)))
    position = -np.arange(len(table))
    before = table["std_diff_before"]
    after = table["std_diff_after"]
    ax.axvline(0, color="0.4", lw=0.8)
    ax.hlines(position, before, after, color="0.8", lw=1)
    ax.plot(before, position, ls="", label="Before weighting", **BEFORE)
    ax.plot(after, position, ls="", label="After weighting", **AFTER)
    names = (row if isinstance(row, str) else ", against ".join(row) for row in table.index)
    ax.set_yticks(position, [plain(name) for name in names])
    ax.set(ylim=(0.3 - len(table), 0.7), xlabel="Treated less controls, in pooled s.d.s")
    legend_above(ax)
    return ax
