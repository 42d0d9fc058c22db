"""The rules that decide which rows stay, and who serves as a control."""

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats
from didbayes.data.cohorts import NEVER
from didbayes.data.periods.clock import period_name, spacing_notices
from didbayes.data.spec import Spec
from didbayes.data.timing import Timing
from didbayes.data.units import NOT_A_PANEL
from didbayes.errors import DataError, listing


def settle_periods(timing: Timing, spec: Spec, notices: list[str]) -> tuple[Floats, Floats]:
    """Drop what no cell can use; return the periods, and the cohorts with the controls as NEVER."""
    account, times, anticipation = timing.account, timing.times, spec.anticipation
    cohorts = timing.cohorts
    _require_rows(timing, np.isfinite(cohorts), "treated units")
    if timing.clock is None:
        _require_rows(timing, cohorts == NEVER, "controls")
        return np.array([0.0, 1.0]), cohorts
    early = account.kept & (cohorts - anticipation <= _first_period(timing, anticipation))
    names = listing(period_name(timing.labels[g]) for g in np.unique(cohorts[early]))
    advice = (
        f"These always-treated units (cohort {names}) have no untreated period to compare with."
    )
    codes = np.unique(cohorts[early])
    if spec.cohort is not None and (len(codes) == 1 or (codes < np.nanmin(times)).any()):
        account.hint = " If that cohort is a code for the never treated, pass never_treated=."
        advice += account.hint
    account.drop(early, "treated from the start", advice)
    if spec.panel:
        seen_untreated = np.zeros(len(timing.unit_labels), dtype=bool)
        seen_untreated[timing.units[account.kept & (times + anticipation < cohorts)]] = True
        advice = "They are never observed before their treatment."
        rows_per_unit = np.bincount(timing.units[account.kept])
        if (rows_per_unit == 1).sum() > (rows_per_unit > 1).sum():
            advice += f" Most units are seen once. {NOT_A_PANEL}"
            account.hint += f" {NOT_A_PANEL}"
        account.drop(~seen_untreated[timing.units], "units that enter already treated", advice)
    elif timing.groups is not None and timing.cohorts_from_status:
        seen = np.isin(
            timing.groups, timing.groups[account.kept & (times + anticipation < cohorts)]
        )
        advice = "They are never observed before their treatment."
        account.drop(~seen, "groups that enter already treated", advice)
    _require_rows(timing, np.isfinite(cohorts), "treated units")
    never_in_data = cohorts > np.nanmax(times) + anticipation
    cohorts = np.where(cohorts > times[account.kept].max() + anticipation, NEVER, cohorts)
    if not (account.kept & (cohorts == NEVER)).any():
        if never_in_data.any() and spec.control_group == "never_treated":
            _require_rows(timing, never_in_data, "controls")
        cohorts = _use_last_cohort(timing, cohorts, anticipation, notices)
    if not (account.kept & (times >= cohorts)).any():
        raise DataError(
            "There are no treated units: no unit is observed in or after its first treated period."
            + account.blame(times >= cohorts)
        )
    periods = np.sort(pd.unique(times[account.kept]))
    if len(periods) > 1:
        notices += spacing_notices(timing.clock, periods, spec.time)
        if 0 < anticipation < np.diff(periods).min():
            notices.append(
                f"anticipation={anticipation} is in the units of {spec.time!r}, and shorter than "
                f"its step of {np.diff(periods).min():g}, so it may cover no period."
            )
    return periods, cohorts


def whole_sample(timing: Timing) -> tuple[Floats, Floats]:
    """As `settle_periods`, for a regression that uses every row."""
    _require_rows(timing, timing.status, "treated units")
    _require_rows(timing, ~timing.status, "controls")
    if timing.clock is None:
        return np.array([0.0, 1.0]), timing.cohorts
    periods = np.unique(timing.times[timing.account.kept])
    return periods, np.where(timing.cohorts > periods[-1], NEVER, timing.cohorts)


def _first_period(timing: Timing, anticipation: int) -> float:
    """The first period in which some unit is untreated."""
    untreated = timing.account.kept & (timing.times + anticipation < timing.cohorts)
    return float(timing.times[untreated].min(initial=np.finfo(float).max))


def _use_last_cohort(
    timing: Timing, cohorts: Floats, anticipation: int, notices: list[str]
) -> Floats:
    account = timing.account
    present = np.unique(cohorts[account.kept])
    if len(present) < 2:
        raise DataError(
            "There are no controls: every unit is first treated in the same period."
            + account.blame(cohorts != present[0])
        )
    last = present[-1]
    account.drop(
        timing.times >= last - anticipation,
        "periods in which every unit is treated",
        f"There are no never-treated units, so the last cohort "
        f"({period_name(timing.labels[last])}) serves as the control until it is treated.",
    )
    return np.where(cohorts == last, NEVER, cohorts)


def _require_rows(timing: Timing, rows: Flags, what: str) -> None:
    if not (rows & timing.account.kept).any():
        raise DataError(f"There are no {what}.{timing.account.blame(np.ones_like(rows))}")
