"""The rules that decide which rows stay, and who serves as a control."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, marked
from didbayes.data.cohorts import NEVER
from didbayes.data.periods.clock import period_name, spacing_notices
from didbayes.data.row_index import RowIndex
from didbayes.data.spec import Spec
from didbayes.data.units import survey_advice
from didbayes.errors import DataError, listing


class Sample(NamedTuple):
    """The periods that are left, and each row's cohort, which is NEVER for the controls."""

    periods: Floats
    cohorts: Floats


def select_sample(index: RowIndex, spec: Spec, notices: list[str]) -> Sample:
    """Drop the rows that the estimator cannot use."""
    if "twfe" in spec.features:
        return Sample(*_whole_sample(index))
    return Sample(*_comparable_sample(index, spec, notices))


def _comparable_sample(index: RowIndex, spec: Spec, notices: list[str]) -> tuple[Floats, Floats]:
    """Without the units and periods that no cell can use."""
    account = index.account
    times = index.times
    anticipation = spec.anticipation
    cohorts = index.cohorts
    _require_rows(index, np.isfinite(cohorts), "treated units")
    if index.clock is None:
        _require_rows(index, cohorts == NEVER, "controls")
        return np.array([0.0, 1.0]), cohorts
    early = account.kept & (cohorts - anticipation <= _first_period(index, anticipation))
    names = listing(period_name(index.labels[g]) for g in np.unique(cohorts[early]))
    advice = (
        f"These always-treated units (cohort {names}) have no untreated period to compare with."
    )
    codes = np.unique(cohorts[early])
    if spec.cohort is not None and (len(codes) == 1 or (codes < np.nanmin(times)).any()):
        account.hint = " If that cohort is a code for the never treated, pass never_treated=."
        advice += account.hint
    account.drop(early, "treated from the start", advice)
    if spec.panel:
        seen_untreated = np.zeros(len(index.unit_labels), dtype=bool)
        seen_untreated[index.units[account.kept & (times + anticipation < cohorts)]] = True
        advice = "They are never observed before their treatment."
        rows_per_unit = np.bincount(marked(index.units, account.kept))
        if (rows_per_unit == 1).sum() > (rows_per_unit > 1).sum():
            advice += f" Most units are seen once.{survey_advice(spec)}"
            account.hint += survey_advice(spec)
        account.drop(~seen_untreated[index.units], "units that enter already treated", advice)
    elif index.groups is not None and index.cohorts_from_status:
        seen = np.isin(index.groups, index.groups[account.kept & (times + anticipation < cohorts)])
        advice = "They are never observed before their treatment."
        account.drop(~seen, "groups that enter already treated", advice)
    _require_rows(index, np.isfinite(cohorts), "treated units")
    never_in_data = cohorts > np.nanmax(times) + anticipation
    is_late = (cohorts > marked(times, account.kept).max() + anticipation) & (cohorts != NEVER)
    cohorts = np.where(is_late, NEVER, cohorts) if is_late.any() else cohorts
    if not (account.kept & (cohorts == NEVER)).any():
        if never_in_data.any() and spec.control_group == "never_treated":
            _require_rows(index, never_in_data, "controls")
        cohorts = _use_last_cohort(index, cohorts, anticipation, notices)
    if not (account.kept & (times >= cohorts)).any():
        raise DataError(
            "There are no treated units: no unit is observed in or after its first treated period."
            + account.blame(times >= cohorts)
        )
    periods = np.sort(pd.unique(marked(times, account.kept)))
    if len(periods) > 1:
        notices += spacing_notices(index.clock, periods, spec.time)
        if 0 < anticipation < np.diff(periods).min():
            notices.append(
                f"anticipation={anticipation} is in the units of {spec.time!r}, and shorter than "
                f"its step of {np.diff(periods).min():g}, so it may cover no period."
            )
    return periods, cohorts


def _whole_sample(index: RowIndex) -> tuple[Floats, Floats]:
    """For a regression that uses every row."""
    _require_rows(index, index.status, "treated units")
    _require_rows(index, ~index.status, "controls")
    if index.clock is None:
        return np.array([0.0, 1.0]), index.cohorts
    periods = np.unique(index.times[index.account.kept])
    return periods, np.where(index.cohorts > periods[-1], NEVER, index.cohorts)


def _first_period(index: RowIndex, anticipation: int) -> float:
    """The first period in which some unit is untreated."""
    untreated = index.account.kept & (index.times + anticipation < index.cohorts)
    return float(index.times.min(where=untreated, initial=np.finfo(float).max))


def _use_last_cohort(
    index: RowIndex, cohorts: Floats, anticipation: int, notices: list[str]
) -> Floats:
    account = index.account
    present = np.unique(marked(cohorts, account.kept))
    if len(present) < 2:
        raise DataError(
            "There are no controls: every unit is first treated in the same period."
            + account.blame(cohorts != present[0])
        )
    last = present[-1]
    account.drop(
        index.times >= last - anticipation,
        "periods in which every unit is treated",
        f"There are no never-treated units, so the last cohort "
        f"({period_name(index.labels[last])}) serves as the control until it is treated.",
    )
    return np.where(cohorts == last, NEVER, cohorts)


def _require_rows(index: RowIndex, rows: Flags, what: str) -> None:
    if not (rows & index.account.kept).any():
        raise DataError(f"There are no {what}.{index.account.blame(np.ones_like(rows))}")
