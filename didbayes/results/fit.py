"""The result of `did_bayes` and `did_classic`."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.arrays import Ints
from didbayes.data.treatment_paths import TreatmentMap
from didbayes.errors import DataError, DidBayesWarning, check_choice
from didbayes.joint.aggregate import KINDS, Averages, average_cells
from didbayes.joint.cells import Cells
from didbayes.joint.law import Joint
from didbayes.joint.pretrend import PretrendTest, check_pretrend
from didbayes.progress import shows_progress
from didbayes.questions.conditioning import condition
from didbayes.questions.splitting import Splitter
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate, label_averages, shown_references
from didbayes.results.counterfactuals import Counterfactuals
from didbayes.results.diagnosed_effects import DiagnosedEffects
from didbayes.results.diagnostics import Diagnostics
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import estimates as plots
from didbayes.results.plots.paths import draw_paths
from didbayes.results.text.grid import Grid
from didbayes.results.varying import Varying, split_average

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(DiagnosedEffects):
    """One effect, or the group-time effects of a staggered design."""

    _cells: Cells | None
    _counterfactuals: Counterfactuals | None
    _splitter: Splitter | None
    _in_levels: "Fit | None" = None

    def __init__(
        self,
        effects: Joint,
        about: About,
        diagnostics: Diagnostics,
        treatment: TreatmentMap | None,
        cells: Cells | None,
        counterfactuals: Counterfactuals | None,
        splitter: Splitter | None = None,
        kept: Ints | slice = slice(None),
    ) -> None:
        """`kept` picks the estimated cells that are terms."""
        columns = [] if cells is None else ["cohort", "time", "event_time"]
        columns += [name for name in ("direction", "history") if name in diagnostics.table]
        index = diagnostics.estimated[[*columns, "n_treated", "n_control"]].iloc[kept]
        caption = "" if cells is None else "Group-time effects, ATT(cohort, period)"
        parts = {
            "cells": cells,
            "diagnostics": diagnostics,
            "splitter": splitter,
            "treatment": treatment,
            "counterfactuals": counterfactuals,
            "scale": counterfactuals and (cells or counterfactuals.cells).scale,
        }
        super().__init__(effects, index.rename_axis(None), about, caption, [], **parts)

    @shows_progress
    def aggregate(
        self,
        kind: str = "simple",
        min_e: float | None = None,
        max_e: float | None = None,
        balance_e: float | None = None,
        direction: str | None = None,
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
        direction : {"up", "down"}, optional
            With `carryover`, keep only the events in which the treatment rose, or fell.

        Returns
        -------
        Aggregate
            Its ``overall`` is the summary effect.
        """
        if self._in_levels is not None:
            return self._in_levels.aggregate(kind, min_e, max_e, balance_e, direction).relative()
        limits = {"min_e": min_e, "max_e": max_e, "balance_e": balance_e, "direction": direction}
        window = ", ".join(f"{name}={value}" for name, value in limits.items() if value is not None)
        if self._cells is None:
            check_choice("kind", kind, [*KINDS, "dynamic", "group"])
            if kind != "simple" or window:
                raise DataError("This fit has a single effect, and no cells to average over.")
            whole = Averages("simple", np.zeros(1), self._joint, True, [], 0, self._scale)
            return label_averages(whole, self._about, None, [], "")
        averages = average_cells(self._cells, kind, min_e, max_e, balance_e, direction)
        shown = shown_references(averages, self._cells, self._about, min_e)
        return label_averages(averages, self._about, self._cells, shown, window)

    @shows_progress
    def pretrend_test(self) -> PretrendTest:
        """Check that the effects before treatment, and before any anticipation, are zero.

        Returns
        -------
        PretrendTest
            With ``statistic``, ``df`` and ``pvalue``. Where the clusters are too few for a test of
            every cell, it tests averages of them, or their drift; ``tested`` says which.
        """
        if self._cells is None:
            raise DataError("A pre-trend check needs the cells of a panel with several periods.")
        self._about.require_leads("pretrend_test()", one_base=False)
        return check_pretrend(self._cells.as_assumed())

    @shows_progress
    def condition_on_pretrends(self) -> "Fit":
        """Take the effects before treatment to be exactly zero, and use them for precision.

        This is the efficient estimator of Chen, Sant'Anna and Xie. Where the clusters are too few
        to weigh every lead, it uses averages of them, and the summary says which.

        Returns
        -------
        Fit
            The later cells. Its leads are spent, so it has no pre-trend check or sensitivity.
        """
        method, about = "condition_on_pretrends()", self._about
        if self._in_levels is not None:
            return self._in_levels.condition_on_pretrends().relative()
        if about.trends == "proportional":
            raise DataError(f"{method} cannot apply with trends='proportional'.")
        if self._cells is not None:
            about.require_leads(method)
            if self._cells.doses is not None:
                raise DataError(
                    f"{method} cannot apply with carryover=: each lead has its own units."
                )
        if self._cells is None or len(self._cells.leads) == 0:
            raise DataError(f"{method} needs at least two periods before some cohort's treatment.")
        check, (cells, kept, used) = self.pretrend_test(), condition(self._cells)
        doubts = []
        if check.pvalue < 0.05:
            several = len(np.unique(self._cells.event_times[self._cells.leads])) > 1
            instead = "relax_parallel_trends()" if several else "sensitivity()"
            doubts.append(
                f"The leads contradict parallel trends (p = {check.pvalue:.3f}), so conditioning "
                f"on them may add bias. Report {instead} of the event study instead."
            )
            warnings.warn(doubts[0], DidBayesWarning, stacklevel=2)
        about = replace(
            about,
            leads_spent_by=method,
            inference_label=f"{about.inference_label}, given the leads",
            facts=[*about.facts, ("Parallel trends", f"in every period; conditioned on {used}")],
            warnings=(*about.warnings, *doubts),
        )
        return Fit(
            cells.effects(),
            about,
            self._diagnostics,
            self._treatment,
            cells,
            self._counterfactuals,
            kept=kept,
        )

    @shows_progress
    def heterogeneity(
        self, at: Any = None, min_e: float | None = None, max_e: float | None = None
    ) -> Varying:
        """The effect for each level of the fit's `by`, or its curve along a number.

        Parameters
        ----------
        at : value or sequence of values, optional
            The levels, or the points of the curve. By default every level that has treated units,
            or 25 points between the 5th and 95th percentiles of the treated.
        min_e, max_e : number, optional
            The first and last event time to average over.

        Returns
        -------
        Varying
            With ``slope``, ``equality_test()`` and ``event_study(level)``.
        """
        return self._varying("by", at, min_e, max_e)

    @shows_progress
    def dose_response(
        self, at: Any = None, min_e: float | None = None, max_e: float | None = None
    ) -> Varying:
        """The effect of each dose on the units that got it.

        Parameters
        ----------
        at, min_e, max_e
            As in `heterogeneity`.

        Returns
        -------
        Varying
            Its ``slope`` is the average slope over the treated units' doses.
        """
        return self._varying("dose", at, min_e, max_e)

    def _varying(self, option: str, at: Any, min_e: float | None, max_e: float | None) -> Varying:
        method, splitter = (
            "heterogeneity()" if option == "by" else "dose_response()",
            self._splitter,
        )
        if after := self._about.leads_spent_by or "relative()" * self._about.relative:
            raise DataError(f"{method} is not offered after {after}.")
        if splitter is None or splitter.basis.variation.is_dose != (option == "dose"):
            raise DataError(f"{method} needs a fit made by did_bayes with {option}=.")
        whole = self.aggregate("simple", min_e, max_e)
        return split_average(splitter, whole, self._cells is not None, at, (min_e, max_e))

    @shows_progress
    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        if self._cells is None or len(self._terms) == 1:
            return super().plot(ax, alpha=alpha)
        if self._has_many_strata:
            return self.aggregate("event").plot(ax, alpha=alpha)
        check_alpha(alpha)
        return plots.cells(
            self._cells.cohorts, self._cells.times, self._joint, self._about, alpha, ax
        )

    plot.__doc__ = Effects.plot.__doc__

    @shows_progress
    def paths(self, cohort: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The treated's mean outcome and its counterfactual, by cohort and period.

        Parameters
        ----------
        cohort : period, optional
            One cohort. By default all.
        alpha : float
            One less the level of the counterfactual's pointwise band.

        Returns
        -------
        DataFrame
            With ``cohort``, ``time``, ``event_time``, ``observed``, ``counterfactual``,
            ``conf_low``, ``conf_high`` and ``kind``. Where that is "estimated", the gap is a cell's
            effect. A "fitted" counterfactual is the weighted controls' past, shifted to the
            treated's level, and tests nothing.
        """
        check_alpha(alpha)
        known = self._known("paths()")
        return known.paths(self._cells or known.cells, self._about, cohort, alpha)

    @shows_progress
    def plot_paths(
        self, cohort: Any = None, ax: "Axes | None" = None, *, alpha: float = 0.05
    ) -> "Axes":
        """Plot `paths()`, with a panel for each cohort.

        Parameters
        ----------
        cohort, alpha
            As in `paths`.
        ax : matplotlib axes, optional
            Where to draw a single cohort.

        Returns
        -------
        matplotlib axes
            The first panel, if there are several; ``.figure`` has them all.
        """
        return draw_paths(self.paths(cohort, alpha), self._about, alpha, ax)

    @shows_progress
    def control_weights(self, term: str | None = None) -> pd.Series:
        """What each control counts for in the counterfactual, largest first.

        The weights add up to one. A regression's can be negative, and so are those of the groups
        that a survey or a triple difference subtracts.

        Parameters
        ----------
        term : str, optional
            A cell. By default the overall effect.

        Returns
        -------
        Series
            By unit, or for a survey by row.
        """
        known = self._known("control_weights()")
        if self._about.leads_spent_by:
            raise DataError(f"control_weights() is not offered after {self._about.leads_spent_by}.")
        shares = known.cells.cell_sizes * (known.cells.event_times >= 0)
        if term not in (None, "ATT"):
            shares = self._combination({term: 1.0})
        return known.control_weights(shares / shares.sum())

    def _known(self, method: str) -> Counterfactuals:
        if self._counterfactuals is None:
            raise DataError(f"{method} cannot apply to method='twfe', which has no cells.")
        return self._counterfactuals

    def _relative_parts(self) -> dict[str, Any]:
        return {"_in_levels": self}

    @property
    def _has_many_strata(self) -> bool:
        """Whether a cohort's cells differ in more than their period, and are too many to show."""
        return "direction" in self._index and len(self._index.groupby(["direction", "history"])) > 1

    def _grids(self, alpha: float) -> list[Grid]:
        overall = [] if self._cells is None else self.aggregate("simple")._grids(alpha)
        if self._has_many_strata:
            return [*overall, self.aggregate("event")._grid(alpha)]
        if self._cells is not None and len(np.unique(self._cells.cohorts)) > 1:
            overall.append(self.aggregate("event")._grid(alpha))
        return [*overall, self._grid(alpha)]

    def _summary_notes(self) -> list[str]:
        with suppress(DataError):
            return [f"{self.pretrend_test()}."]
        return []
