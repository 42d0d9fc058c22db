"""Several results side by side, as a regression table."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from didbayes import limits
from didbayes.errors import check_choice, check_integer, nearest
from didbayes.results.columns import FIGURES, Column, read_column
from didbayes.results.effects import check_alpha
from didbayes.results.naming import named
from didbayes.results.plots import estimates as plots
from didbayes.results.text.footer import Entries, Panels, footer_rows
from didbayes.results.text.grid import Grid
from didbayes.results.text.legend import explain, star_levels
from didbayes.results.text.paper_table import PaperTable
from didbayes.results.text.printing import number_format, percent
from didbayes.results.text.row_order import merged_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(PaperTable):
    """A regression table, as `compare` returns it."""

    _points: pd.DataFrame
    _outcome: str

    def tidy(self) -> pd.DataFrame:
        """The table's numbers, with one row per result and term, and last any ``panel``."""
        panel = ["panel"] if self._points["panel"].any() else []
        return self._points[["model", "term", *FIGURES, *panel]].copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw event studies on one axis of event times, and other results as a forest plot.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        points = self._points
        if points["event_time"].isna().any():
            groups = points["panel"] + points["row"]
            return plots.forest(points.assign(term=groups), self._outcome, ax)
        order = points.sort_values("place", kind="stable")["series"].unique()
        models = pd.Categorical(points["series"], order)
        return plots.event_studies(points.assign(model=models), self._outcome, ax)


def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    uncertainty: str = "sd",
    alpha: float = 0.05,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    notes: str | Sequence[str] = (),
    coefficient: str | Sequence[str] = (),
    rows: Mapping[str, Any] | Sequence[Any] | None = None,
    headings: Mapping[str, Sequence[str]] | None = None,
    caption: str = "",
    label: str = "",
) -> Comparison:
    """Put fits or aggregates side by side in a table for a paper.

    Parameters
    ----------
    results : mapping or sequence
        The columns, by name: our results, or fitted models of statsmodels, linearmodels or
        pyfixest. A staggered fit shows its overall effect and then its cells. A mapping of such
        mappings gives panels, one above another.
    uncertainty : {"sd", "interval"}
        What stands under each estimate.
    alpha : float
        Significance level; 0.05 gives 95% intervals.
    digits : int, optional
        Decimal places. By default each column has those that its own scale needs.
    stars : bool or sequence of float
        True marks tail probabilities under 0.1, 0.05 and 0.01; or give your own levels.
    terms : sequence of str, optional
        The terms to show, in order. By default all.
    labels : mapping, optional
        New names for terms, outcomes and covariates. Terms of different columns that get one name
        share a row.
    notes : str or sequence of str
        Added after the notes that explain the brackets and stars.
    coefficient : str or sequence of str
        The name of the treatment in other packages' models, or its names. Only that coefficient is
        then shown, as "ATT".
    rows : mapping or sequence, optional
        Your own rows, such as ``{"State trends": ["No", "Yes"]}``, with values in the columns'
        order, by column or by panel. A sequence may mix such mappings with the standard rows
        "observations", "units", "treated_units", "clusters", "weights", "mean_before" and
        "pretrend", which then replace the usual counts.
    headings : mapping, optional
        Headings that span columns, each with the names of its adjacent columns.
    caption, label : str
        The table's title, and LaTeX's label for it. With a caption, the LaTeX is a whole float.

    Returns
    -------
    Comparison
        It prints, and has ``save()``, ``as_text()``, ``as_markdown()``, ``as_html()``,
        ``as_latex()``, ``as_dataframe()``, ``tidy()`` and ``plot()``.

    Examples
    --------
    >>> from didbayes import compare, did_bayes, did_classic, simulate
    >>> data = simulate.smooth(n=300, seed=0)
    >>> fits = [fit("dy ~ x1 + x2", data, treat="treat") for fit in (did_bayes, did_classic)]
    >>> list(compare(fits).as_dataframe().loc["Method"])
    ['DR Bayes', 'DR']
    """
    check_choice("uncertainty", uncertainty, ["sd", "interval"])
    check_alpha(alpha)
    if digits is not None:
        check_integer("digits", digits, 0, limits.DIGITS)
    if label and not (caption and re.fullmatch(r"[\w:.-]+", label, re.ASCII)):
        raise ValueError(f"label={label!r} needs a caption=, and only letters, digits and : . - _")
    levels = star_levels(stars)
    panels = _read_panels(results, alpha, _as_list(coefficient))
    columns = [column for panel in panels.values() for column in panel.values()]
    names = list(dict.fromkeys(name for panel in panels.values() for name in panel))
    labels = dict(labels or {})

    def rename(name: str) -> str:
        return str(labels.get(name, name))

    points = _all_points(panels)
    _check_names(points, columns, labels, _as_list(terms))
    points = _shown(points, _as_list(terms), rename)
    footer, covariate_notes = footer_rows(panels, names, rows, rename)
    bodies = {
        str(panel): _estimate_rows(part, names, uncertainty, digits, levels)
        for panel, part in points.groupby("panel", sort=False)
    }
    sections, titles = _stack(bodies, footer, panels, names)
    spans = _spans(headings or {}, names)
    grid = Grid(sections, ["", *names], str(caption), "center", spans, titles, label)
    all_notes = explain(columns, points, uncertainty, alpha, levels)
    all_notes += [*covariate_notes, *map(str, _as_list(notes))]

    series = (points["panel"] + ", ").where(points["panel"] != "", "") + points["model"]
    series += points["prior"]
    prefix = points["title"] + ": " if points["row"].nunique() > 1 else ""
    points = points.assign(series=series, label=prefix + series, level=percent(1 - alpha))
    outcomes = {
        rename(column.outcome)
        + (", as a share of its counterfactual" if "relative" in column.features else "")
        for column in columns
    }
    return Comparison("", [grid], all_notes, points, outcomes.pop() if len(outcomes) == 1 else "")


def _as_list(values: Any) -> list[Any]:
    return [values] if isinstance(values, str) else [] if values is None else list(values)


def _read_panels(results: Any, alpha: float, coefficient: list[str]) -> Panels:
    given = named(results, "compare()")
    is_panel = [isinstance(value, Mapping | list | tuple) for value in given.values()]
    if any(is_panel) and not all(is_panel):
        raise ValueError("compare() takes either results, or panels that are mappings of results.")
    panels = {
        title: {
            name: read_column(name, result, alpha, coefficient)
            for name, result in named(panel, "compare()").items()
        }
        for title, panel in (given if all(is_panel) else {"": given}).items()
    }
    features = (column.features for panel in panels.values() for column in panel.values())
    if coefficient and not any("foreign" in each for each in features):
        raise ValueError("coefficient= applies to other packages' models, and there is none.")
    return panels


def _all_points(panels: Panels) -> pd.DataFrame:
    columns = ((title, *pair) for title, panel in panels.items() for pair in panel.items())
    parts = [
        column.points.assign(
            panel=title, model=name, place=place, bayesian=column.bayesian, draws=column.draws
        )
        for place, (title, name, column) in enumerate(columns)
    ]
    return pd.concat(parts, ignore_index=True)


def _check_names(
    points: pd.DataFrame, columns: list[Column], labels: dict[str, str], terms: list[str]
) -> None:
    others = (name for column in columns for name in (column.outcome, *(column.covariates or [])))
    known = list(points["term"])
    for option, names, valid in (("labels", labels, [*known, *others]), ("terms", terms, known)):
        for name in names:
            if name not in valid:
                raise ValueError(
                    f"{option}= names {name!r}, which no result has. {nearest(name, valid)}"
                )
    for (panel, model), part in points.groupby(["panel", "model"], sort=False) if terms else []:
        if (panel or part["event_label"].eq("").all()) and not part["term"].isin(terms).any():
            raise ValueError(
                f"terms= leaves nothing of {model!r}. For another package's model, name its "
                "treatment with coefficient=."
            )


def _shown(points: pd.DataFrame, terms: list[str], rename: Callable[[str], str]) -> pd.DataFrame:
    """In the table's order, with the `title` of each one's `row`."""
    parts = []
    for _, panel in points.groupby("panel", sort=False):
        order = list(dict.fromkeys(terms)) if terms else merged_terms(panel)
        parts += [panel[panel["term"] == term] for term in order]
    points = pd.concat(parts, ignore_index=True)
    points["title"] = points["term"].map(rename)
    # Two terms of one column keep a row each, even if they get one name.
    turn = points.groupby(["place", "title"]).cumcount()
    return points.assign(row=points["title"] + "\n" + turn.astype(str))


def _estimate_rows(
    points: pd.DataFrame,
    names: list[str],
    uncertainty: str,
    digits: int | None,
    levels: list[float],
) -> list[list[str]]:
    formats = {
        model: number_format(part, 3) if digits is None else f"{{:.{digits}f}}".format
        for model, part in points.groupby("model")
    }
    body = []
    for _, part in points.groupby("row", sort=False):
        upper = dict.fromkeys(names, "")
        lower = dict.fromkeys(names, "")
        for point in part.itertuples():
            write = formats[point.model]
            stars = sum(point.p_value < level for level in levels)
            upper[point.model] = write(point.estimate) + "*" * stars
            interval = f"[{write(point.conf_low)}, {write(point.conf_high)}]"
            lower[point.model] = f"({write(point.std_error)})" if uncertainty == "sd" else interval
        body += [[part["title"].iloc[0], *upper.values()], ["", *lower.values()]]
    return body


def _stack(
    bodies: dict[str, list[list[str]]], footer: dict[str, Entries], panels: Panels, names: list[str]
) -> tuple[list[list[list[str]]], dict[int, str]]:
    """A row that is the same in every panel stands once, at the foot."""
    foot = []
    for title, entries in footer.items():
        by_column = [
            {entries.get((panel, name), "") for panel in bodies if name in panels[panel]} or {""}
            for name in names
        ]
        if all(len(texts) == 1 for texts in by_column):
            foot.append([title, *(texts.pop() for texts in by_column)])
            continue
        for panel, body in bodies.items():
            body.append([title, *(entries.get((panel, name), "") for name in names)])
    titles = {number: title for number, title in enumerate(bodies) if title}
    return [section for section in (*bodies.values(), foot) if section], titles


def _spans(headings: Mapping[str, Sequence[str]], names: list[str]) -> list[tuple[str, int, int]]:
    spans = []
    taken: set[int] = set()
    for heading, members in headings.items():
        members = list(map(str, _as_list(members)))
        for member in members:
            if member not in names:
                raise ValueError(f"headings= names no column {member!r}. {nearest(member, names)}")
        places = {names.index(member) for member in members}
        if not places or max(places) - min(places) >= len(places) or taken & places:
            raise ValueError(
                f"The columns under {heading!r} must be adjacent, and under no other heading."
            )
        taken |= places
        spans.append((str(heading), min(places) + 1, len(places)))
    return sorted(spans, key=lambda span: span[1])
