"""An event study's effects, summed from event time 0 on."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.errors import DataError, examples
from didbayes.joint.distribution import Joint
from didbayes.joint.scale import Scale
from didbayes.results import shares
from didbayes.results.about import About
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import estimates as plots
from didbayes.results.text.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CumulativeEffects(Effects):
    """The running totals of an event study, as `cumulative()` returns them."""

    _keys: Floats

    @property
    def kind(self) -> str:
        """Always "event"."""
        return "event"

    @property
    def overall(self) -> Effects:
        """The total over all the event times."""
        last = slice(-1, None)
        return Effects(
            self._joint.select(last),
            pd.DataFrame(index=["ATT"]),
            self._about,
            "Total effect",
            self._notes,
            self._scale and self._scale.select(last),
        )

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        check_alpha(alpha)
        return plots.aggregate("event", self._keys, [], self._joint, self._about, alpha, ax)

    plot.__doc__ = Effects.plot.__doc__

    def _logged_scale(self) -> Scale:
        """A sum of logarithms is that of a product, whose root is the share in a typical period."""
        return shares.logged_scale(1 / np.arange(1.0, len(self._terms) + 1))

    def _grids(self, alpha: float) -> list[Grid]:
        return [self._grid(alpha, band=len(self._terms) > 1)]


def accumulate(event: Effects, keys: Floats) -> CumulativeEffects:
    """`keys` are the event times of its terms."""
    about = event._about
    about.require_support("cumulative()")
    later = keys >= 0
    if not later.any():
        raise DataError("cumulative() needs effects from event time 0 on. Raise max_e=.")
    weights = 1.0 * (later[:, None] & (keys[:, None] <= keys[later]))
    scale = event._scale
    linear = event._joint if scale is None else scale.linear(event._joint)
    joint: Joint
    if scale is None or about.logged:
        joint, scale = linear.linear(weights), None
    else:
        joint, scale = scale.summed(linear, weights)
        joint = scale.shown(joint)
    notes = [
        *event._notes,
        f"Each term sums the effects at event times {examples(keys[later], 8)}, up to its own.",
    ]
    totals = CumulativeEffects(
        joint,
        event._index[later],
        _in_levels(about).with_feature("cumulative"),
        "Cumulative effects",
        notes,
        scale,
        _keys=keys[later],
    )
    return totals.relative(about.logged) if about.relative else totals


def _in_levels(about: About) -> About:
    """Undo what `relative()` has added."""
    if not about.relative:
        return about
    features = about.features - {"relative", "logged"}
    return replace(about, features=features, notes=about.notes[1:])
