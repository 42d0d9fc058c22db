"""A treatment that starts once and stays, in a panel or in repeated cross-sections.

A group is one choice on each of the design's axes: the cohort or its controls; eligible or not, in
triple differences; the cell's period or its base, in repeated cross-sections. The target makes the
first choice on all. Each departure from it flips the sign, starting from minus.
"""

from abc import abstractmethod
from collections.abc import Iterator
from itertools import product

import numpy as np

from didbayes.arrays import Flags, Floats, Ints, any_in_row
from didbayes.cells.block import Role
from didbayes.cells.exclusions import Screen
from didbayes.cells.membership import Members, Membership, equal_columns
from didbayes.cells.timing.base import MassRule, Shares, Size, Stratum, Target, Timing
from didbayes.data.cohorts import NEVER
from didbayes.data.dataset import Dataset, PanelData, SurveyData
from didbayes.data.units import LEAST_RECURRING


class Absorbing(Timing):
    """Each cohort is a stratum, and is compared with units that are never or not yet treated."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._anticipation = data.spec.anticipation
        self.strata = [
            Stratum(float(cohort), int(np.sum(data.periods + self._anticipation < cohort)) - 1)
            for cohort in data.treated_cohorts()
        ]

    def times(self, stratum: Stratum) -> list[int]:
        data = self._data
        wanted = data.spec.in_window(stratum.cohort, data.periods)
        if "placebo_date" in data.spec.features:  # The cohort's rows end at its real adoption.
            units, columns = np.nonzero(
                (data.rows >= 0) & (data.cohorts == stratum.cohort)[:, None]
            )
            wanted[data.periods_of(units, columns).max() + 1 :] = False
        return np.flatnonzero(wanted).tolist()

    def count_cells(self) -> int:
        periods = self._data.periods
        first, last = self._data.spec.event_window or (-np.inf, np.inf)
        cohorts = np.array([stratum.cohort for stratum in self.strata])
        counts = periods.searchsorted(cohorts + last, "right") - periods.searchsorted(
            cohorts + first
        )
        return int(np.minimum(counts, len(periods) - 1).sum())

    def counted_outside_window(self) -> Flags | None:
        data = self._data
        if data.spec.event_window is None:
            return None
        counted = np.zeros(len(data.cohorts), dtype=bool)
        is_usable = data.complete_rows() & (data.weights > 0)
        for stratum in self.strata:
            inside = data.spec.in_window(stratum.cohort, data.periods)
            if inside.any():
                seen = self._seen_outside(stratum, ~inside)
                rows = data.rows[:, data.columns_of(stratum.reference)]
                counted |= seen & (data.cohorts == stratum.cohort) & is_usable[rows]
        return counted if data.eligible is None else counted & data.eligible

    @abstractmethod
    def _seen_outside(self, stratum: Stratum, outside: Flags) -> Flags:
        """The units that a cell in one of these periods would count towards the cohort's size."""

    def clean_steps(self, reference: int) -> Flags:
        return self._data.periods[reference] + self._anticipation < self._data.cohorts[:, None]

    def noise_kinds(self, stratum: Stratum) -> Ints:
        return 1 * (self._data.periods >= stratum.cohort)

    def shares(self, targets: list[Target], used: Flags, mass_rule: MassRule) -> Shares:
        """A cohort has one size, whichever of its units a cell lacks."""
        data = self._data
        counted = self._counted_units(targets, used)
        if (outside := self.counted_outside_window()) is not None:
            counted = counted | outside
        clusters = data.clusters[used]
        masses = mass_rule(self._unit_weights()[used], clusters)
        masses = masses / masses.max()
        cohorts = sorted({target.stratum.cohort for target in targets})
        members = ((counted & (data.cohorts == cohort))[used] for cohort in cohorts)
        sizes = [Size(clusters[flags], masses[flags]) for flags in members]
        numbers = np.searchsorted(cohorts, [target.stratum.cohort for target in targets])
        return Shares(sizes, numbers.tolist())

    @abstractmethod
    def _counted_units(self, targets: list[Target], used: Flags) -> Flags:
        """The units that count towards their cohort's size."""

    def _unit_weights(self) -> Floats:
        """Each unit's weight in its base period, or in the last one before that it has."""
        data = self._data
        weights = np.zeros(len(data.cohorts))
        for stratum in self.strata:
            members = np.flatnonzero(data.cohorts == stratum.cohort)
            for column in data.rows.T[: stratum.reference + 1][::-1]:
                rows = column[members]
                known = (rows >= 0) & ~np.isnan(data.weights[rows])
                weights[members[known]] = data.weights[rows[known]]
                if len(members := members[~known]) == 0:
                    break
        return weights

    def _controls(self, times: Ints, base: int, units: Ints | slice = slice(None)) -> Flags:
        """Units × cells: who is untreated, and not anticipating it, in both of a cell's periods."""
        cohorts = self._data.cohorts[units, None]
        if self._data.spec.control_group == "never_treated":
            return np.repeat(cohorts == NEVER, len(times), axis=1)
        return cohorts > self._data.periods[np.maximum(times, base)] + self._anticipation

    def _split(
        self, cells: Ints, units: Ints, cohort: float, column: int, periods: dict[str, Flags | bool]
    ) -> Membership:
        """The signed groups of these units. `periods` names the samples, the cell's own first."""
        cohorts = self._data.cohorts[units]
        treated = cohorts == cohort
        sides: list[tuple[float | None, Flags]] = [(NEVER, ~treated)]
        eligibility: dict[str, Flags | bool] = {"": True}
        if (eligible := self._data.eligible) is not None:
            eligibility = {"eligible ": eligible[units], "ineligible ": ~eligible[units]}
            # Cohorts differ in their share of eligible units, so as controls they cannot be pooled.
            sides = [(float(c), cohorts == c) for c in np.unique(cohorts[~treated])[::-1]] or sides
        groups = []
        for (source, on_side), (ineligible, adjective), (earlier, when) in product(
            [*sides, (None, treated)], enumerate(eligibility), enumerate(periods)
        ):
            noun = "controls" if source is not None else "units of the cohort"
            sign = -((-1.0) ** (ineligible + earlier + (source is not None)))
            role = Role(f"{adjective}{noun}{when}", sign, source, earlier=bool(earlier))
            members = units[on_side & (eligibility[adjective] & periods[when])]
            groups.append(Members(role, members, column))
        target = groups.pop(-len(eligibility) * len(periods))
        return Membership(cells, target, groups)


class PanelAdoption(Absorbing):
    """Each unit is compared with its own outcome in the base period."""

    _data: PanelData

    def memberships(
        self, stratum: Stratum, times: Ints, base: int, with_past: Flags | None, screen: Screen
    ) -> Iterator[Membership]:
        treated = self._data.cohorts == stratum.cohort
        wanted = self._controls(times, base) | treated[:, None]
        observed = self._data.observed_with(base, times, with_past)
        usable = screen.usable(wanted, observed, base, times)
        for cells in equal_columns(usable):
            (units,) = usable[:, cells[0]].nonzero()
            yield self._split(cells, units, stratum.cohort, base, {"": True})

    def _seen_outside(self, stratum: Stratum, outside: Flags) -> Flags:
        later = np.flatnonzero(outside & (self._data.periods >= stratum.cohort))
        return any_in_row(self._data.observed_with(stratum.reference, later))

    def _counted_units(self, targets: list[Target], used: Flags) -> Flags:
        """Those of a post-treatment cell, if the cohort has one."""
        cohorts = self._data.cohorts
        in_any, in_post = np.zeros((2, len(cohorts)), dtype=bool)
        for target in targets:
            in_any[target.units] = True
            in_post[target.units] |= target.has_effect
        with_effect = {target.stratum.cohort for target in targets if target.has_effect}
        return in_post | (in_any & ~np.isin(cohorts, list(with_effect)))


class SurveyAdoption(Absorbing):
    """The people of a cell's period are compared with other people from its base period."""

    _data: SurveyData

    def memberships(
        self, stratum: Stratum, times: Ints, base: int, with_past: Flags | None, screen: Screen
    ) -> Iterator[Membership]:
        data = self._data
        seen_in = data.seen_in
        treated = data.cohorts == stratum.cohort
        order = np.argsort(seen_in, kind="stable")
        waves = np.split(order, np.cumsum(np.bincount(seen_in, None, len(data.periods))))
        for cell, time in enumerate(times):
            units = np.sort(np.append(waves[time], waves[base]), kind="stable")
            wanted = self._controls(times[[cell]], base, units)[:, 0] | treated[units]
            units = screen.usable_people(units[wanted])
            units = units[self._recurring(units, treated[units], seen_in[units] == time, screen)]
            later = seen_in[units] == time
            samples = {" in the cell's period": later, " in the base period": ~later}
            yield self._split(np.array([cell]), units, stratum.cohort, 0, samples)

    def _recurring(self, units: Ints, treated: Flags, later: Flags, screen: Screen) -> Flags:
        """Which of a cell's people are in a group that has people like them in both periods.

        The level of any other group would pass for a change. But where next to none recur, the
        groups are a sample that is drawn anew, and their levels are noise that clustering counts.
        """
        data = self._data
        everyone = np.ones(len(units), dtype=bool)
        if data.groups is None or later.all() or not later.any():
            return everyone
        kinds = 4 * data.groups[units] + 2 * treated
        if (eligible := data.eligible) is not None:
            kinds += eligible[units]
        recurs = ((np.bincount(kinds, later) > 0) & (np.bincount(kinds, ~later) > 0))[kinds]
        if recurs.mean() < LEAST_RECURRING and not data.cohorts_from_status:
            screen.groups_seldom_recur |= bool(recurs.any())
            return everyone
        screen.unmatched[units[~recurs]] = True
        return recurs

    def _seen_outside(self, stratum: Stratum, outside: Flags) -> Flags:
        return outside[self._data.seen_in]

    def _counted_units(self, targets: list[Target], used: Flags) -> Flags:
        """As in R, the cohort's rows of every period count."""
        eligible = self._data.eligible
        return used if eligible is None else used & eligible
