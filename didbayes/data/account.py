"""Where every row and unit of the user's frame went."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Ints, index_type, marked
from didbayes.errors import count


@dataclass(frozen=True)
class Loss:
    """Rows dropped for one reason, and the units that this left without any row."""

    reason: str
    rows: int
    units: int


class Account:
    """Drops rows, and remembers why. `notices` become the warnings of the fit."""

    def __init__(self, units: Ints, notices: list[str]) -> None:
        self._units = units.astype(index_type(len(units)))
        self._notices = notices
        self.kept = np.ones(len(units), dtype=bool)
        self.rows_in, self.units_in = len(units), self._count_units()
        self.losses: list[Loss] = []
        self.hint = ""  # Follows the reasons in an error that dropped rows led to.

    def copy(self, notices: list[str]) -> "Account":
        """An account that goes on from here, and writes to other `notices`."""
        other = copy(self)
        other._notices = notices
        other.losses = list(self.losses)
        return other

    def drop(self, rows: Flags, reason: str, advice: str | None = "") -> bool:
        """Drop those of `rows` that are still kept, and say whether there were any.

        `advice` of None makes no warning.
        """
        dropped = int(np.count_nonzero(rows & self.kept))
        if dropped == 0:
            return False
        before = self._count_units()
        self.kept = self.kept & ~rows
        loss = Loss(reason, dropped, before - self._count_units())
        self.losses.append(loss)
        if advice is not None:
            units = f" ({count(loss.units, 'unit')})" if loss.units else ""
            self._notices.append(
                f"Dropped {count(dropped, 'row')}{units}: {reason}. {advice}".strip()
            )
        return True

    def blame(self, rows: Flags) -> str:
        """A sentence on what has been dropped, if any of `rows` was."""
        if not (rows & ~self.kept).any():
            return ""
        reasons = (f"{count(loss.rows, 'row')} ({loss.reason})" for loss in self.losses)
        return f" Dropped: {'; '.join(reasons)}.{self.hint}"

    def _count_units(self) -> int:
        units = marked(self._units, self.kept)
        return int(np.count_nonzero(np.bincount(marked(units, units >= 0))))
