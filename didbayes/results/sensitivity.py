"""How an interval widens as parallel trends are allowed to fail."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Floats
from didbayes.errors import check_choice, is_number, listed
from didbayes.joint.distribution import Joint
from didbayes.joint.scale import Scale
from didbayes.questions.bounds import breakdown, relative_magnitudes, smoothness
from didbayes.questions.event_path import EventPath
from didbayes.results.about import About
from didbayes.results.plots import trends
from didbayes.results.saveable import Saveable
from didbayes.results.text.grid import Grid
from didbayes.results.text.markup import Document, printable
from didbayes.results.text.printing import number_format, percent, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ON_LOGS = "The gap between trends is that of their logarithms, as proportional trends assume."
# By name: its axis label, and what it allows at a bound.
_RESTRICTIONS = {
    "relative_magnitudes": (
        "Bound on later steps, in multiples of the largest earlier one",
        "no later step in the gap between trends exceeds {} times the largest earlier one",
    ),
    "smoothness": (
        "Bound on the change in slope per period",
        "the slope of the gap between untreated trends changes by less than {} a period",
    ),
}


class BoundedEffect(NamedTuple):
    """`target` weighs the terms, and is called `name`."""

    restriction: str
    name: str
    target: Floats
    alpha: float


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Saveable):
    """The result of `sensitivity()`.

    Attributes
    ----------
    breakdown : float
        The smallest bound at which the interval contains zero.
    """

    breakdown: float
    _table: pd.DataFrame
    _usual: Joint
    _effect: BoundedEffect
    _about: About
    _notes: list[str]

    def tidy(self) -> pd.DataFrame:
        """One row per bound.

        Returns
        -------
        DataFrame
            With ``bound``, ``conf_low`` and ``conf_high``.
        """
        return self._table.copy()

    def summary(self) -> Document:
        """The intervals, and the breakdown value in a sentence.

        Returns
        -------
        Document
        """
        restriction, name, _, alpha = self._effect
        usual = self._usual
        write = number_format(pd.DataFrame({"estimate": usual.estimates, "std_error": usual.sd()}))
        rows: list[Any] = [("Parallel trends", *usual.interval(alpha)[0])]
        rows += [(f"{bound:.4g}", low, high) for bound, low, high in self._table.to_numpy()]
        grid = Grid(
            [[[label, f"[{write(low)}, {write(high)}]"] for label, low, high in rows]],
            ["Bound", f"{percent(1 - alpha)} interval"],
            f"Sensitivity of {name}, under {restriction.replace('_', ' ')}",
        )
        return summarise(
            self._about, [grid], [self._verdict(), *self._notes], tail_probabilities=False
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the interval at each bound, beside that under parallel trends.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.

        Returns
        -------
        matplotlib axes
        """
        label = _RESTRICTIONS[self._effect.restriction][0]
        alpha = self._effect.alpha
        table = self._table.to_numpy()
        return trends.bounds(table, self._usual, self.breakdown, label, self._about, alpha, ax)

    def __repr__(self) -> str:
        return printable(f"<Sensitivity: {self._verdict()}>")

    def _verdict(self) -> str:
        restriction, name, _, alpha = self._effect
        interval = f"The {percent(1 - alpha)} interval for {name}"
        if self.breakdown == 0:
            line = ", which still allows a linear trend" if restriction == "smoothness" else ""
            return f"{interval} contains zero even at a bound of 0{line}."
        if np.isinf(self.breakdown):
            return f"{interval} excludes zero at every bound."
        allowed = _RESTRICTIONS[restriction][1].format(f"{self.breakdown:.3g}")
        return f"{interval} excludes zero as long as {allowed}: the breakdown value."


def analyse_sensitivity(
    joint: Joint,
    scale: Scale | None,
    path: EventPath,
    effect: BoundedEffect,
    bounds: Any,
    about: About,
) -> Sensitivity:
    check_choice("restriction", effect.restriction, _RESTRICTIONS)
    if bounds is not None:
        bounds = listed("bounds", bounds, limits.BOUNDS, joint.count)
        if not all(is_number(bound) and bound >= 0 for bound in bounds):
            raise ValueError("bounds= must be one or more finite numbers of at least 0.")
    steps = path.steps
    notes = []
    if scale is not None and (about.relative or not scale.link.is_linear):
        joint = scale.assumed(joint)
        scale, target, value = scale.combined(joint.estimates, effect.target)
        # A log ratio of totals is not quite a mean of log ratios.
        offset = (value - target @ joint.estimates) * (steps > 0)
        joint = joint.rescaled(joint.estimates + offset, np.ones(len(steps)))
        effect = effect._replace(target=target)
    else:
        scale = None
    if effect.restriction == "smoothness":
        working = path.working_covariance(joint.covariance())
        notes = path_notes(path, about)
        interval = smoothness(joint, steps, effect.target, effect.alpha, working)
    else:
        interval = relative_magnitudes(joint, steps, effect.target, effect.alpha)
    usual = joint.linear(effect.target[:, None])
    ordinary = 2.0
    if effect.restriction == "smoothness":  # The bound whose bias is about that of three s.d.s.
        ordinary = 6 * usual.sd()[0] / (np.abs(effect.target) @ (steps * (steps + 1))) or 1.0
    value = breakdown(interval, ordinary)
    if bounds is None:
        bounds = _round_steps(max(ordinary, 1.2 * value if np.isfinite(value) else 0.0))
    ends = np.array([interval(float(bound)) for bound in bounds])
    if scale is not None:
        relative = about.relative
        ends = np.array([scale.limits(usual, end, effect.alpha, relative=relative) for end in ends])
        usual = scale.shown(scale.from_assumed(usual), relative=relative)
        if not scale.link.is_linear:
            notes.append(ON_LOGS)
    table = pd.DataFrame(
        np.column_stack([bounds, ends]), columns=["bound", "conf_low", "conf_high"]
    )
    facts = [*about.facts, ("Parallel trends", "may fail, up to a bound")]
    return Sensitivity(value, table, usual, effect, replace(about, facts=facts), notes)


def path_notes(path: EventPath, about: About) -> list[str]:
    """What a period is, where that is not plain, and how the leads were weighed."""
    notes = []
    if not about.counted and path.step != 1:
        notes.append(f"A period is {path.step:g} in the units of {about.time_name}.")
    elif not path.is_even:
        notes.append("A period is the shortest time between two of those used.")
    if not path.supports_its_covariance:
        notes.append(
            "The clusters are too few to estimate the covariance of so many leads, so the leads "
            "are weighed with the help of a model of it with four parameters."
        )
    return notes


def _round_steps(last: float) -> list[float]:
    """About ten round numbers from zero to `last` or just beyond it."""
    unit = 10 ** np.floor(np.log10(last / 9))
    step = next(unit * digit for digit in (1, 2, 2.5, 5, 10) if 9 * unit * digit >= last)
    return [float(f"{step * k:.10g}") for k in range(int(np.ceil(last / step - 1e-9)) + 1)]
