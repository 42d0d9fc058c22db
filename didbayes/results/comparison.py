"""Several results side by side, as a regression table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from didbayes import limits
from didbayes.errors import check_choice, check_integer, is_number, nearest
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.fit import Fit
from didbayes.results.naming import named_results
from didbayes.results.plots import estimates as plots
from didbayes.results.text.grid import Grid
from didbayes.results.text.paper_table import PaperTable
from didbayes.results.text.printing import number_format, percent
from didbayes.results.text.row_order import merged_terms, term_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The settings of a plain call. A table names any other, even if all its columns share it.
_GOES_WITHOUT_SAYING = ("Panel", "Parallel", "In levels", "Never treated", "No", "0")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(PaperTable):
    """A regression table, as `compare` returns it."""

    _points: pd.DataFrame
    _outcome: str

    def tidy(self) -> pd.DataFrame:
        """The table's numbers, with one row per result and term."""
        return self._points[
            ["model", "term", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
        ].copy()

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
        if self._points["event_time"].notna().all():
            models = pd.Categorical(self._points["model"], self._grids[0].header[1:])
            return plots.event_studies(self._points.assign(model=models), self._outcome, ax)
        return plots.forest(self._points, self._outcome, ax)


def compare(
    results: Mapping[str, Effects] | Sequence[Effects],
    *,
    uncertainty: str = "sd",
    alpha: float = 0.05,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    notes: str | Sequence[str] = (),
) -> Comparison:
    """Put fits or aggregates side by side in a table for a paper.

    Parameters
    ----------
    results : mapping or sequence
        The columns, by heading. A staggered fit shows its overall effect and then its cells.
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
        New names for terms, outcomes and covariates.
    notes : str or sequence of str
        Added after the notes that explain the brackets and stars.

    Returns
    -------
    Comparison
        It prints, and has ``as_text()``, ``as_markdown()``, ``as_html()``, ``as_latex()``,
        ``as_dataframe()``, ``tidy()`` and ``plot()``.

    Examples
    --------
    >>> from didbayes import compare, did_bayes, did_classic, simulate
    >>> data = simulate.smooth(n=300, seed=0)
    >>> fits = [fit("dy ~ x1 + x2", data, treat="treat") for fit in (did_bayes, did_classic)]
    >>> list(compare(fits).as_dataframe().loc["Method"])
    ['DR Bayes', 'DR']
    """
    columns = named_results(results, "compare()")
    check_choice("uncertainty", uncertainty, ["sd", "interval"])
    check_alpha(alpha)
    if digits is not None:
        check_integer("digits", digits, 0, limits.DIGITS)
    levels = _star_levels(stars)
    points = pd.concat([_points(name, result, alpha) for name, result in columns.items()])
    abouts = [result._about for result in columns.values()]
    labels = dict(labels or {})
    known = [*points["term"], *(name for about in abouts for name in (about.outcome, *about.terms))]
    terms = [terms] if isinstance(terms, str) else terms
    for option, names, valid in (
        ("labels", labels, known),
        ("terms", terms or [], list(points["term"])),
    ):
        for name in names:
            if name not in valid:
                raise ValueError(
                    f"{option}= names {name!r}, which no result has. {nearest(name, valid)}"
                )

    def label(name: str) -> str:
        return str(labels.get(name, name))

    shown = list(dict.fromkeys(terms)) if terms else merged_terms(points)
    points = pd.concat([points[points["term"] == term] for term in shown], ignore_index=True)
    formats = {
        model: number_format(part, 3) if digits is None else f"{{:.{digits}f}}".format
        for model, part in points.groupby("model")
    }
    body = []
    for term, part in points.groupby("term", sort=False):
        upper = dict.fromkeys(columns, "")
        lower = dict.fromkeys(columns, "")
        for row in part.itertuples():
            write = formats[row.model]
            upper[row.model] = write(row.estimate) + "*" * sum(
                row.p_value < level for level in levels
            )
            interval = f"[{write(row.conf_low)}, {write(row.conf_high)}]"
            lower[row.model] = f"({write(row.std_error)})" if uncertainty == "sd" else interval
        body += [[label(term), *upper.values()], ["", *lower.values()]]
    covariates, covariate_notes = _covariate_sets(
        [[label(t) for t in about.terms] for about in abouts]
    )
    footer = [
        ["Outcome", *(label(about.outcome) for about in abouts)],
        ["Method", *(about.method for about in abouts)],
        ["Inference", *(about.inference_label for about in abouts)],
        *(
            [name, *(about.settings[name] for about in abouts)]
            for name in abouts[0].settings
            if len({about.settings[name] for about in abouts}) > 1
            or abouts[0].settings[name] not in _GOES_WITHOUT_SAYING
        ),
        ["Covariates", *covariates],
        ["Units", *(f"{about.units:,}" for about in abouts)],
        ["Clusters", *(f"{about.clusters:,}" for about in abouts)],
    ]
    explained = _explain({about.bayesian for about in abouts}, uncertainty, alpha, levels)
    if any(about.logged for about in abouts):
        explained.append("The relative effect on a logarithm is exp(effect) - 1.")
    if any(about.relative and not about.logged for about in abouts):
        explained.append("A relative effect is a ratio of totals, less one: -0.05 is 5% lower.")
    explained += _uncertain_stars(points, columns, levels)
    user_notes = [notes] if isinstance(notes, str) else [str(note) for note in notes]
    prefix = points["term"].map(label) + ": " if len(shown) > 1 else ""
    points = points.assign(label=prefix + points["model"], level=percent(1 - alpha))
    outcomes = {
        label(about.outcome) + (", as a share of its counterfactual" if about.relative else "")
        for about in abouts
    }
    grid = Grid([body, footer], ["", *columns], figures_at="center")
    return Comparison(
        "",
        [grid],
        [*explained, *covariate_notes, *user_notes],
        points,
        outcomes.pop() if len(outcomes) == 1 else "",
    )


def _uncertain_stars(points: pd.DataFrame, columns: dict[str, Effects], levels: Any) -> list[str]:
    """A note if a tail probability is within three simulation errors of a level for stars."""
    doubtful = []
    for model, rows in points.groupby("model", sort=False):
        joint = columns[model]._joint
        for level in [] if joint.normal else levels:
            error = (level * (2 - level) / joint.count) ** 0.5
            if (abs(rows["p_value"] - level) < 3 * error).any():
                doubtful.append(model)
                break
    if not doubtful:
        return []
    return [
        f"In {', '.join(doubtful)}, a tail probability is within simulation error of a level for "
        "stars. More draws= would settle it."
    ]


def _star_levels(stars: Any) -> list[float]:
    if isinstance(stars, bool):
        return [0.1, 0.05, 0.01] if stars else []
    if not isinstance(stars, Sequence) or not all(is_number(s) and 0 < s < 1 for s in stars):
        raise ValueError(f"stars={stars!r} must be True, False or levels such as (0.05, 0.01).")
    return sorted(set(stars), reverse=True)


def _points(name: str, result: Effects, alpha: float) -> pd.DataFrame:
    parts = [result]
    if isinstance(result, Fit) and "ATT" not in result.params:
        parts.insert(0, result.aggregate("simple"))
    tables = [part.tidy(alpha) for part in parts]
    table = pd.concat([part.assign(key=term_keys(part)) for part in tables])
    figures = table[["term", "key", "estimate", "std_error", "conf_low", "conf_high", "p_value"]]
    events = table["event_time"] if getattr(result, "kind", None) == "event" else float("nan")
    about = result._about
    return figures.assign(
        model=name, bayesian=about.bayesian, event_time=events, event_label=about.event_label
    )


def _covariate_sets(sets: list[list[str]]) -> tuple[list[str], list[str]]:
    """A short mark for each column, and notes that spell the sets out."""
    spelled = [", ".join(names) for names in sets]
    distinct = [text for text in dict.fromkeys(spelled) if text]
    if len(distinct) == 1:
        return ["Yes" if text else "No" for text in spelled], [f"Covariates: {distinct[0]}."]
    marks = {text: f"Set {number}" for number, text in enumerate(distinct, start=1)}
    return [marks.get(text, "No") for text in spelled], [
        f"{m}: {text}." for text, m in marks.items()
    ]


def _explain(kinds: set[bool], uncertainty: str, alpha: float, levels: list[float]) -> list[str]:
    def either(bayesian: str, classical: str) -> str:
        if len(kinds) == 2:
            return f"{bayesian} for Bayesian methods, {classical} for the others"
        return bayesian if True in kinds else classical

    if uncertainty == "sd":
        notes = [f"In parentheses: {either('posterior standard deviations', 'standard errors')}."]
    else:
        notes = [
            f"In brackets: {percent(1 - alpha)} "
            + f"{either('credible intervals', 'confidence intervals')}."
        ]
    if levels:
        key = ", ".join(f"{'*' * n} p < {level:g}" for n, level in enumerate(levels, start=1))
        meaning = either("the two-sided posterior tail probability", "the two-sided p-value")
        notes.append(f"{key}, where p is {meaning}.")
    return notes
