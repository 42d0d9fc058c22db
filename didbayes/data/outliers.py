"""Find outcomes that look like codes for a missing value."""

import numpy as np

from didbayes.arrays import Floats
from didbayes.data.dataset import Dataset, PanelData, SwitchingData
from didbayes.data.design import Shape
from didbayes.data.periods.clock import period_name
from didbayes.errors import count, show

# A few values stand apart if they are this many times as far out as any of the rest.
_APART = 20.0
_FEW = 0.05


def outlier_notices(data: Dataset) -> list[str]:
    """A warning that names the most extreme outcome, if a few stand far from all the rest.

    A panel is judged by its steps, since units may differ widely. Those in which the treatment
    changes are judged among themselves, so that no effect passes for an outlier.
    """
    is_panel = isinstance(data, PanelData)
    values = np.diff(data.outcomes) if is_panel else data.outcomes
    treatment = data.paths if isinstance(data, SwitchingData) else data.status.take(data.rows)
    if data.shape is Shape.WIDE:
        affected = treatment[:, 1:] != 0
    else:
        affected = (np.diff(treatment) if is_panel else treatment) != 0
    for among in (~affected, affected):
        places = np.flatnonzero(among & ~np.isnan(values))
        if (farthest := _farthest_apart(values.take(places))) is not None:
            unit, column = divmod(int(places[farthest]), values.shape[1])
            if is_panel:  # Of a step's two outcomes, the larger is the suspect.
                column += int(np.abs(data.outcomes[unit, column : column + 2]).argmax())
            return [_describe(data, unit, column)]
    return []


def _farthest_apart(values: Floats) -> int | None:
    """The position of the most extreme value, if a few stand apart from others that vary."""
    few = int(_FEW * len(values))
    if few == 0:
        return None
    distances = np.abs(values - np.median(values[:: 1 + len(values) // 1000]))
    largest = np.sort(np.partition(distances, -few - 1)[-few - 1 :])
    has_gap = (largest[1:] > _APART * largest[:-1]) & (largest[:-1] > 1e-9 * largest[1:])
    return int(distances.argmax()) if has_gap.any() else None


def _describe(data: Dataset, unit: int, column: int) -> str:
    has_units = isinstance(data, PanelData) and data.spec.unit is not None
    label = show(data.unit_ids.labels[data.unit_codes[unit]])
    where = f"unit {label}" if has_units else f"row {label}"
    if data.shape is not Shape.WIDE:
        period = data.periods[data.periods_of(np.array([unit]), np.array([column]))[0]]
        where += f" in period {period_name(data.labels[period])}"
    found = f"{data.outcome_name!r} has an extreme value for {where}"
    if not data.spec.differenced:
        value = data.outcomes[unit, column]
        found = f"{data.outcome_name!r} is {value:g} for {where}"
        if others := np.count_nonzero(data.outcomes == value) - 1:
            found += f" and in {count(int(others), 'other row')}"
    return (
        f"{found}, far from its other values. That can ruin the estimate. If it is a code for a "
        "missing value, replace it with NaN."
    )
