"""An event study, or another average of the cells."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats, Ints
from didbayes.data.periods.clock import period_name, plain_number
from didbayes.errors import DataError, count, examples, show
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells
from didbayes.results import plots
from didbayes.results.about import About
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.markup import Grid
from didbayes.results.relaxed import RelaxedEventStudy, relax_event_study
from didbayes.results.sensitivity import Question, Sensitivity, analyse_sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    num_pre_periods, num_post_periods : int
        How many lie before and after it. Anticipation periods lie after.
    event_times : ndarray
        The event time of each estimate.
    """

    betahat: Floats
    sigma: Floats
    num_pre_periods: int
    num_post_periods: int
    event_times: Floats


class Aggregate(Effects):
    """Averages of the cells, as `aggregate()` returns them."""

    _kind: str
    _keys: Floats
    _references: list[float]
    _overall: Effects | None

    @property
    def kind(self) -> str:
        """Which aggregate this is: "simple", "event", "cohort" or "calendar"."""
        return self._kind

    @property
    def overall(self) -> Effects:
        """The one effect that sums these rows up."""
        if self._overall is None:
            raise DataError("This event study has no overall effect: it ends before event time 0.")
        return self._overall

    def to_honest_did(self) -> HonestDidInput:
        """Export an event study for a sensitivity analysis after Rambachan and Roth (2023).

        Returns
        -------
        HonestDidInput

        Raises
        ------
        DataError
            With a varying base period, or unless the event times are evenly spaced around one
            reference period.
        """
        before = int((self._steps("to_honest_did()") < 0).sum())
        estimates, covariance = self._joint.estimates.copy(), self._joint.covariance()
        return HonestDidInput(
            estimates, covariance, before, len(self._keys) - before, self._keys.copy()
        )

    def relax_parallel_trends(
        self, drift: float | None = None, step_sd: float | None = None
    ) -> RelaxedEventStudy:
        """The effects if the violation of parallel trends is a random walk with drift.

        Parameters
        ----------
        drift, step_sd : float, optional
            The mean and the s.d. of the violation's change per period, in the outcome's units.
            By default each is learnt from the leads and integrated out, which needs two leads.

        Returns
        -------
        RelaxedEventStudy
            The event times after the reference period, with ``overall``.
        """
        steps = self._steps("relax_parallel_trends()")
        return relax_event_study(self, self.overall, self._keys, steps, drift, step_sd)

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
            One less the level.

        Returns
        -------
        Sensitivity
            With ``tidy()``, ``breakdown``, ``summary()`` and ``plot()``.
        """
        check_alpha(alpha)
        steps = self._steps("sensitivity()")
        if term is None:
            term = "ATT"
        if not isinstance(term, str):
            name, target = "the contrast", self._combination(term)
        elif term == "ATT":
            counted = self._combination(1.0 * (self._keys >= 0))
            name, target = "the overall effect", counted / counted.sum()
        else:
            name, target = term, self._combination({term: 1.0})
        if target[steps < 0].any():
            raise ValueError("term= must concern the periods after the reference, and no lead.")
        question = Question(restriction, name, target, alpha)
        return analyse_sensitivity(self._joint, steps, question, bounds, self._about)

    def _steps(self, method: str) -> Floats:
        """Each term's periods from the reference, if they lie evenly on both sides of it."""
        if self._kind != "event":
            raise DataError(f"{method} needs an event study: aggregate('event').")
        self._about.require_leads(method)
        references = sorted(set(self._about.reference_events().values()))
        steps = (self._keys - references[0]) / self._about.step
        consecutive = np.allclose(np.diff(np.sort(np.append(steps, 0))), 1)
        if len(references) == 1 and consecutive and not steps[0] < 0 < steps[-1]:
            raise DataError(
                f"{method} needs estimates both before and after the reference period (event time "
                f"{examples(references)}), but has only {examples(self._keys, 20)}."
            )
        if len(references) > 1 or not consecutive:
            raise DataError(
                f"{method} needs consecutive event times around one reference period, but there "
                f"are gaps in them ({examples(self._keys, 20)}; reference {examples(references)})."
            )
        return np.round(steps)

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        if self._kind == "simple":
            return super().plot(ax, alpha=alpha)
        check_alpha(alpha)
        return plots.aggregate(
            self._kind, self._keys, self._references, self._joint, self._about, alpha, ax
        )

    plot.__doc__ = Effects.plot.__doc__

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
    events, cohorts = about.reference_events(), cells.cohorts[np.concatenate(averages.members)]
    references = {events[g] for g in cohorts if g in events} - set(averages.keys)
    return sorted(
        e for e in references if not about.leads_spent_by and (min_e is None or e >= min_e)
    )


def label_averages(
    averages: Averages,
    about: About,
    cells: pd.DataFrame,
    references: list[float],
    window: str,
    treated: Ints | None = None,
) -> Aggregate:
    """Label the averages; `cells` is the fit's index, and `window` describes their limits.

    `treated` counts the units of each row, if they are not all those of its cells.
    """
    index = _label(averages, about, cells)
    kind, keys = averages.kind, averages.keys
    caption, meaning = _WORDS[kind]
    notes = [f"Limited to {window}."] if window else []
    if averages.skipped:
        notes.append(f"These averages leave out {count(averages.skipped, 'skipped cell')}.")
    overall_caption = f"Overall effect ({meaning})"
    overall = None
    if averages.has_overall:
        last = averages.joint.select(slice(-1, None))
        overall = Effects(last, pd.DataFrame(index=["ATT"]), about, overall_caption, notes)
    return Aggregate(
        averages.joint.select(slice(len(keys))),
        index if treated is None else index.assign(n_treated=treated),
        about,
        overall_caption if kind == "simple" else caption,
        notes,
        kind=kind,
        keys=keys,
        references=references if kind == "event" else [],
        overall=overall,
    )


def _label(averages: Averages, about: About, cells: pd.DataFrame) -> pd.DataFrame:
    if averages.kind == "simple":
        return pd.DataFrame(index=["ATT"])
    if averages.kind == "event":
        column, labels = "event_time", [plain_number(key) for key in averages.keys]
        terms = [f"ATT(e={show(label)})" for label in labels]
    else:
        column, letter = ("cohort", "g") if averages.kind == "cohort" else ("time", "t")
        labels = [about.labels[key] for key in averages.keys]
        terms = [f"ATT({letter}={period_name(label)})" for label in labels]
    # A cohort's cells share their treated units, while different cohorts add theirs.
    total = np.max if averages.kind == "cohort" else np.sum
    treated = [total(cells["n_treated"].to_numpy()[members]) for members in averages.members]
    return pd.DataFrame({column: labels, "n_treated": treated}, index=terms)
