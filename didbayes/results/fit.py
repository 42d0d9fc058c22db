"""The result of `did_bayes` and `did_classic`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.errors import DataError, check_choice, warn
from didbayes.joint.aggregate import KINDS, Averages, average_cells, check_window
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.joint.pretrend import PretrendTest, check_pretrend
from didbayes.progress import shows_progress
from didbayes.questions.conditioning import condition
from didbayes.questions.splitting import Splitter
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate, label_averages, shown_references
from didbayes.results.counterfactuals import Counterfactuals
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import estimates as plots
from didbayes.results.plots.paths import draw_paths
from didbayes.results.refitted_effects import RefittedEffects
from didbayes.results.terms import read_weights
from didbayes.results.text.grid import Grid
from didbayes.results.text.switching import window_notices
from didbayes.results.two_way_events import label_two_way_events
from didbayes.results.varying import Varying, split_average

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(RefittedEffects):
    """One effect, or the group-time effects of a staggered design."""

    _cells: Cells | None = None
    _counterfactuals: Counterfactuals | None = None
    _splitter: Splitter | None = None
    _in_levels: "Fit | None" = None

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
            Overall, or by event time, cohort or period. R's "dynamic" and "group" work too. For
            TWFE, "event" runs the regression with a dummy for each event time.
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
            in_levels = self._in_levels.aggregate(kind, min_e, max_e, balance_e, direction)
            return in_levels.relative(self._about.logged)
        limits = {"min_e": min_e, "max_e": max_e, "balance_e": balance_e, "direction": direction}
        window = ", ".join(f"{name}={value}" for name, value in limits.items() if value is not None)
        check_choice("kind", kind, [*KINDS, "dynamic", "group"])
        is_event_study = kind in ("event", "dynamic")
        if is_event_study:
            self._about.require_support("aggregate('event')")
        if balance_e is not None or (not is_event_study and (kind != "simple" or window)):
            self._about.require_support("aggregate() by time or cohort")
        if direction is not None:
            self._about.require_support("direction=")
        if self._cells is None and is_event_study:
            return label_two_way_events(self._source.twfe_events, self._about, min_e, max_e, window)
        if self._cells is None:
            linear = self._joint if self._scale is None else self._scale.linear(self._joint)
            whole = Averages("simple", np.zeros(1), linear, True, [], 0, self._scale)
            return label_averages(whole, self._about, None, [], "")
        averages = average_cells(self._cells, kind, min_e, max_e, balance_e, direction)
        shown = shown_references(averages, self._cells, self._about, min_e)
        about = self._about
        if window and "switching" in about.features:
            doubts = window_notices(averages, self._cells, about, balanced=balance_e is not None)
            about = replace(about, warnings=(*about.warnings, *doubts))
            for doubt in doubts:
                warn(doubt)
        return label_averages(averages, about, self._cells, shown, window)

    @shows_progress
    def pretrend_test(self, min_e: float | None = None, max_e: float | None = None) -> PretrendTest:
        """Check that the effects before treatment, and before any anticipation, are zero.

        It combines a Wald test with a test of the largest lead. Where the clusters are too few for
        a Wald test of every cell, that takes averages of them, or their drift.

        Parameters
        ----------
        min_e, max_e : number, optional
            The first and last event time to check. Choose them before looking at the leads.

        Returns
        -------
        PretrendTest
            With ``pvalue``, the figures of both parts, and ``rejected_by()``.
        """
        self._about.require_support("pretrend_test()")
        assert self._cells is not None
        cells = self._cells.as_assumed()
        check_window("event", min_e, max_e, None)
        events = cells.event_times[cells.leads]
        first = -np.inf if min_e is None else round(min_e, 9)
        last = np.inf if max_e is None else round(max_e, 9)
        leads = cells.leads[(events >= first) & (events <= last)]
        if len(leads) == 0:
            raise DataError(
                f"No lead is left with min_e={min_e} and max_e={max_e}; their event times run from "
                f"{events.min():g} to {events.max():g}."
            )
        return check_pretrend(cells, leads)

    @shows_progress
    def condition_on_pretrends(self) -> "Fit":
        """Take the effects before treatment to be exactly zero, and use them for precision.

        This is the efficient estimator of Chen, Sant'Anna and Xie. Where the clusters are too few
        to weigh every lead, it uses averages of them, and the summary says which.

        Returns
        -------
        Fit
            The later cells. The pre-treatment effects are fixed at zero, so it has no pre-trend
            check or sensitivity analysis.
        """
        method = "condition_on_pretrends()"
        about = self._about
        if self._in_levels is not None:
            return self._in_levels.condition_on_pretrends().relative(about.logged)
        about.require_support(method)
        assert self._cells is not None
        check = self.pretrend_test()
        (cells, kept, used) = condition(self._cells)
        doubts = []
        if check.pvalue < 0.05:
            several = len(np.unique(self._cells.event_times[self._cells.leads])) > 1
            instead = "relax_parallel_trends()" if several else "sensitivity()"
            doubts.append(
                f"The leads contradict parallel trends (p = {check.pvalue:.3f}), so conditioning "
                f"on them may add bias. Report {instead} of the event study instead."
            )
            warn(doubts[0])
        about = about.with_feature(
            "conditioned",
            inference_label=f"{about.inference_label}, given the leads",
            facts=[*about.facts, ("Parallel trends", f"in every period; conditioned on {used}")],
            warnings=(*about.warnings, *doubts),
        )
        return replace(
            self,
            _joint=cells.effects(),
            _index=self._index.iloc[kept],
            _about=about,
            _scale=cells.scale,
            _cells=cells,
            _splitter=None,
        )

    @shows_progress
    def heterogeneity(
        self,
        at: Any = None,
        min_e: float | None = None,
        max_e: float | None = None,
        direction: str | None = None,
    ) -> Varying:
        """The effect for each level of the fit's `by`, or its curve along a number.

        Parameters
        ----------
        at : value or sequence of values, optional
            The levels, or the points of the curve. By default every level that has treated units,
            or 25 points between the 5th and 95th percentiles of the treated.
        min_e, max_e : number, optional
            The first and last event time to average over.
        direction : {"up", "down"}, optional
            With `carryover`, keep only the events in which the treatment rose, or fell.

        Returns
        -------
        Varying
            With ``slope``, ``equality_test()`` and ``event_study(level)``.
        """
        return self._varying("heterogeneity()", at, min_e, max_e, direction)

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
        return self._varying("dose_response()", at, min_e, max_e, None)

    def _varying(
        self, method: str, at: Any, min_e: float | None, max_e: float | None, direction: str | None
    ) -> Varying:
        self._about.require_support(method)
        splitter = self._splitter
        assert splitter is not None
        whole = self.aggregate("simple", min_e, max_e, direction=direction)
        return split_average(splitter, whole, at, (min_e, max_e), direction)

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
            Significance level of the counterfactual's pointwise band; 0.05 gives 95%.

        Returns
        -------
        DataFrame
            With ``cohort``, ``time``, ``event_time``, ``observed``, ``counterfactual``,
            ``conf_low``, ``conf_high`` and ``kind``. Where that is "estimated", the gap is a cell's
            effect. A "fitted" counterfactual is the weighted controls' past, shifted to the
            treated's level, and tests nothing.
        """
        check_alpha(alpha)
        self._about.require_support("paths()")
        known = self._counterfactuals
        assert known is not None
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
        self._about.require_support("plot_paths()")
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
        method = "control_weights()"
        self._about.require_support(method)
        known = self._counterfactuals
        assert known is not None
        shares = known.cells.cell_sizes * (known.cells.event_times >= 0)
        if term not in (None, "ATT"):
            shares = read_weights(self._terms, {term: 1.0})
        if not known.has_weights(shares):
            self._about.with_feature("indirect_weights").require_support(method)
        return known.control_weights(shares / shares.sum())

    def _with_overall(self) -> list[Effects]:
        return [self] if self._cells is None else [self.aggregate(), self]

    def _as_relative(self, joint: Joint, about: About) -> "Fit":
        return replace(self, _joint=joint, _about=about, _in_levels=self)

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
        if self._about.supports("pretrend_test()"):
            with suppress(DataError):  # There may be no leads.
                return [f"{self.pretrend_test()}."]
        return []
