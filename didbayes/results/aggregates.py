"""An event study, or another average of the cells."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.data.periods.clock import period_name, plain_number
from didbayes.errors import DataError, count, examples, show, warn
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.progress import shows_progress
from didbayes.questions.event_path import EventPath
from didbayes.results.about import About
from didbayes.results.cumulative import CumulativeEffects, accumulate
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.per_dose import divide_by_doses
from didbayes.results.plots import estimates as plots
from didbayes.results.relaxed import RelaxedEventStudy, relax_event_study
from didbayes.results.sensitivity import BoundedEffect, Sensitivity, analyse_sensitivity
from didbayes.results.terms import read_weights
from didbayes.results.text.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer, an interval that is optimised over the covariance is over a fifth too short.
_DOF_PER_EXPORTED_LEAD = 5
# For each kind: the caption of its rows, and how its overall effect averages them.
_WORDS = {
    "simple": ("Overall effect", "post-treatment cells, weighted by cohort size"),
    "event": ("Event study", "mean over the event times from 0 on"),
    "cohort": ("Effects by cohort", "cohorts' effects, weighted by cohort size"),
    "calendar": ("Effects by period", "mean over periods"),
}


@dataclass(frozen=True)
class HonestDidInput:
    """An event study in the form that HonestDiD's sensitivity analysis takes.

    Attributes
    ----------
    betahat : ndarray
        The estimates before and then after the reference period, which is left out.
    sigma : ndarray
        Their covariance.
    num_pre_periods : int
        How many lie before it.
    num_post_periods : int
        How many lie after it, anticipation periods included.
    event_times : ndarray
        The event time of each estimate.
    """

    betahat: Floats
    sigma: Floats
    num_pre_periods: int
    num_post_periods: int
    event_times: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Aggregate(Effects):
    """Averages of the cells, as `aggregate()` returns them."""

    _kind: str
    _keys: Floats
    _references: list[float]
    _overall: Effects | None
    _path: EventPath | None
    _averages: Averages
    _window: str

    @property
    def kind(self) -> str:
        """One of "simple", "event", "cohort" or "calendar"."""
        return self._kind

    @property
    def overall(self) -> Effects:
        """The one effect that sums these rows up."""
        if self._overall is None:
            raise DataError("This event study has no overall effect: it ends before event time 0.")
        return self._overall

    def per_dose(self) -> "Aggregate":
        """The effects per unit of treatment, for a fit with `carryover`.

        Each is divided by the extra treatment that its events have had so far, summed over periods.

        Returns
        -------
        Aggregate
            Its ``overall`` is the average total effect: all the effects, over all the extra
            treatment in the same periods.
        """
        self._about.require_support("per_dose()")
        assert self._path is not None
        cells = self._path.cells
        averages = divide_by_doses(self._averages, cells)
        settings = self._about.settings | {"Per unit of treatment": "Yes"}
        about = self._about.with_feature("per_dose", settings=settings)
        return label_averages(averages, about, cells, self._references, self._window)

    @shows_progress
    def cumulative(self) -> CumulativeEffects:
        """The running total of the effects, from event time 0 on.

        With `relative()`, before or after, each is the total effect over the total counterfactual.

        Returns
        -------
        CumulativeEffects
            Its ``overall`` is the last total.
        """
        return accumulate(self, self._keys)

    def to_honest_did(self) -> HonestDidInput:
        """Export an event study for a sensitivity analysis after Rambachan and Roth (2023).

        Returns
        -------
        HonestDidInput
            On the scale of the assumption: in logs under proportional trends, and else in levels.

        Raises
        ------
        DataError
            With a varying base period, or unless the event times are evenly spaced around one
            reference period.
        """
        path = self._around_reference("to_honest_did()")
        before = path.lead_count
        if before > 1 and path.dof < _DOF_PER_EXPORTED_LEAD * before:
            warn(
                f"The covariance of {count(before, 'lead')} rests on about {path.dof:.0f} degrees "
                "of freedom, so intervals that are optimised over it will be too short. Keep fewer "
                "leads with min_e=, or use sensitivity(), which allows for this."
            )
        joint = self._joint if self._scale is None else self._scale.assumed(self._joint)
        estimates = joint.estimates.copy()
        covariance = joint.covariance()
        return HonestDidInput(
            estimates, covariance, before, len(self._keys) - before, self._keys.copy()
        )

    @shows_progress
    def relax_parallel_trends(
        self, drift: float | None = None, step_sd: float | None = None
    ) -> RelaxedEventStudy:
        """The effects if the violation of parallel trends is a random walk with drift.

        Parameters
        ----------
        drift, step_sd : float, optional
            The mean and the s.d. of the violation's change per period, in the outcome's units,
            or in logs under proportional trends.
            Where periods are uneven, a period is the shortest step between them.
            By default each is learnt from the leads and integrated out, which needs two leads.

        Returns
        -------
        RelaxedEventStudy
            The event times after the reference period, with ``overall``.
        """
        path = self._around_reference("relax_parallel_trends()")
        return relax_event_study(self, self.overall, self._keys, path, drift, step_sd)

    @shows_progress
    def sensitivity(
        self,
        restriction: str = "relative_magnitudes",
        bounds: Any = None,
        term: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Intervals that allow any violation of parallel trends up to a bound.

        Parameters
        ----------
        restriction : {"relative_magnitudes", "smoothness"}
            No later step of the violation exceeds the bound times the largest step among the
            leads; or its slope changes by at most the bound per period (Rambachan and Roth, 2023).
        bounds : number or sequence of numbers, optional
            By default a range from zero that reaches past the breakdown value.
        term : str, mapping or array, optional
            A term, or weights as in `contrast`. By default the overall effect.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        Sensitivity
            With ``tidy()``, ``breakdown``, ``summary()`` and ``plot()``.
        """
        check_alpha(alpha)
        path = self._around_reference("sensitivity()")
        if term is None:
            term = "ATT"
        if not isinstance(term, str):
            name = "the contrast"
            target = read_weights(self._terms, term)
        elif term == "ATT":
            counted = read_weights(self._terms, 1.0 * (self._keys >= 0))
            name = "the overall effect"
            target = counted / counted.sum()
        else:
            name = term
            target = read_weights(self._terms, {term: 1.0})
        if target[path.steps < 0].any():
            raise ValueError("term= must concern the periods after the reference, and no lead.")
        is_ratio = self._about.relative or not path.cells.link.is_linear
        effect = BoundedEffect(restriction, name, target, alpha)
        if is_ratio and target.min() < 0:
            raise ValueError("term= cannot have negative weights in a ratio of totals.")
        return analyse_sensitivity(self._joint, self._scale, path, effect, bounds, self._about)

    def _around_reference(self, method: str) -> EventPath:
        """The terms' places in time, if they lie on both sides of the reference period."""
        self._about.require_support(method)
        assert self._path is not None
        references = sorted(set(self._about.reference_events().values()))
        if not self._path.steps[0] < 0 < self._path.steps[-1]:
            raise DataError(
                f"{method} needs estimates both before and after the reference period (event time "
                f"{examples(references)}), but has only {examples(self._keys, 20)}."
            )
        if self._scale is not None:
            undefined = ~self._scale.is_defined(self._averages.joint.estimates[: len(self._keys)])
            if undefined.any():
                raise DataError(
                    f"{method} works on logarithms, but the treated's outcomes are all zero at "
                    f"event time {examples(self._keys[undefined])} or in its base period. Leave "
                    "that out with min_e= and max_e=, or use coarser periods."
                )
        if not self._path.is_even:
            self._about.with_feature("uneven_steps").require_support(method)
        return self._path

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        if self._kind == "simple":
            return super().plot(ax, alpha=alpha)
        check_alpha(alpha)
        about = self._about
        is_whole = self._kind == "event" and not self._window and "window" not in about.features
        shown = None
        if is_whole and "n_treated" in self._index:
            units = self._index["n_treated"].to_numpy()
            shown = plots.well_measured(self._keys, self._joint.sd(), units)
        return plots.aggregate(
            self._kind, self._keys, self._references, self._joint, about, alpha, ax, shown
        )

    plot.__doc__ = Effects.plot.__doc__

    def _with_overall(self) -> list[Effects]:
        return [self] if self._kind == "simple" or self._overall is None else [self._overall, self]

    def _as_relative(self, joint: Joint, about: About) -> "Aggregate":
        overall = self._overall and self._overall.relative(about.logged)
        return replace(self, _joint=joint, _about=about, _overall=overall)

    def _grids(self, alpha: float) -> list[Grid]:
        if self._kind == "simple":
            return [self._grid(alpha)]
        overall = [] if self._overall is None else self._overall._grids(alpha)
        return [*overall, self._grid(alpha, band=len(self._keys) > 1)]

    def _summary_notes(self) -> list[str]:
        if not self._references:
            return self._notes
        return [f"The reference period is event time {examples(self._references)}.", *self._notes]


def shown_references(
    averages: Averages, cells: Cells, about: About, min_e: float | None
) -> list[float]:
    """The event times of the reference periods that belong on the path of these averages."""
    events = about.reference_events()
    cohorts = cells.cohorts[np.concatenate(averages.members)]
    references = {events[g] for g in cohorts if g in events} - set(averages.keys)
    return sorted(e for e in references if about.has_leads and (min_e is None or e >= min_e))


def label_averages(
    averages: Averages,
    about: About,
    cells: Cells | None,
    references: list[float],
    window: str,
    treated: Ints | None = None,
) -> Aggregate:
    """Label the averages; `window` describes their limits.

    `treated` counts the units of each row, if they are not all those of its cells.
    """
    index = _label(averages, about)
    kind = averages.kind
    keys = averages.keys
    path = None
    if cells is not None and kind != "simple":
        counts = [cells.count_treated(members) for members in averages.members]
        if any(counts):  # Those of imported estimates are not known.
            index["n_treated"] = counts if treated is None else treated
    if cells is not None and kind == "event":
        clusters = (
            cells.clusters if treated is None else min(cells.clusters, 2 * int(treated.max()))
        )
        path = EventPath(cells, averages.members, clusters)
        about = about.with_feature("event_study")
    if kind == "cohort":
        about = about.with_feature("by_cohort")
    caption, meaning = _WORDS[kind]
    notes = [f"Limited to {window}."] if window else []
    if averages.skipped:
        notes.append(f"These averages leave out {count(averages.skipped, 'skipped cell')}.")
    overall_caption = f"Overall effect ({meaning})"
    if about.per_dose:
        caption += ", per unit of treatment received so far"
        overall_caption = "Average total effect (all the effects over all the extra treatment)"
    elif "switching" in about.features:
        overall_caption = overall_caption.replace("cohort size", "their events")
    overall = None
    if averages.has_overall:
        last, scale = averages.shown(slice(-1, None))
        overall = Effects(last, pd.DataFrame(index=["ATT"]), about, overall_caption, notes, scale)
    rows, scale = averages.shown(slice(len(keys)))
    return Aggregate(
        rows,
        index,
        about,
        overall_caption if kind == "simple" else caption,
        notes,
        _kind=kind,
        _keys=keys,
        _references=references if kind == "event" else [],
        _overall=overall,
        _path=path,
        _averages=averages,
        _window=window,
        _scale=scale,
    )


def _label(averages: Averages, about: About) -> pd.DataFrame:
    if averages.kind == "simple":
        return pd.DataFrame(index=["ATT"])
    if averages.kind == "event":
        column = "event_time"
        labels = [plain_number(key) for key in averages.keys]
        terms = [f"ATT(e={show(label)})" for label in labels]
    else:
        column, letter = ("cohort", "g") if averages.kind == "cohort" else ("time", "t")
        labels = [about.labels[key] for key in averages.keys]
        terms = [f"ATT({letter}={period_name(label)})" for label in labels]
    return pd.DataFrame({column: labels}, index=terms)
