"""The members of a fit that show its data and how well the arms match."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.data.treatment_paths import TreatmentMap
from didbayes.errors import nearest
from didbayes.progress import shows_progress
from didbayes.results.diagnostics import Diagnostics
from didbayes.results.effects import Effects
from didbayes.results.plots import estimates as plots
from didbayes.results.plots.treatment import draw_treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DiagnosedEffects(Effects):
    """Effects that know the cells and the rows behind them."""

    _diagnostics: Diagnostics
    _treatment: TreatmentMap | None

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row per cell, skipped ones too; docs/troubleshooting.md explains the columns."""
        return self._diagnostics.table.copy()

    @property
    def sample(self) -> pd.DataFrame:
        """The rows and units in the data, those dropped by reason, and those used."""
        about = self._about
        lines = [("in the data", about.rows_in, about.units_in)]
        lines += [(f"dropped: {loss.reason}", loss.rows, loss.units) for loss in about.losses]
        if about.blank_cohorts[1]:
            lines += [("kept as never treated: missing cohort", *about.blank_cohorts)]
        lines += [("used", about.rows_used, about.units)]
        return pd.DataFrame(lines, columns=["stage", "rows", "units"]).set_index("stage")

    @shows_progress
    def balance(self, short: bool = False) -> pd.DataFrame:
        """Covariate means of the treated and the controls, before and after weighting.

        The weights are those with which the controls' outcomes enter the estimate.

        Parameters
        ----------
        short : bool
            Give one row per design column: the mean over the post-treatment cells, weighted by
            their treated units, and the largest gap that any of them has left.

        Returns
        -------
        DataFrame
            One row per term and design column, with differences in pooled standard deviations.
        """
        self._about.require_support("balance()")
        return self._diagnostics.short_balance() if short else self._diagnostics.balance_table()

    @shows_progress
    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the standardised differences of `balance(short=True)`.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        self._about.require_support("plot_balance()")
        return plots.balance(self._diagnostics.short_balance(), ax)

    @shows_progress
    def plot_treatment(self, ax: "Axes | None" = None) -> "Axes":
        """Plot who is treated when and how much, and who is missing.

        It shows every row that has a treatment and an outcome, also of units that no cell uses.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        self._about.require_support("plot_treatment()")
        assert self._treatment is not None
        return draw_treatment(self._treatment, self._about, ax)

    def plot_overlap(self, term: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the propensity scores of the treated against those of the controls.

        Parameters
        ----------
        term : str, optional
            The cell to show. Defaults to the one with the largest score. Of several comparison
            groups, the one that overlaps least is shown.
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        diagnostics = self._diagnostics
        self._about.require_support("plot_overlap()")
        if term is None:
            term = diagnostics.table.loc[self._terms, "max_score"].idxmax()
        if term not in self._terms:
            raise ValueError(f"There is no term {term!r}. {nearest(term, self._terms)}")
        overlaps = diagnostics.overlaps_of(term)
        worst = max(
            overlaps, key=lambda overlap: np.flatnonzero(overlap.score_shares.any(axis=0))[-1]
        )
        return plots.overlap(worst.score_shares, worst.arm_sizes, term, worst.name, ax)
