"""An event study, or another average of the cells."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.data.periods.clock import period_name, plain_number
from didbayes.errors import DataError, count, examples, show
from didbayes.joint.aggregate import Averages
from didbayes.results import plots
from didbayes.results.about import About
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.markup import Grid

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
        if self._kind != "event":
            raise DataError("to_honest_did() needs an event study: aggregate('event').")
        if not self._about.references:
            raise DataError("to_honest_did() needs base_period='universal', not a varying base.")
        references = sorted(set(self._about.reference_events().values()))
        steps = np.diff(np.sort(np.append(self._keys, references[0])))
        if len(references) > 1 or self._about.has_gaps or not np.allclose(steps, self._about.step):
            raise DataError(
                "to_honest_did() needs consecutive event times around one reference period, but "
                f"there are gaps in the periods or the event times ({examples(self._keys, 20)}; "
                f"reference {examples(references)})."
            )
        before = int((self._keys < references[0]).sum())
        if before in (0, len(self._keys)):
            raise DataError("to_honest_did() needs estimates both before and after the reference.")
        estimates, covariance = self._joint.estimates.copy(), self._joint.covariance()
        return HonestDidInput(
            estimates, covariance, before, len(self._keys) - before, self._keys.copy()
        )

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


def label_averages(
    averages: Averages,
    about: About,
    cells: pd.DataFrame,
    references: list[float],
    window: str,
) -> Aggregate:
    """Label the averages; `cells` is the fit's index, and `window` describes their limits."""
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
        _label(averages, about, cells),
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
