"""Synthetic comparisons: units with similar histories would have gone on alike."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.block import Block
from didbayes.cells.membership import Membership
from didbayes.cells.sizes import LEAST_CONTROLS_WITH_COVARIATES
from didbayes.cells.trends.base import Trends
from didbayes.cells.trends.past import Past
from didbayes.data.dataset import Dataset
from didbayes.errors import DataError

# The periods that a forecast needs, up to and including its base.
LEAST_HISTORY = 3
# A unit that is seen in less of the past has too much of its history made up.
_LEAST_SHARE_SEEN = 0.75


@dataclass(frozen=True, kw_only=True)
class HistoryBlock(Block):
    """Adds the past of the controls and then of the target.

    Attributes
    ----------
    history
        Units × periods: the outcome up to the base, less that at the base. Gaps are interpolated.
    periods
        The indices of those periods, which leave out any that most units lack.
    seen_share
        For each unit, the share of the steps in its history that are not interpolated.
    elapsed
        The times of those periods, and then of the cells.
    """

    history: Floats
    periods: Ints
    seen_share: Floats
    elapsed: Floats


class Synthetic(Trends):
    """Each cell is a forecast from the whole past up to its base."""

    cells_are_separable = False
    learns_from_past = True

    def __init__(self, data: Dataset) -> None:
        super().__init__(data)
        periods = len(data.periods)
        if periods > limits.SYNTHETIC_PERIODS:
            raise DataError(
                f"{periods:,} periods are past the limit of {limits.SYNTHETIC_PERIODS:,} for "
                "trends='synthetic'. Use coarser periods, or only the later ones."
            )
        # Each cohort fits the past of each of its bases anew, at a cost of its length squared.
        pasts = 1.0 * data.periods.searchsorted(data.treated_cohorts())
        squares = np.sum(pasts**3 / 3 if self._one_step_ahead else 1.5 * pasts**2)
        if squares > limits.SYNTHETIC_SQUARES:
            advice = "Leave out base_period=, or use" if self._one_step_ahead else "Use"
            raise DataError(
                f"The squared lengths of the pasts to fit add up to about {squares:.2g}, past the "
                f"limit of {limits.SYNTHETIC_SQUARES:,} for trends='synthetic'. {advice} coarser "
                "periods."
            )

    @property
    def has_reference(self) -> bool:
        return False

    def bases(self, reference: int, times: Iterable[int]) -> Iterator[tuple[int, int]]:
        """The leads are forecasts too: one step ahead, or of the last third of the past."""
        first_base = LEAST_HISTORY - 1
        origin = max(reference - max((reference + 1) // 3, 2), first_base)
        for time in times:
            if time > reference:
                yield time, reference
            elif self._one_step_ahead and time > first_base:
                yield time, time - 1
            elif not self._one_step_ahead and time > origin:
                yield time, origin

    def has_enough_past(self, base: int) -> Flags:
        past = Past(self._data, base)
        known = past.known[:, self._common_periods(past)]
        return np.asarray(known.mean(axis=1) >= _LEAST_SHARE_SEEN)

    def obstacles(self, membership: Membership, times: Ints, bases: Ints) -> list[str]:
        reason = ""
        if len(self._common_periods(Past(self._data, bases[0]))) < LEAST_HISTORY:
            reason = f"too short a past: trends='synthetic' needs {LEAST_HISTORY} earlier periods"
        elif len(membership.comparisons[0].units) < LEAST_CONTROLS_WITH_COVARIATES:
            reason = f"too few controls: trends='synthetic' needs {LEAST_CONTROLS_WITH_COVARIATES}"
        return [reason] * len(times)

    def extend(self, block: Block, times: Ints, bases: Ints, sign: int) -> HistoryBlock:
        units = np.concatenate([group.units for group in block.groups])
        past = Past(self._data, bases[0])
        periods = self._common_periods(past)
        history = past.interpolated(units, periods)
        known = past.known[units][:, periods]
        return HistoryBlock(
            **vars(block),
            history=history - history[:, -1:],
            periods=periods,
            seen_share=(known[:, 1:] & known[:, :-1]).mean(axis=1),
            elapsed=self._data.elapsed[np.append(periods, times)],
        )

    def past_variance(self, reference: int, counted: Flags) -> Floats:
        """The estimator finds it from the errors of its own forecasts."""
        return np.full(self._data.clusters.max() + 1, np.nan)

    def facts(self) -> list[tuple[str, str]]:
        leads = "of the last third of the past, from the periods before that"
        if self._one_step_ahead:
            leads = "each from the periods before it"
        return [
            ("Trends", "synthetic: alike among units with like histories"),
            ("", f"the leads are forecasts {leads}"),
        ]

    def _common_periods(self, past: Past) -> Ints:
        """Those in which most of the base period's untreated units are seen."""
        known = past.known[past.untreated & past.known[:, -1]]
        return np.flatnonzero(2 * known.sum(axis=0) >= len(known))

    @property
    def _one_step_ahead(self) -> bool:
        return self._data.spec.base_period == "varying"


class BalancedSynthetic(Synthetic):
    """Synthetic difference-in-differences uses only the units that have every period."""

    def has_enough_past(self, base: int) -> Flags:
        data = self._data
        if "placebo_date" not in data.spec.features:
            return np.asarray(Past(data, len(data.periods) - 1).known.all(axis=1))
        # A cohort's rows end at its real adoption.
        complete = np.zeros(len(data.cohorts), dtype=bool)
        for members in (data.cohorts == cohort for cohort in np.unique(data.cohorts)):
            last = np.flatnonzero((data.rows[members] >= 0).any(axis=0))[-1]
            complete[members] = Past(data, last).known[members].all(axis=1)
        return complete

    def _common_periods(self, past: Past) -> Ints:
        return np.arange(past.known.shape[1])
