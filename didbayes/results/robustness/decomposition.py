"""The TWFE coefficient as a weighted mean of comparisons of two groups."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from didbayes.results.about import About
from didbayes.results.plots import robustness as plots
from didbayes.results.saveable import Saveable
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document, printable
from didbayes.results.text.printing import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = {
    "treated_vs_never": "Treated against never treated",
    "earlier_vs_later": "Earlier against later treated",
    "later_vs_earlier": "Later against earlier treated",
    "later_vs_always": "Later against always treated",
}


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition(Saveable):
    """The result of `decompose()`."""

    _table: pd.DataFrame
    _about: About

    def tidy(self) -> pd.DataFrame:
        """One row per comparison.

        Returns
        -------
        DataFrame
            With the ``treated`` and the ``control`` cohort, their ``kind``, and the ``weight`` and
            the ``estimate``, whose products add up to the coefficient.
        """
        return self._table.copy()

    def summary(self) -> Document:
        """The weight and the mean estimate of each kind of comparison.

        Returns
        -------
        Document
        """
        table = self._table
        parts = {name: table[table["kind"] == kind] for kind, name in _KINDS.items()}
        rows = [
            [name, str(len(part)), f"{part['weight'].sum():.4f}", f"{_mean(part):.4g}"]
            for name, part in (parts | {"All: the coefficient": table}).items()
            if len(part)
        ]
        header = ["", "Comparisons", "Weight", "Mean estimate"]
        grid = Grid([rows[:-1], rows[-1:]], header, "Goodman-Bacon decomposition")
        return summarise(self._about, [grid], [self._already_treated()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each comparison's estimate against its weight.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        return plots.comparisons(self._table, _KINDS, _mean(self._table), self._about, ax)

    def __repr__(self) -> str:
        return printable(f"<Decomposition: {self._already_treated()}>")

    def _already_treated(self) -> str:
        table = self._table
        weight = table["weight"][table["kind"].str.startswith("later")].sum()
        return f"Controls that are already treated carry {weight:.1%} of the weight."


def _mean(comparisons: pd.DataFrame) -> float:
    return float(comparisons["weight"] @ comparisons["estimate"] / comparisons["weight"].sum())
