"""Effects that borrow strength from each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Floats, Ints
from didbayes.errors import DataError, count, listing, warn
from didbayes.joint.distribution import Joint
from didbayes.questions.shrinkage import exchangeable, shrink, smooth_path
from didbayes.results.about import About
from didbayes.results.cumulative import CumulativeEffects, accumulate
from didbayes.results.effects import Effects, check_alpha
from didbayes.results.plots import priors as plots
from didbayes.results.terms import read_weights
from didbayes.results.text.grid import Grid
from didbayes.results.text.printing import number_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_POINTS = 30
_ON_AVERAGE = (
    "These intervals are right on average over the {}, and not for each one: an effect that "
    "truly stands out is pulled in too."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledEffects(Effects):
    """The result of `pool()`."""

    _unpooled: Effects
    _spread: Floats

    @property
    def kind(self) -> str:
        """That of the aggregate that was pooled; for other results, "levels"."""
        return str(getattr(self._unpooled, "kind", "levels"))

    @property
    def unpooled(self) -> Effects:
        """The result before pooling."""
        return self._unpooled

    @property
    def overall(self) -> Effects:
        """The overall effect, which is not pooled: that would weigh precise groups more."""
        if not hasattr(type(self._unpooled), "overall"):
            raise DataError("Joined results have no overall effect. Average them with contrast().")
        overall: Effects = self._unpooled.overall  # type: ignore[attr-defined]
        return overall

    @property
    def spread(self) -> pd.Series:
        """Posterior draws of the typical gap from the common mean, or of a path's typical step.

        Half of the gaps are smaller. Under proportional trends it is on the log scale.
        """
        return pd.Series(self._spread.copy(), name="spread")

    def cumulative(self) -> CumulativeEffects:
        """The running total of a smoothed event study, from event time 0 on.

        Returns
        -------
        CumulativeEffects
            Its ``overall`` is the last total.
        """
        self._about.require_support("cumulative()")
        return accumulate(self, self._index["event_time"].to_numpy(float))

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Plot each estimate and its interval, before and after pooling.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw.
        alpha : float
            Significance level; 0.05 gives 95% intervals.

        Returns
        -------
        matplotlib axes
        """
        check_alpha(alpha)
        after = self.tidy(alpha).set_index("term")
        before = self._unpooled.tidy(alpha).set_index("term").loc[after.index]
        draw = plots.smoothed_path if self.kind == "event" else plots.before_and_after
        return draw(before, after, self._about, alpha, ax)

    def _as_relative(self, joint: Joint, about: About) -> "PooledEffects":
        unpooled = self._unpooled.relative(about.logged)
        return replace(self, _joint=joint, _about=about, _unpooled=unpooled)

    def _grids(self, alpha: float) -> list[Grid]:
        grid = self._grid(alpha)
        before = self._unpooled.tidy(alpha).set_index("term").loc[self._terms]
        write = number_format(before)
        rows = [[*row, write(b)] for row, b in zip(grid.rows(), before["estimate"], strict=True)]
        return [replace(grid, sections=[rows], header=[*grid.header, "Unpooled"])]


def pool_effects(result: Effects, terms: Sequence[str] | None) -> PooledEffects:
    about = result._about
    about.require_support("pool()")
    is_path = "event_study" in about.features
    chosen = _chosen(result, terms, is_path=is_path)
    scale = result._scale
    # A share of a mean is pooled as it is, and otherwise the scale of the assumption serves.
    if scale is not None and about.relative and scale.link.divides_by_mean:
        scale = None
    linear = result._joint.tangent if scale is None else scale.assumed(result._joint)
    defined = True if scale is None else scale.is_defined(scale.linear(result._joint).estimates)
    if not np.all(defined):
        empty = listing(result._index.index[np.logical_not(defined)])
        raise DataError(
            f"pool() works on logarithms, but the treated's outcomes are all zero in {empty}, or "
            "in its base period. Leave that out, or use coarser groups."
        )
    if not linear.sd()[chosen].any():
        raise DataError("These effects have no sampling variation, so there is nothing to pool.")
    times = result._index["event_time"].to_numpy(float)[chosen] if is_path else None
    prior = exchangeable(len(chosen)) if times is None else smooth_path(times)
    joint, spread, points = shrink(linear, chosen, prior, about.seed)
    if scale is not None:
        scale = scale.without_closed_form()
        joint = scale.shown(scale.from_assumed(joint), relative=about.relative)
    index = result._index.assign(pooled=np.isin(np.arange(len(result._terms)), chosen))
    if "joined" in about.features:
        joint = joint.linear(np.eye(len(index))[:, chosen])
        index = index.iloc[chosen]
    doubts = []
    if points < _FEW_POINTS:
        doubts.append(
            "The effects' errors are so closely tied that the spread between them is only roughly "
            "integrated out. Pool fewer of them."
        )
        warn(doubts[0])
    on_logs = scale is not None and not scale.link.is_linear
    notes = [*result._notes, *_lessons(spread, len(chosen), about, is_path=is_path, logs=on_logs)]
    word = "smoothed" if is_path else "partially pooled"
    about = about.with_feature(
        "pooled",
        bayesian=True,  # Whatever the estimator, these are posteriors.
        facts=[*about.facts, ("Prior", f"the effects are {word}")],
        settings=about.settings | {"Prior": word.capitalize()},
        warnings=(*about.warnings, *doubts),
    )
    caption = f"{result._caption}, {word}"
    return PooledEffects(
        joint, index, about, caption, notes, scale, _unpooled=result, _spread=spread
    )


def _chosen(result: Effects, terms: Sequence[str] | None, *, is_path: bool) -> Ints:
    index = result._index
    if terms is not None:
        names = [terms] if isinstance(terms, str) else list(terms)
        flags = read_weights(result._terms, dict.fromkeys(names, 1.0)) != 0
    elif is_path:
        flags = (index["event_time"] >= 0).to_numpy()
    elif "result" in index:
        flags = np.asarray(index.index == index["result"] + ": ATT")
        flags = flags if flags.sum() == index["result"].nunique() > 1 else ~flags
    else:
        flags = np.ones(len(index), dtype=bool)
    if is_path and (index["event_time"][flags] < 0).any():
        raise ValueError(
            "terms= cannot name a lead: the leads are the check, and are not smoothed."
        )
    if flags.sum() < 2:
        result._about.with_feature("one_effect").require_support("pool()")
    if flags.sum() > limits.POOLED_TERMS:
        raise DataError(
            f"{flags.sum():,} effects are past the limit of {limits.POOLED_TERMS} for pool(). Name "
            "fewer with terms=."
        )
    return np.flatnonzero(flags)


def _lessons(spread: Floats, number: int, about: About, *, is_path: bool, logs: bool) -> list[str]:
    low, middle, high = np.quantile(spread, [0.05, 0.5, 0.95])
    size = f"{middle:.2g}{' in logs' if logs else ''} (90% between {low:.2g} and {high:.2g})"
    if is_path:
        return [
            f"After adoption the path is a random walk with a slope, whose typical step is {size}. "
            "The leads are as they were.",
            _ON_AVERAGE.format("event times"),
        ]
    notes = [
        f"The spread between the {count(number, 'effect')}, a typical gap from their common mean, "
        f"is {size}.",
        _ON_AVERAGE.format("groups"),
    ]
    if "joined" in about.features:
        notes.append("Pooling takes the results to be in the same units.")
    return notes
