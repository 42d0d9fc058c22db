"""Which units a cell has to do without, and how the user is told."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Ints, any_in_row
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset
from didbayes.errors import count, listing


class Screen:
    """Screens the units that cells want while they are planned, and remembers who failed.

    A survey's timing marks the people who are `unmatched`, and whether `groups_seldom_recur`.
    """

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._complete = data.complete_rows()
        self._incomplete, self._weightless, self._unobserved, self.unmatched = np.zeros(
            (4, len(data.cohorts)), dtype=bool
        )
        self._missing_columns = np.zeros(data.covariates.shape[1], dtype=bool)
        self.groups_seldom_recur = False

    def usable_people(self, people: Ints) -> Ints:
        """Those of a survey's that have their covariates and a weight."""
        return people[self._screen(people, self._data.rows[people, 0])]

    def usable(self, wanted: Flags, observed: Flags, period: int, times: Ints) -> Flags:
        """Of the `wanted` (units × cells), those with outcomes, and covariates in `period`.

        A variable inside change() is needed at the cells' own `times` too.
        """
        data = self._data
        usable = wanted & observed
        self._unobserved |= any_in_row(wanted & ~observed)
        present = np.flatnonzero(any_in_row(usable))
        usable[present[~self._screen(present, data.rows[present, period])]] = False
        for column, factors in data.over_time.factors.items():
            missing = np.isnan(data.over_time.levels[:, factors].sum(axis=1))
            lacking = usable & missing[data.rows[:, times]]
            self._incomplete |= lacking.any(axis=1)
            self._missing_columns[column] |= lacking.any()
            usable &= ~lacking
        return usable

    def _screen(self, units: Ints, rows: Ints) -> Flags:
        incomplete = ~self._complete[rows]
        weightless = ~incomplete & (self._data.weights[rows] == 0)
        self._incomplete[units[incomplete]] = True
        self._weightless[units[weightless]] = True
        self._missing_columns |= np.isnan(self._data.covariates[rows[incomplete]]).any(axis=0)
        return ~(incomplete | weightless)

    def exclusions(self) -> "Exclusions":
        """The units that some cell had to do without."""
        data = self._data
        missing = [
            repr(t) for t in np.array(data.column_terms, dtype=object)[self._missing_columns]
        ]
        rows = data.rows[self._incomplete]
        for name, values in (("weights", data.weights), ("propensity scores", data.scores)):
            if values is not None and np.isnan(values[rows[rows >= 0]]).any():
                missing.append(name)
        reasons = {
            f"missing or infinite {listing(dict.fromkeys(missing))}": self._incomplete,
            "zero weight": self._weightless,
            "an unbalanced panel (a period that the comparison needs is absent)": self._unobserved,
            "groups that are absent from one of the two periods compared": self.unmatched,
        }
        found = {reason: units for reason, units in reasons.items() if units.any()}
        return Exclusions(found, self.groups_seldom_recur)


@dataclass(frozen=True)
class Exclusions:
    """The units that some cell had to do without, `by_reason`."""

    by_reason: dict[str, Flags]
    groups_seldom_recur: bool

    def final_account(
        self, data: Dataset, used: Flags, trimmed: Flags, unused_reason: str, notices: list[str]
    ) -> Account:
        """Account for the units that ended up in no cell, and mention those in only some."""
        account = data.account.copy(notices)

        def drop(units: Flags, reason: str, advice: str | None) -> bool:
            rows = data.rows[units]
            dropped = np.zeros(account.rows_in, dtype=bool)
            dropped[rows[rows >= 0]] = True
            return account.drop(dropped, reason, advice)

        for reason, units in self.by_reason.items():
            partly = int((units & used).sum())
            advice = f"Another {count(partly, 'unit')} miss some cells for that." if partly else ""
            if not drop(units & ~used & ~trimmed, reason, advice) and partly:
                notices.append(
                    f"Some cells lack {count(partly, 'unit')} because of {reason}. Each cell uses "
                    "the units that it has; diagnostics gives the counts."
                )
        if self.groups_seldom_recur:
            notices.append(
                "Few of the groups are seen in both periods of a comparison, so they count as "
                "drawn anew in each. Their levels are then part of the estimate's noise."
            )
        drop(trimmed & ~used, "trimmed by propensity score", None)
        drop(~used, unused_reason, None)
        return account
