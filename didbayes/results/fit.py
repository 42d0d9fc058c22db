"""The result of `did_bayes` and `did_classic`."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.errors import DataError, check_choice, nearest
from didbayes.joint.aggregate import KINDS, Averages, average_cells
from didbayes.joint.cells import Cells
from didbayes.joint.law import Joint
from didbayes.joint.pretrend import PretrendTest, check_pretrend
from didbayes.results import plots
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate, label_averages
from didbayes.results.diagnostics import Diagnostics
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.markup import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Effects):
    """One effect, or the group-time effects of a staggered design."""

    _cells: Cells | None
    _diagnostics: Diagnostics

    def __init__(
        self, effects: Joint, about: About, diagnostics: Diagnostics, cells: Cells | None
    ) -> None:
        columns = ["cohort", "time", "event_time"] * (cells is not None) + [
            "n_treated",
            "n_control",
        ]
        index = diagnostics.estimated[columns].rename_axis(None)
        caption = "" if cells is None else "Group-time effects, ATT(cohort, period)"
        super().__init__(effects, index, about, caption, [], cells=cells, diagnostics=diagnostics)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """One row per cell, skipped ones too; docs/troubleshooting.md explains the columns."""
        return self._diagnostics.table.copy()

    @property
    def sample(self) -> pd.DataFrame:
        """Rows and units: those in the data, those dropped by reason, and those used."""
        about = self._about
        lines = [("in the data", about.rows_in, about.units_in)]
        lines += [(f"dropped: {loss.reason}", loss.rows, loss.units) for loss in about.losses]
        if about.blank_cohorts[1]:
            lines += [("kept as never treated: missing cohort", *about.blank_cohorts)]
        lines += [("used", about.rows_in - sum(loss.rows for loss in about.losses), about.units)]
        return pd.DataFrame(lines, columns=["stage", "rows", "units"]).set_index("stage")

    def balance(self) -> pd.DataFrame:
        """Covariate means of the treated and the controls, before and after weighting.

        The weights are those with which the controls' outcomes enter the estimate.

        Returns
        -------
        DataFrame
            One row per term and design column, with differences in pooled standard deviations.
        """
        return self._diagnostics.balance_table()

    def aggregate(
        self,
        kind: str = "simple",
        min_e: float | None = None,
        max_e: float | None = None,
        balance_e: float | None = None,
    ) -> Aggregate:
        """Average the cells, draw by draw and without refitting.

        Parameters
        ----------
        kind : {"simple", "event", "cohort", "calendar"}
            Overall, or by event time, cohort or period. R's "dynamic" and "group" work too.
        min_e, max_e : number, optional
            The first and last event time to use.
        balance_e : number, optional
            For "event": keep the cohorts seen for this many periods after treatment, and event
            times up to it.

        Returns
        -------
        Aggregate
            Its ``overall`` is the summary effect.
        """
        limits = {"min_e": min_e, "max_e": max_e, "balance_e": balance_e}
        window = ", ".join(f"{name}={value}" for name, value in limits.items() if value is not None)
        if self._cells is None:
            check_choice("kind", kind, [*KINDS, "dynamic", "group"])
            if kind != "simple" or window:
                raise DataError("This fit has a single effect, and no cells to average over.")
            whole = Averages("simple", np.zeros(1), self._joint, True, [], 0)
            return label_averages(whole, self._about, self._index, [], "")
        averages = average_cells(self._cells, kind, min_e, max_e, balance_e)
        events = self._about.reference_events()
        cohorts = self._cells.cohorts[np.concatenate(averages.members)]
        references = {events[g] for g in cohorts if g in events} - set(averages.keys)
        shown = sorted(e for e in references if min_e is None or e >= min_e)
        return label_averages(averages, self._about, self._index, shown, window)

    def pretrend_test(self) -> PretrendTest:
        """Check that the effects before treatment, and before any anticipation, are zero.

        Returns
        -------
        PretrendTest
            With ``statistic``, ``df`` and ``pvalue``. Where the clusters are too few for a test of
            every cell, it tests averages of them by event time; ``tested`` says which.
        """
        if self._cells is None:
            raise DataError("A pre-trend check needs the cells of a panel with several periods.")
        return check_pretrend(self._cells)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        if self._cells is None or len(self._terms) == 1:
            return super().plot(ax, alpha=alpha)
        check_alpha(alpha)
        return plots.cells(
            self._cells.cohorts, self._cells.times, self._joint, self._about, alpha, ax
        )

    plot.__doc__ = Effects.plot.__doc__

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
        if not diagnostics.blocks or not diagnostics.columns:
            raise ValueError(
                "An overlap plot needs covariates, and an estimator that weighs controls."
            )
        if term is None:
            term = diagnostics.table["max_score"].idxmax()
        if term not in self._terms:
            raise ValueError(f"There is no term {term!r}. {nearest(term, self._terms)}")
        overlaps = diagnostics.overlaps_of(term)
        worst = max(
            overlaps, key=lambda overlap: np.flatnonzero(overlap.score_counts.any(axis=0))[-1]
        )
        return plots.overlap(worst.score_counts, term, worst.name, ax)

    def _grids(self, alpha: float) -> list[Grid]:
        overall = [] if self._cells is None else self.aggregate("simple")._grids(alpha)
        return [*overall, self._grid(alpha)]

    def _summary_notes(self) -> list[str]:
        with suppress(DataError):
            return [f"{self.pretrend_test()}."]
        return []
