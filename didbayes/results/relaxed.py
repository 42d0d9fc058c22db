"""An event study that allows parallel trends to bend."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from didbayes.arrays import Floats
from didbayes.errors import DataError, count, is_number
from didbayes.joint.distribution import Joint
from didbayes.questions.event_path import EventPath
from didbayes.questions.random_walk import Walk, relax
from didbayes.results.about import About
from didbayes.results.cumulative import CumulativeEffects, accumulate
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import trends
from didbayes.results.sensitivity import ON_LOGS, path_notes
from didbayes.results.text.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelaxedEventStudy(Effects):
    """The effects after the reference period, as `relax_parallel_trends()` returns them."""

    _overall: Effects
    _usual: Effects
    _usual_overall: Effects
    _keys: Floats
    _violation: Floats

    @property
    def kind(self) -> str:
        """Always "event"."""
        return "event"

    @property
    def overall(self) -> Effects:
        """The mean over the event times from 0 on."""
        return self._overall

    def cumulative(self) -> CumulativeEffects:
        """The running total of the effects, from event time 0 on.

        With `relative()`, before or after, each is the total effect over the total counterfactual.

        Returns
        -------
        CumulativeEffects
            Its ``overall`` is the last total.
        """
        return accumulate(self, self._keys[-len(self._terms) :])

    def relax_parallel_trends(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: the leads have already been used to adjust these effects."""
        self._refuse("relax_parallel_trends()")

    def sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: the leads have already been used to adjust these effects."""
        self._refuse("sensitivity()")

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        check_alpha(alpha)
        joints = self._usual._joint, self._joint
        about = self._about
        keys = self._keys
        reference = max(about.reference_events().values())
        violation = self._violation
        scale = self._scale
        if scale is not None:
            violation = (scale.relative if about.relative else scale.levels)(violation)
        return trends.relaxed(keys, reference, *joints, violation, about, alpha, ax)

    plot.__doc__ = Effects.plot.__doc__

    def _with_overall(self) -> list[Effects]:
        return [self._overall, self]

    def _as_relative(self, joint: Joint, about: About) -> "RelaxedEventStudy":
        return replace(
            self,
            _joint=joint,
            _about=about,
            _overall=self._overall.relative(about.logged),
            _usual=self._usual.relative(about.logged),
            _usual_overall=self._usual_overall.relative(about.logged),
        )

    def _refuse(self, method: str) -> NoReturn:
        self._about.require_support(method)
        raise AssertionError("The table of support refuses this.")

    def _grids(self, alpha: float) -> list[Grid]:
        usual = replace(self._usual_overall._grid(alpha), caption="The same under parallel trends")
        return [self._overall._grid(alpha), usual, self._grid(alpha, band=len(self._terms) > 1)]


def relax_event_study(
    event: Effects, overall: Effects, keys: Floats, path: EventPath, drift: Any, step_sd: Any
) -> RelaxedEventStudy:
    """`keys` are the terms' event times."""
    if drift is not None and not is_number(drift):
        raise ValueError(f"drift={drift!r} must be a finite number, or None to learn it.")
    if step_sd is not None and not (is_number(step_sd) and step_sd >= 0):
        raise ValueError(
            f"step_sd={step_sd!r} must be a number of at least 0, or None to learn it."
        )
    leads = path.lead_count
    after = path.steps > 0
    if leads < 2 and None in (drift, step_sd):
        raise DataError(
            "relax_parallel_trends() needs at least two leads to learn from, but there is one. "
            "Give both drift= and step_sd=, or use sensitivity()."
        )
    scale = event._scale
    assumed = event._joint if scale is None else scale.assumed(event._joint)
    if step_sd is None:
        working = path.shrunk_covariance(assumed.covariance())
    else:
        working = path.working_covariance(assumed.covariance())
    walk = relax(assumed, path.steps, drift, step_sd, event._about.seed, working)
    about = event._about.with_feature(
        "relaxed",
        bayesian=True,  # Whatever the estimator, these are posteriors.
        inference_label=f"{event._about.inference_label}, trends relaxed",
        facts=[*event._about.facts, ("Parallel trends", "relaxed to a random walk with drift")],
    )
    notes = [*event._notes, *_lessons(walk, leads, drift, step_sd), *path_notes(path, about)]
    counted = keys[after] >= 0
    effects = walk.effects
    weights = counted / counted.sum()
    whole = None
    mean = effects.linear(weights[:, None])
    if scale is not None:
        scale = scale.select(after)
        whole, slopes, value = scale.combined(effects.estimates, weights)
        if not scale.link.is_linear:
            notes.append(ON_LOGS)
            mean = effects.linear(slopes[:, None]).rescaled(np.array([value]), np.ones(1))
        effects = scale.from_assumed(effects)
        if about.relative and not scale.has_share(effects).all():
            raise DataError(
                "With the trends relaxed, the counterfactual means are no longer clearly positive. "
                "Relax the event study in levels."
            )
        # The walk has normals of its own, so the means are paired with it only through the draws.
        scale, whole = (one.without_closed_form() for one in (scale, whole))
        effects = scale.shown(effects, relative=about.relative)
        mean = whole.shown(whole.from_assumed(mean), relative=about.relative)
    return RelaxedEventStudy(
        effects,
        event._index[after],
        about,
        "Event study",
        notes,
        _overall=Effects(mean, overall._index, about, overall._caption, notes, whole),
        _scale=scale,
        _usual=event,
        _usual_overall=overall,
        _keys=keys,
        _violation=walk.violation,
    )


def _lessons(walk: Walk, leads: int, drift: float | None, step_sd: float | None) -> list[str]:
    def value(draws: Floats, given: float | None) -> str:
        if given is not None:
            return f"{given:g} (as given)"
        low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
        return f"{middle:.2g} (90% between {low:.2g} and {high:.2g})"

    return [
        f"Given {count(leads, 'lead')}, the gap in untreated trends drifts by "
        f"{value(walk.drift, drift)} a period, and strays from that line by steps with an s.d. of "
        f"{value(walk.step_sd, step_sd)}.",
        "A shock that starts with the treatment leaves no trace in the leads: no method sees it.",
    ]
