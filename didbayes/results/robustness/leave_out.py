"""The overall effect without each cluster or cohort in turn."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Floats, Ints
from didbayes.data.parse import ParsedData
from didbayes.data.periods.clock import period_name
from didbayes.errors import DataError, check_choice, count
from didbayes.joint.cells import Cells
from didbayes.results.about import About
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import robustness as plots
from didbayes.results.robustness.overall import (
    FIGURES,
    average_like,
    figures_of,
    report_refusals,
    tabulate_refits,
)
from didbayes.results.saveable import Saveable
from didbayes.results.source import Source
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document, printable
from didbayes.results.text.printing import figure_columns, summarise
from didbayes.support.features import FeatureSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PRINTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(Saveable):
    """The result of `leave_one_out()`."""

    _table: pd.DataFrame
    _whole: list[float]
    _noun: str
    _alpha: float
    _about: About

    @property
    def refused(self) -> int:
        """How many of the refits the data refused."""
        return int(self._table["error"].count())

    def tidy(self) -> pd.DataFrame:
        """One row per refit.

        Returns
        -------
        DataFrame
            With ``left_out``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``; whether
            what was left out has ``treated`` units; and the ``error`` of a refit that was refused.
        """
        return self._table.copy()

    def summary(self) -> Document:
        """The whole sample's effect, and the refits that move it most.

        Returns
        -------
        Document
        """
        fitted = self._table.dropna(subset="estimate")
        moves = (fitted["estimate"] - self._whole[0]).abs()
        shown = fitted.loc[moves.nlargest(_MOST_PRINTED).index].sort_values("estimate")
        figures = pd.DataFrame([self._whole, *shown[FIGURES].to_numpy()], columns=FIGURES)
        columns = {"Left out": ["Nothing", *map(period_name, shown["left_out"])]}
        columns |= figure_columns(figures, self._about, self._alpha)
        caption = f"Overall effect without each {self._noun}"
        if len(shown) < len(fitted):
            caption += f": the {len(shown)} of {len(fitted):,} that move it most"
        grid = Grid.of_columns(columns, caption)
        return summarise(self._about, [grid], [self._range()], tail_probabilities=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each refit's estimate and interval, over those of the whole sample.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        return plots.left_out(self._table, self._whole, self._noun, self._about, self._alpha, ax)

    def __repr__(self) -> str:
        return printable(f"<LeaveOneOut: {self._range()}>")

    def _range(self) -> str:
        fitted = self._table.dropna(subset="estimate")
        if len(fitted) == 0:
            return "No refit gave an estimate."
        estimates = fitted["estimate"]
        excluding = int(((fitted["conf_low"] > 0) | (fitted["conf_high"] < 0)).sum())
        return (
            f"Over {count(len(fitted), 'refit')} the estimate runs from {estimates.min():.4g} to "
            f"{estimates.max():.4g}, and the interval excludes zero in {excluding:,}."
        )


def leave_out(overall: Effects, source: Source, by: str, alpha: float) -> LeaveOneOut:
    check_choice("by", by, ["cluster", "treated_cluster", "cohort"])
    check_alpha(alpha)
    about = overall._about
    keys, values, labels, treated = candidates(source.parsed, about, by)
    if len(values) > limits.REFITS:
        raise DataError(
            f"{count(len(values), 'refit')} are past the limit of {limits.REFITS:,}. Leave out "
            "each 'cohort' instead."
        )
    read = partial(_read, about.features, alpha)
    found = source.refit_each(partial(_without, source.parsed, keys), values.tolist(), read)
    table = tabulate_refits(found, FIGURES)
    table.insert(0, "left_out", labels)
    table.insert(5, "treated", treated)
    about = replace(about, warnings=(*about.warnings, *report_refusals(table)))
    noun = "unit" if by != "cohort" and about.clusters == about.units else by.split("_")[-1]
    noun = f"treated {noun}" if by == "treated_cluster" else noun
    return LeaveOneOut(table, figures_of(overall._joint, alpha), noun, alpha, about)


def candidates(parsed: ParsedData, about: About, by: str) -> tuple[Any, Any, list[Any], Any]:
    """A key for each row; and each key to leave out, its label, and whether it has adopters."""
    identities = about.identities
    assert identities is not None
    index = parsed.index
    is_used = index.account.kept & np.isin(index.units, identities.unit_codes)
    adopts = is_used & np.isfinite(parsed.sample.cohorts)
    if by == "cohort":
        cohorts = np.unique(index.cohorts[adopts])
        labels = [index.labels.get(cohort, "treated") for cohort in cohorts.tolist()]
        return index.cohorts, cohorts, labels, True
    codes = np.unique(parsed.clusters[adopts if by == "treated_cluster" else is_used])
    ids = parsed.cluster_ids.of(codes)
    order = np.arange(len(codes)) if "mixed" in ids.inferred_type else ids.argsort()
    codes = codes[order]
    return parsed.clusters, codes, list(ids[order]), np.isin(codes, parsed.clusters[adopts])


def _without(parsed: ParsedData, keys: Floats | Ints, value: float) -> ParsedData:
    return parsed.reassigned(keep=keys != value)


def _read(features: FeatureSet, alpha: float, cells: Cells) -> list[float]:
    return figures_of(average_like(features, cells), alpha)
