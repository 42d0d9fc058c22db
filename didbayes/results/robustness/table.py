"""One table of the overall effect under the usual alternatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING

import pandas as pd

from didbayes.errors import DataError, DidBayesWarning, check_choice, warn
from didbayes.files import PathLike
from didbayes.progress import counted, progress_shown
from didbayes.recording import recorded_warnings
from didbayes.results.about import About
from didbayes.results.effects import check_alpha
from didbayes.results.plots import robustness as plots
from didbayes.results.robustness.alternatives import ROWS, Alternatives, Row
from didbayes.results.robustness.overall import FIGURES
from didbayes.results.saveable import Saveable
from didbayes.results.source import Source
from didbayes.results.text.export import TABLE_FORMATS
from didbayes.results.text.grid import Grid
from didbayes.results.text.paper_table import PaperTable
from didbayes.results.text.printing import figure_columns, percent
from didbayes.support.checks import UnsupportedError, describe, find_refusal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from didbayes.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(PaperTable, Saveable):
    """The result of `robustness()`. It prints, and exports as a `Comparison` does."""

    _table: pd.DataFrame
    _omitted: dict[str, str]
    _alpha: float
    _about: About

    @property
    def omitted(self) -> dict[str, str]:
        """The rows that do not apply, each with the reason."""
        return dict(self._omitted)

    def tidy(self) -> pd.DataFrame:
        """The table's numbers.

        Returns
        -------
        DataFrame
            With the ``row``'s name and ``label``, ``estimate``, ``std_error``, ``conf_low`` and
            ``conf_high``; ``estimand_differs`` and how (``estimand``); and the ``warnings`` that
            the main fit does not have.
        """
        return self._table.drop(columns="bayesian")

    def summary(self) -> "Robustness":
        """The table itself.

        Returns
        -------
        Robustness
        """
        return self

    def save(self, path: PathLike) -> None:
        """Write the table, as `Comparison.save` does; under another extension, save the result.

        Parameters
        ----------
        path : str or path
        """
        is_table = Path(path).suffix.lower() in TABLE_FORMATS
        (PaperTable if is_table else Saveable).save(self, path)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rows as a forest plot.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        return plots.alternatives(self._table, self._about, self._alpha, ax)


def tabulate_robustness(
    fit: "Fit", source: Source, rows: str | Sequence[str] | None, alpha: float
) -> Robustness:
    check_alpha(alpha)
    names = _chosen(rows, fit._about)
    alternatives = Alternatives(fit, source, alpha)
    found = [("main", row) for row in alternatives.main()]
    omitted = {}
    for name in counted(names, len(names), "row"):
        try:
            # A row's warnings are kept in its result, and reported together.
            with progress_shown(False, name), recorded_warnings(DidBayesWarning):
                found += [(name, row) for row in ROWS[name](alternatives)]
        except UnsupportedError as error:
            refusal = find_refusal(error.features)
            omitted[name] = str(error) if refusal is None else describe(refusal)
        except DataError as error:
            omitted[name] = str(error)
    table = pd.DataFrame([_record(name, row, fit.warnings) for name, row in found])
    if len(warned := table["label"][table["warnings"] != ""]):
        warn(f"These rows have warnings of their own, which tidy() gives: {'; '.join(warned)}.")
    grid, notes = _layout(table, fit._about, alpha)
    notes += _omissions(omitted)
    return Robustness("", [grid], notes, table, omitted, alpha, fit._about)


def _chosen(rows: str | Sequence[str] | None, about: About) -> list[str]:
    if rows is None:
        return [name for name in ROWS if name != "bayes" or "bayes" not in about.features]
    names = list(dict.fromkeys([rows] if isinstance(rows, str) else rows))
    for name in names:
        check_choice("rows", name, ["main", *ROWS])
    return [name for name in names if name != "main"]


def _record(name: str, row: Row, known: tuple[str, ...]) -> dict[str, object]:
    return {
        "row": name,
        "label": row.label,
        **dict(zip(FIGURES, row.figures, strict=True)),
        "estimand_differs": bool(row.estimand),
        "estimand": row.estimand,
        "warnings": " ".join(message for message in row.warnings if message not in known),
        "bayesian": row.bayesian,
    }


def _layout(table: pd.DataFrame, about: About, alpha: float) -> tuple[Grid, list[str]]:
    estimands = table["estimand"][table["estimand_differs"]].unique()
    marks = dict(zip(estimands, ascii_lowercase, strict=False))
    labels = [
        f"{label} [{marks[estimand]}]" if estimand else label
        for label, estimand in zip(table["label"], table["estimand"], strict=True)
    ]
    figures = figure_columns(table, about, alpha).values()
    header = ["", "Estimate", "S.d.", f"{percent(1 - alpha)} interval"]
    body = [list(row) for row in zip(labels, *figures, strict=True)]
    grid = Grid([section for section in (body[:1], body[1:]) if section], header)
    notes = [
        f"{about.effect_label}. Each row changes one thing. For a classical estimator, read "
        "standard error and confidence interval."
    ]
    if marks:
        differences = "; ".join(f"[{mark}] {estimand}" for estimand, mark in marks.items())
        notes.append(f"The estimand differs: {differences}.")
    if any("absorb" in text for text in table["warnings"]):
        notes.append("Fixed effects absorb the covariates that do not change over time.")
    if any(loss.rows for loss in about.losses):
        notes.append("Every row starts from the main fit's sample.")
    return grid, notes


def _omissions(omitted: dict[str, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for name, reason in omitted.items():
        by_reason.setdefault(reason, []).append(name.replace("_", " "))
    return [f"Not shown ({', '.join(names)}): {reason}" for reason, names in by_reason.items()]
