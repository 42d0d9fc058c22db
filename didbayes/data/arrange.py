"""Lay the parsed rows out by unit and period. A refit repeats only this."""

from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import CACHE_ENTRIES, Flags, Floats, Grouping, Ints, chunks, index_type, marked
from didbayes.data.absorbed import Absorbed, all_have_controls, find_group_effects
from didbayes.data.account import Account
from didbayes.data.dataset import Dataset, PanelData, SurveyData, SwitchingData
from didbayes.data.design import Shape
from didbayes.data.ordering import (
    canonical_order,
    label_free,
    number_points,
    sort_keys,
)
from didbayes.data.parse import ParsedData
from didbayes.data.periods.clock import period_name
from didbayes.data.row_index import RowIndex
from didbayes.data.treatment_paths import TreatmentMap, number_paths, require_room
from didbayes.data.units import nests

_ROUNDING = 16 * np.finfo(float).eps


def arrange(parsed: ParsedData) -> Dataset:
    """Find the fixed effects, and put the units in an order that their data decide."""
    spec = parsed.spec
    index = parsed.index
    periods, cohorts = parsed.sample
    is_panel = spec.panel
    eligible = parsed.eligible
    notices = list(parsed.notices)
    account = index.account.copy(notices)

    paths = None if parsed.paths is None else number_paths(parsed.paths)
    absorbed = _find_fixed_effects(parsed, paths)
    covariates = parsed.covariates
    if absorbed is not None:
        covariates = covariates.copy()
        covariates[:, absorbed.columns] *= 0.0
        notices += absorbed.notices(parsed.clusters)

    rows = _panel_rows(index, periods) if is_panel else np.flatnonzero(account.kept)[:, None]
    after_gap = _gaps_in_differences(index, periods, account, notices) if spec.differenced else None
    outcomes, spells = _arrange_outcomes(parsed.outcome, rows, index.shape, after_gap)
    resolution = float(_ROUNDING * np.nanmax(np.abs(outcomes)))

    row = rows.max(axis=1)  # One row of each unit.
    strata = [cohorts[row]]
    if eligible is not None:
        strata.append(eligible[row])
    if paths is not None:  # Else an effect would reorder the rises and the falls.
        strata.append(paths[index.units[row]])
    if not is_panel:
        strata.append(index.times[row])
    scores = [] if parsed.scores is None else [parsed.scores]
    by_row = [parsed.weights, *scores, *label_free(covariates)]
    keys = sort_keys(strata, outcomes, resolution, rows, by_row)
    order, clusters = canonical_order(keys, parsed.clusters[row])
    row = row[order]
    rows = rows.take(order, axis=0)

    groups = index.units if is_panel else absorbed.levels if absorbed else index.groups
    treated_later = index.cohorts[row] <= np.nanmax(index.times)
    fields: dict[str, Any] = {
        "spec": spec.with_features(_features_found(parsed)),
        "shape": index.shape,
        "periods": periods,
        "elapsed": periods if index.clock is None else index.clock.elapsed(periods),
        "counted": index.clock is None or index.clock.counted,
        "labels": index.labels,
        "unit_codes": index.units[row],
        "unit_ids": parsed.unit_ids,
        "cluster_codes": parsed.clusters[row],
        "cluster_ids": parsed.cluster_ids,
        "rows": rows,
        "outcomes": outcomes.take(order, axis=0),
        "cohorts": cohorts[row],
        "eligible": None if eligible is None else eligible[row] == 1,
        "groups": None if groups is None else pd.factorize(groups[row])[0],
        "blank_cohorts": index.blank[row],
        "clusters": clusters,
        "status": index.status,
        "covariates": covariates,
        "points": number_points(covariates, rows),
        "weights": parsed.weights,
        "exposure": parsed.exposure,
        "scores": parsed.scores,
        "folds": parsed.folds,
        "variation": parsed.variation,
        "absorbed": absorbed,
        "over_time": parsed.over_time,
        "treatment_map": _treatment_map(parsed),
        "resolution": resolution,
        "last_cohort_is_control": bool(np.any(np.isinf(cohorts[row]) & treated_later)),
        "outcome_name": parsed.outcome_name,
        "column_names": parsed.column_names,
        "column_terms": parsed.column_terms,
        "account": account,
        "notices": tuple(notices),
    }
    if not is_panel:
        seen_in = np.searchsorted(periods, index.times[row])
        return SurveyData(**fields, seen_in=seen_in, cohorts_from_status=index.cohorts_from_status)
    spells = None if spells is None else spells[order]
    if parsed.paths is None:
        return PanelData(**fields, spells=spells)
    return SwitchingData(**fields, spells=spells, paths=parsed.paths[index.units[row]])


def _features_found(parsed: ParsedData) -> list[str]:
    found = ["two_periods"] if parsed.index.shape is Shape.TWO_PERIODS else []
    index = parsed.index
    if (
        parsed.paths is None
        and (index.account.kept & (index.times >= index.cohorts) & ~index.status).any()
    ):
        found.append("reverting")
    if (ids := _ids_of_by(parsed)) is not None:
        found.append("by_unit" if nests(ids, parsed.index.units) else "by_cluster")
    return found


def _ids_of_by(parsed: ParsedData) -> Ints | None:
    """Each row's level of by=, or -1, if that names the units or the clusters."""
    variation = parsed.variation
    if variation is None or not variation.is_id:
        return None
    return np.where(parsed.index.account.kept, variation.values, -1).astype(int)


def _find_fixed_effects(parsed: ParsedData, paths: Ints | None) -> Absorbed | None:
    """Units with one path of treatment have the same number in `paths`."""
    features = parsed.spec.features
    if features & {"twfe", "imputation"}:  # Those have fixed effects of their own.
        return None
    arms = parsed.sample.cohorts
    if paths is not None:
        arms = np.where(np.isinf(arms), np.inf, paths[parsed.index.units])
    is_robust = "bayes" in features and "model_inference" not in features
    kept = parsed.index.account.kept
    found = find_group_effects(
        parsed.covariates,
        parsed.column_terms,
        parsed.never_absorbed,
        kept,
        arms,
        parsed.clusters,
        within=is_robust,
    )
    ids = _ids_of_by(parsed)
    if found is not None or ids is None or nests(ids, parsed.index.units):
        return found
    # A cluster that has untreated rows in its cells is measured against those.
    if features & {"survey", "triple"} or all_have_controls(ids, arms):
        assert parsed.variation is not None
        return Absorbed([f"C({parsed.variation.name})"], np.zeros(0, dtype=int), ids)
    return None


def _panel_rows(index: RowIndex, periods: Floats) -> Ints:
    """Units × periods: the kept row, or -1."""
    kept = index.account.kept
    row_type = index_type(len(kept))
    numbers = marked(np.arange(len(kept), dtype=row_type), kept)
    if index.shape is Shape.WIDE:
        return np.column_stack([numbers, numbers])
    units = Grouping(marked(index.units, kept))
    require_room(len(units.distinct), len(periods))
    rows = np.full((len(units.distinct), len(periods)), -1, dtype=row_type)
    times = marked(index.times, kept)
    for part in chunks(len(numbers), CACHE_ENTRIES):
        rows[units.position[part], periods.searchsorted(times[part])] = numbers[part]
    return rows


def _arrange_outcomes(
    outcome: Floats, rows: Ints, shape: Shape, after_gap: Flags | None
) -> tuple[Floats, Ints | None]:
    """The outcomes in levels, and the spells within which they can be differenced.

    `after_gap` is given for first differences, and marks the periods that follow an absent one.
    """
    differenced = after_gap is not None
    outcomes = outcome[rows]
    outcomes[rows < 0] = np.nan
    if shape is Shape.WIDE or differenced:
        outcomes[:, 0] = 0.0
    if after_gap is None:
        return outcomes, None
    spells = np.cumsum(1 * (np.isnan(outcomes) | after_gap), axis=1)
    return np.where(rows >= 0, np.nancumsum(outcomes, axis=1), np.nan), spells


def _gaps_in_differences(
    index: RowIndex, periods: Floats, account: Account, notices: list[str]
) -> Flags:
    assert index.clock is not None
    after_gap = index.clock.follows_a_gap(periods)
    if after_gap.any():
        first = period_name(index.labels[periods[after_gap][0]])
        notices.append(
            f"A period is absent before {first}, so its difference is unknown, and cells that span "
            "it are skipped. If each value is the change since the last period in the data, sum "
            "them within units and leave differenced= out."
        )
        account.hint += f" {notices[-1]}"
    return after_gap


def _treatment_map(parsed: ParsedData) -> TreatmentMap | None:
    spec = parsed.spec
    index = parsed.index
    kept = parsed.with_outcome
    if index.clock is None:
        return None
    values = index.status if index.amounts is None else index.amounts
    if spec.dose is not None and parsed.variation is not None:
        values = values * np.nan_to_num(parsed.variation.values, nan=1.0)
    units = index.units
    labels = index.owners
    noun = "unit"
    if spec.panel:
        eligible = parsed.eligible
        values = values if eligible is None else values * eligible
    elif index.groups is not None:
        units = index.groups
        noun = "group"
    else:
        units, cohorts = pd.factorize(index.cohorts, sort=True)
        labels = [period_name(index.labels[g]) if g < np.inf else "Never" for g in cohorts]
        noun = "cohort"
    return TreatmentMap(
        units=marked(units, kept).astype(np.int32),
        times=marked(index.times, kept),
        values=marked(values, kept).astype(np.float32),
        labels=labels,
        noun=noun,
        name=str(spec.dose or spec.treat or "Treatment"),
    )
