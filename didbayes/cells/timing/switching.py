"""The events of a treatment that rises and falls, and the controls of each."""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, number_rows
from didbayes.cells.block import Role
from didbayes.cells.exclusions import Screen
from didbayes.cells.membership import Members, Membership, equal_columns
from didbayes.cells.sizes import LEAST_CONTROL_CLUSTERS
from didbayes.cells.timing.base import MassRule, Shares, Size, Stratum, Target, Timing
from didbayes.data.dataset import SwitchingData
from didbayes.data.over_time import period_steps
from didbayes.data.periods.clock import plain_number
from didbayes.data.treatment_paths import carried_forward, changes_in
from didbayes.errors import DataError

UNMATCHED = "too few units with the same history stayed as they were"


class _Arms(NamedTuple):
    """A stratum's events, those who may serve as its controls, and the periods of its cells."""

    events: Ints
    stayers: Ints
    times: Ints


def _steps_of(periods: Floats) -> Ints:
    """Each period's place in time. Where most follow one another, a longer step skips some."""
    steps = period_steps(periods) if len(periods) > 1 else np.zeros(1, dtype=int)
    is_regular = 2 * np.count_nonzero(np.diff(steps) == 1) >= len(periods)
    return steps if is_regular else np.arange(len(periods))


class Switching(Timing):
    """Events with the same period, sign and history form a stratum.

    `changes` counts all the changes of treatment, and `unused` those in no stratum, by reason.
    """

    unused_reason = "neither an event nor a control in any cell that was estimated"

    def __init__(self, data: SwitchingData) -> None:
        carryover = data.spec.carryover
        self._data = data
        self._memory = None if carryover == "any" else int(carryover)
        self._known = ~np.isnan(data.paths)
        self._levels = carried_forward(data.paths)
        changes = changes_in(data.paths)
        self._changes_so_far = changes.cumsum(axis=1)
        self._steps = _steps_of(data.periods)
        self._has_outcome = np.array((data.rows >= 0).any(axis=0))
        never_changes = self._changes_so_far[:, -1] == 0
        self._may_serve = never_changes | (data.spec.control_group == "not_yet_treated")
        self.changes = int(changes.sum())
        self.unused: Counter[str] = Counter()
        self._arms: dict[Stratum, _Arms] = {}
        for period in np.flatnonzero(changes.any(axis=0)).tolist():
            self._arms.update(self._strata_of(period, changes[:, period]))
        self.strata = list(self._arms)
        if not self.strata:
            raise DataError(self._explain_lack_of_strata())

    def times(self, stratum: Stratum) -> list[int]:
        return self._arms[stratum].times.tolist()

    def count_cells(self) -> int:
        return sum(len(arms.times) for arms in self._arms.values())

    def events(self, stratum: Stratum) -> Ints:
        """The units whose change of treatment makes the stratum."""
        return self._arms[stratum].events

    def memberships(
        self, stratum: Stratum, times: Ints, base: int, with_past: Flags | None, screen: Screen
    ) -> Iterator[Membership]:
        events, stayers, _ = self._arms[stratum]
        wanted = np.zeros((len(self._levels), len(times)), dtype=bool)
        wanted[events] = self._in_cells(events, stratum, times)
        so_far = self._changes_so_far[stayers]
        before = self._event_period(stratum) - 1
        wanted[stayers] = so_far[:, np.maximum(times, before)] == so_far[:, [before]]
        wanted[stayers] &= self._steady(stayers, base, times)
        observed = self._data.observed_with(base, times, with_past)
        usable = screen.usable(wanted, observed, base, times)
        for cells in equal_columns(usable):
            target = Members(Role("events", 1.0, None), events[usable[events, cells[0]]], base)
            controls = Members(Role("controls", 1.0), stayers[usable[stayers, cells[0]]], base)
            yield Membership(cells, target, [controls])

    def clean_steps(self, reference: int) -> Flags:
        ends = np.arange(1, reference + 1)
        starts = 0 * ends if self._memory is None else np.maximum(ends - 1 - self._memory, 0)
        return self._changes_so_far[:, ends] == self._changes_so_far[:, starts]

    def noise_kinds(self, stratum: Stratum) -> Ints:
        """Once the events' paths of treatment have parted, each event time has its own noise."""
        steps = np.maximum(np.arange(self._levels.shape[1]) - stratum.reference, 0)
        differ = np.ptp(self._levels[self.events(stratum)], axis=0) > 0
        have_parted = np.cumsum(differ & (steps > 0)) > 0
        return np.where(have_parted, 1 + steps, np.sign(steps))

    def shares(self, targets: list[Target], used: Flags, mass_rule: MassRule) -> Shares:
        """A cell weighs as much as its own events, since events drop out as time goes on."""
        data = self._data
        per_weight = np.zeros(len(used))
        per_weight[used] = mass_rule(np.ones(used.sum()), data.clusters[used])
        per_weight /= np.nanmax(data.weights[data.account.kept])
        sizes = list[Size]()
        numbers = list[int]()
        known: dict[tuple[Stratum, bytes], int] = {}
        for stratum, _, _, units in targets:
            weights = data.weights[data.rows[units, stratum.reference]]
            numbers.append(known.setdefault((stratum, units.tobytes()), len(sizes)))
            if numbers[-1] == len(sizes):
                sizes.append(Size(data.clusters[units], per_weight[units] * weights))
        return Shares(sizes, numbers)

    def doses(self, target: Target) -> list[Floats]:
        """A dose is the distance from the old treatment."""
        distances = np.abs(self._levels[target.units] - target.stratum.history[-1])
        distances[:, : self._event_period(target.stratum)] = 0.0
        in_absent_periods = np.zeros_like(distances)
        in_absent_periods[:, 1:] = distances[:, :-1] * (np.diff(self._steps) - 1)
        so_far = np.cumsum(distances + in_absent_periods, axis=1)
        return [distances[:, target.times], so_far[:, target.times]]

    def stratum_labels(self) -> dict[str, list[Any]]:
        histories = (map(plain_number, stratum.history) for stratum in self.strata)
        return {
            "direction": ["up" if stratum.sign > 0 else "down" for stratum in self.strata],
            "history": [" ".join(map(str, history)) for history in histories],
        }

    def _event_period(self, stratum: Stratum) -> int:
        return int(self._data.periods.searchsorted(stratum.cohort))

    def _explain_lack_of_strata(self) -> str:
        reasons = "; ".join(
            f"{reason} ({number:,})" for reason, number in self.unused.items() if number
        )
        advice = []
        if self.unused[UNMATCHED]:
            advice.append("Round the treatment, or cut it into a few levels.")
        if self._steps[-1] >= len(self._steps):
            advice.append("If no period is absent, number the periods 1, 2, 3 and so on.")
        if self._memory:
            advice.append("A lower carryover= asks for less history.")
        if not self._may_serve.all():
            advice.append("Without control_group=, more units can serve.")
        return f"No change of the treatment has controls: {reasons}. {' '.join(advice)}"

    def _strata_of(self, period: int, changing: Flags) -> Iterator[tuple[Stratum, _Arms]]:
        before = period - 1
        memory = self._memory
        # The outcome may be seen less often than the treatment.
        base = max(np.flatnonzero(self._has_outcome[:period]).tolist(), default=before)
        first_effect = period + int(self._has_outcome[period:].argmax())
        if memory is None:
            matchable = self._changes_so_far[:, before] == 0
            first = before
            reason = "not the unit's first change"
        else:
            first = max(base - memory, 0)
            matchable = self._known[:, first:period].sum(axis=1) > memory + before - base
            matchable &= self._steps[before] - self._steps[first] == before - first
            reason = f"the {memory + 1} periods before it are not all known"
        dated = self._known[:, before] & (self._steps[period] - self._steps[before] == 1)
        self.unused["a gap hides its date"] += int(
            (changing & ~dated & (matchable | (memory is not None))).sum()
        )
        self.unused[reason] += int((changing & ~matchable & (dated | (memory is None))).sum())
        units = np.flatnonzero(matchable & dated)
        kind = number_rows(self._levels[units, first:period])
        signs = np.sign(self._levels[units, period] - self._levels[units, before])
        order = np.argsort(kind, kind="stable")
        # One pass over the units, however many histories they have.
        alike = np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)
        for same, sign in product(alike, (1, -1)):
            events = units[same[signs[same] == sign]]
            if len(events) == 0:
                continue
            stayers = units[same[signs[same] == 0]]
            stayers = stayers[self._may_serve[stayers]]
            if len(stayers) < LEAST_CONTROL_CLUSTERS:
                self.unused[UNMATCHED] += len(events)
                continue
            cohort = float(self._data.periods[period])
            history = self._levels[events[0], first:period]
            stratum = Stratum(cohort, base, sign, tuple(history.tolist()))
            times = np.flatnonzero(self._data.spec.in_window(cohort, self._data.periods))
            times = times[times != base]
            seen = self._in_cells(events, stratum, times) & (self._data.rows[events][:, times] >= 0)
            # The first effect is always planned, so that a failure to estimate it is reported.
            yield stratum, _Arms(events, stayers, times[seen.any(axis=0) | (times == first_effect)])

    def _in_cells(self, events: Ints, stratum: Stratum, times: Ints) -> Flags:
        """An event ends once its unit has been both above and below its old treatment."""
        after: Flags = np.arange(self._levels.shape[1]) >= self._event_period(stratum)
        crossed = after & (stratum.sign * (self._levels[events] - stratum.history[-1]) < 0)
        ended = crossed.cumsum(axis=1)[:, times] > 0
        return ~ended & self._steady(events, stratum.reference, times)

    def _steady(self, units: Ints, base: int, times: Ints) -> Flags:
        """For leads, whether no change can reach the outcome between then and the base."""
        so_far = self._changes_so_far[units]
        since = np.maximum(times - (self._memory or 0), 0)
        return (times > base) | (so_far[:, since] == so_far[:, [base]])
