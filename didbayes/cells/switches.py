"""The events of a treatment that rises and falls, and the controls of each."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, number_rows
from didbayes.cells.block import Role
from didbayes.cells.exclusions import Exclusions
from didbayes.cells.membership import Members, Membership, Stratum, equal_columns
from didbayes.cells.sizes import LEAST_CONTROL_CLUSTERS
from didbayes.data.dataset import Dataset
from didbayes.data.spec import Spec
from didbayes.data.treatment_paths import carried_forward, changes_in

UNMATCHED = "too few units with the same history stayed as they were"


class _Arms(NamedTuple):
    """A stratum's events, those who may serve as its controls, and the periods of its cells."""

    events: Ints
    stayers: Ints
    times: Ints


class Switches:
    """Events with the same period, sign and history form a stratum.

    `unused` counts the changes of treatment that are in none, by reason.
    """

    def __init__(self, data: Dataset, spec: Spec) -> None:
        assert data.paths is not None
        self._data, self._memory = data, None if spec.carryover == "any" else int(spec.carryover)
        self._known, self._levels = ~np.isnan(data.paths), carried_forward(data.paths)
        changes = changes_in(data.paths)
        self._changes_so_far, self.changes = changes.cumsum(axis=1), int(changes.sum())
        self._may_serve = (self._changes_so_far[:, -1] == 0) | (
            spec.control_group == "not_yet_treated"
        )
        self.unused: Counter[str] = Counter()
        self._arms = dict(
            found
            for period in np.flatnonzero(changes.any(axis=0)).tolist()
            for found in self._strata_of(period, changes[:, period])
        )
        self.strata = list(self._arms)

    def times(self, stratum: Stratum) -> Ints:
        return self._arms[stratum].times

    def events(self, stratum: Stratum) -> Ints:
        return self._arms[stratum].events

    def memberships(
        self, stratum: Stratum, times: Ints, exclusions: Exclusions
    ) -> Iterator[Membership]:
        """The groups of the stratum's cells; `cells` are positions in `times`."""
        data, base, (events, stayers, _) = self._data, stratum.reference, self._arms[stratum]
        wanted = np.zeros((len(data.cohorts), len(times)), dtype=bool)
        wanted[events] = self._in_cells(events, stratum, times)
        so_far = self._changes_so_far[stayers]
        wanted[stayers] = so_far[:, np.maximum(times, base)] == so_far[:, [base]]
        wanted[stayers] &= self._steady(stayers, base, times)
        observed = (data.rows[:, [base]] >= 0) & (data.rows[:, times] >= 0)
        if data.spells is not None:
            observed &= data.spells[:, [base]] == data.spells[:, times]
        usable = exclusions.usable(wanted, observed, base, times)
        for cells in equal_columns(usable):
            target, controls = (own[usable[own, cells[0]]] for own in (events, stayers))
            comparison = Members(Role("controls", 1.0), controls, base)
            yield Membership(cells, Members(Role("events", 1.0, None), target, base), [comparison])

    def doses(self, stratum: Stratum, units: Ints, times: Ints) -> Floats:
        """Cells × 2: the events' mean distance from their old treatment, then and summed so far."""
        data, base = self._data, stratum.reference
        distances = np.abs(self._levels[units] - stratum.history[-1])
        distances[:, : base + 1] = 0.0
        mean = np.average(distances, axis=0, weights=data.weights[data.rows[units, base]])
        return np.column_stack([mean, mean.cumsum()])[times]

    def explain_lack(self) -> str:
        """Why there is no stratum, and what to do."""
        reasons = "; ".join(
            f"{reason} ({number:,})" for reason, number in self.unused.items() if number
        )
        advice = ["Round the treatment, or cut it into a few levels."] * (
            self.unused[UNMATCHED] > 0
        )
        advice += ["A lower carryover= asks for less history."] * bool(self._memory)
        advice += ["Without control_group=, more units can serve."] * (not self._may_serve.all())
        return f"No change of the treatment has controls: {reasons}. {' '.join(advice)}"

    def _strata_of(self, period: int, changing: Flags) -> Iterator[tuple[Stratum, _Arms]]:
        base, memory = period - 1, self._memory
        if memory is None:
            matchable, first = self._changes_so_far[:, base] == 0, base
            reason = "not the unit's first change"
        else:
            first = max(base - memory, 0)
            matchable = self._known[:, first:period].sum(axis=1) > memory
            reason = f"the {memory + 1} periods before it are not all known"
        dated = self._known[:, base]
        self.unused["a gap hides its date"] += int(
            (changing & ~dated & (matchable | (memory is not None))).sum()
        )
        self.unused[reason] += int((changing & ~matchable & (dated | (memory is None))).sum())
        units = np.flatnonzero(matchable & dated)
        kind = number_rows(self._levels[units, first:period])
        signs = np.sign(self._levels[units, period] - self._levels[units, base])
        order = np.argsort(kind, kind="stable")
        # One pass over the units, however many histories they have.
        alike = np.split(order, np.flatnonzero(np.diff(kind[order])) + 1)
        for own, sign in ((own, sign) for own in alike for sign in (1, -1) if sign in signs[own]):
            events, stayers = units[own[signs[own] == sign]], units[own[signs[own] == 0]]
            stayers = stayers[self._may_serve[stayers]]
            if len(stayers) < LEAST_CONTROL_CLUSTERS:
                self.unused[UNMATCHED] += len(events)
                continue
            cohort, history = (
                float(self._data.periods[period]),
                self._levels[events[0], first:period],
            )
            stratum = Stratum(cohort, base, sign, tuple(history.tolist()))
            times = np.delete(np.arange(len(self._data.periods)), base)
            seen = self._in_cells(events, stratum, times) & (self._data.rows[events][:, times] >= 0)
            # The first effect is always planned, so that a failure to estimate it is reported.
            yield stratum, _Arms(events, stayers, times[seen.any(axis=0) | (times == period)])

    def _in_cells(self, events: Ints, stratum: Stratum, times: Ints) -> Flags:
        """An event ends once its unit has been both above and below its old treatment."""
        after: Flags = np.arange(self._levels.shape[1]) > stratum.reference
        crossed = after & (stratum.sign * (self._levels[events] - stratum.history[-1]) < 0)
        ended = crossed.cumsum(axis=1)[:, times] > 0
        return ~ended & self._steady(events, stratum.reference, times)

    def _steady(self, units: Ints, base: int, times: Ints) -> Flags:
        """For leads, whether no change can reach the outcome between then and the base."""
        so_far = self._changes_so_far[units]
        since = np.maximum(times - (self._memory or 0), 0)
        return (times > base) | (so_far[:, since] == so_far[:, [base]])
