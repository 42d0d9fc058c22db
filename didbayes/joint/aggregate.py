"""Averages of cells, whose cohort shares are uncertain too."""

from dataclasses import dataclass

import numpy as np

from didbayes.arrays import Flags, Floats, Ints
from didbayes.data.periods.clock import event_time
from didbayes.errors import DataError, check_choice, is_number
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.joint.scale import Scale
from didbayes.joint.weighing import Weighing

_SYNONYMS = {"dynamic": "event", "group": "cohort"}
KINDS = ["simple", "event", "cohort", "calendar"]


@dataclass(frozen=True)
class Averages:
    """The rows of an aggregate, followed in `joint` by its overall effect if it has one.

    With a `scale`, that is the linear distribution that the scale describes.
    """

    kind: str
    keys: Floats
    joint: Joint
    has_overall: bool
    members: list[Ints]
    skipped: int
    scale: Scale | None = None

    def shown(self, terms: slice) -> tuple[Joint, Scale | None]:
        """The distribution of some terms in levels, and their scale."""
        linear = self.joint.select(terms)
        if self.scale is None:
            return linear, None
        scale = self.scale.select(terms)
        return scale.shown(linear), scale


def average_cells(
    cells: Cells,
    kind: str,
    min_e: float | None,
    max_e: float | None,
    balance_e: float | None,
    direction: str | None = None,
) -> Averages:
    """Aggregate as Callaway and Sant'Anna (2021) do."""
    check_choice("kind", kind, [*KINDS, *_SYNONYMS])
    kind = _SYNONYMS.get(kind, kind)
    check_window(kind, min_e, max_e, balance_e)

    if direction is not None:
        check_choice("direction", direction, ["up", "down"])
    wanted = {None: [1, -1], "up": [1], "down": [-1]}[direction]
    if not np.isin(cells.signs, wanted).any():
        raise DataError(f"No event that was used goes {direction}.")

    # Event times are rounded, so limits such as 2/12 must be too.
    min_e, max_e, balance_e = (e and round(e, 9) for e in (min_e, max_e, balance_e))

    def chosen(cohorts: Floats, periods: Floats, signs: Floats | Ints) -> Flags:
        events = event_time(cohorts, periods)
        kept = ((events >= 0) | (kind == "event")) & np.isin(signs, wanted)
        kept &= events >= (-np.inf if min_e is None else min_e)
        kept &= events <= (np.inf if max_e is None else max_e)
        if balance_e is not None:
            reach = cells.cohorts[cells.event_times >= balance_e]
            span = cells.periods[-1] - cells.periods[0] + 1e-8
            kept &= np.isin(cohorts, reach) & (events <= balance_e) & (events >= balance_e - span)
        return kept

    used = np.flatnonzero(chosen(cells.cohorts, cells.times, cells.signs))
    if len(used) == 0:
        raise DataError(
            f"No cell is left with min_e={min_e}, max_e={max_e} and balance_e={balance_e}; event "
            f"times run from {cells.event_times.min():g} to {cells.event_times.max():g}."
        )
    by = {"event": cells.event_times, "cohort": cells.cohorts, "calendar": cells.times}
    keys, row = np.unique(by.get(kind, np.zeros(len(cells.times)))[used], return_inverse=True)
    counted = keys >= 0 if kind == "event" else np.ones(len(keys), dtype=bool)
    cell, average, multiples = used, row, np.ones(len(used))
    combinations = np.eye(len(keys))
    if kind == "cohort":  # In the overall effect a cohort counts once, however many cells it has.
        spans = np.bincount(
            np.unique(np.column_stack([row, cells.times[used]]), axis=0)[:, 0].astype(int)
        )
        cell = np.append(cell, used)
        average = np.append(average, np.full(len(used), len(keys)))
        multiples = np.append(multiples, 1 / spans[row])
        combinations = np.eye(len(keys) + 1)
    elif counted.any():
        combinations = np.column_stack([combinations, counted / counted.sum()])
    joint, scale = Weighing(cells, cell, average, multiples).effects(combinations)
    return Averages(
        kind=kind,
        keys=keys,
        joint=joint,
        has_overall=bool(counted.any()),
        members=[used[row == index] for index in range(len(keys))],
        skipped=int(chosen(*cells.skipped.T).sum()),
        scale=scale,
    )


def check_window(
    kind: str, min_e: float | None, max_e: float | None, balance_e: float | None
) -> None:
    for name, value in (("min_e", min_e), ("max_e", max_e), ("balance_e", balance_e)):
        unbounded = name != "balance_e" and value in (-np.inf, np.inf)
        if value is not None and not is_number(value) and not unbounded:
            raise ValueError(f"{name}={value!r} must be a number.")
    if balance_e is not None and (kind != "event" or balance_e < 0):
        raise ValueError("balance_e applies to aggregate('event'), and must be at least 0.")
    if min_e is not None and max_e is not None and min_e > max_e:
        raise ValueError(f"min_e={min_e} is above max_e={max_e}.")
