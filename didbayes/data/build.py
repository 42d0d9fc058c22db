"""The one stage that turns a data frame into arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints
from didbayes.data.absorbed import find_group_effects
from didbayes.data.arrange import arrange_outcomes, arrange_rows
from didbayes.data.cohorts import per_unit
from didbayes.data.counts import read_exposure
from didbayes.data.dataset import Dataset
from didbayes.data.design import Design, Shape
from didbayes.data.formula import ParsedFormula, parse_formula
from didbayes.data.matrices import Evaluator
from didbayes.data.ordering import canonical_order, label_free, number_points, sort_keys
from didbayes.data.over_time import evaluate_terms, require_a_panel
from didbayes.data.periods.clock import period_name, spacing_notices
from didbayes.data.sample import settle_periods, whole_sample
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.timing import (
    Timing,
    read_long,
    read_wide,
)
from didbayes.data.treatment_paths import TreatmentMap, lay_out, number_paths
from didbayes.data.values import read_ids, read_numbers, read_treatment
from didbayes.data.variation import Variation, find_by, missing_term, read_by, read_dose
from didbayes.errors import DataError, count, examples

_ROUNDING = 16 * np.finfo(float).eps


def read_dataset(
    table: Table,
    spec: Spec,
    context: Mapping[str, Any],
    notices: list[str],
    *,
    scores: Any = None,
    folds: Any = None,
    every_row: bool = False,
    within_clusters: bool = False,
) -> Dataset:
    """Validate the table and arrange it by unit and period.

    `scores` and `folds` are optional values per row. `every_row` keeps the rows that no cell could
    use, and `within_clusters` takes the clusters' own factor for fixed effects wherever it can.
    What the user must be told is appended to `notices`.
    """
    formula = parse_formula(spec.formula, table.names, table.rows, context)
    notices += formula.notices
    by = None if spec.by is None else find_by(table, spec.by)
    _check_roles(formula, spec, [] if by is None else [by.column])
    require_a_panel(formula, spec, twfe=every_row)
    if spec.time is None:
        timing = read_wide(table, spec, notices)
    else:
        timing = read_long(table, spec, notices, absorbing=not every_row)
    account, paths = timing.account, None
    design = Design(timing.shape, spec.panel, spec.eligible is not None, timing.amounts is not None)
    if timing.amounts is not None:  # A row without an outcome still tells of the treatment.
        paths, periods = lay_out(timing.amounts, timing.units, timing.times, account.kept)
    clusters = _read_clusters(table, spec, timing, notices)
    eligible = _read_eligible(table, spec, timing)
    weights = _read_weights(table, spec, notices)
    variation = None if spec.dose is None else read_dose(table, spec, timing, notices)
    evaluator = Evaluator(table, context, notices)
    outcome = evaluator.outcome(formula.outcome, account.kept)
    _drop_missing_outcomes(outcome, formula.outcome.name, timing, spec, notices, every_row)
    exposure = read_exposure(table, spec, outcome, formula.outcome.name, account, notices)
    treatment_map = _treatment_map(timing, spec, variation, eligible)
    if paths is None:
        periods, cohorts = (
            whole_sample(timing) if every_row else settle_periods(timing, spec, notices)
        )
        arms = cohorts
    else:
        assert timing.clock is not None
        notices += spacing_notices(timing.clock, periods, spec.time)
        cohorts, kinds = timing.cohorts, number_paths(paths)[timing.units]
        arms = np.where(np.isinf(cohorts), np.inf, kinds)
    covariates, names, terms, over_time = evaluate_terms(formula, evaluator, timing)
    if over_time.outcome_lags and spec.trends == "synthetic":
        raise DataError(
            "trends='synthetic' uses all the lags of the outcome; take lag() of it out."
        )
    absorbed = None
    if not every_row:
        exempt = [
            t.name for t in formula.covariates if t.shifted or (by and t.columns == [by.column])
        ]
        absorbed = find_group_effects(
            covariates,
            terms,
            exempt,
            account.kept,
            arms,
            clusters,
            within=within_clusters and paths is None,
        )
    if absorbed is not None:
        covariates[:, absorbed.columns] *= 0.0
        notices += absorbed.notices(clusters)
    if by is not None:
        variation = read_by(table, by, formula, notices)
        usable = account.kept & ~np.isnan(covariates).any(axis=1) & (weights > 0)
        added = missing_term(formula, by, variation, table, usable)
        columns, more_names, more_terms = evaluator.covariates(added, account.kept, len(names))
        covariates = np.hstack([covariates, columns])
        names, terms = names + more_names, terms + more_terms
    _check_values(outcome, covariates, [formula.outcome.name, *names], timing, spec)
    known_scores = None if scores is None else _read_scores(table, scores, notices)
    known_folds = None if folds is None else _read_folds(table, folds, timing, clusters, notices)

    rows = arrange_rows(timing, periods, design)
    after_gap = _gaps_in_differences(timing, periods, notices) if spec.differenced else None
    outcomes, spells = arrange_outcomes(outcome, rows, design, after_gap)
    resolution = float(_ROUNDING * np.nanmax(np.abs(outcomes)))
    row = rows.max(axis=1)
    strata = [cohorts[row], *([] if eligible is None else [eligible[row]])]
    strata += [] if design.panel else [timing.times[row]]
    by_row = [weights, *([] if known_scores is None else [known_scores]), *label_free(covariates)]
    keys = sort_keys(strata, outcomes, resolution, rows, by_row)
    order, unit_clusters = canonical_order(keys, clusters[row])
    row, rows = row[order], rows.take(order, axis=0)
    groups = timing.units if design.panel else absorbed.levels if absorbed else timing.groups
    named = spec.panel and (spec.time, spec.unit) != (None, None)
    treated_later = timing.cohorts[row] <= np.nanmax(timing.times)
    return Dataset(
        design=design,
        periods=periods,
        elapsed=periods if timing.clock is None else timing.clock.elapsed(periods),
        counted=timing.clock is None or timing.clock.counted,
        labels=timing.labels,
        unit_codes=timing.units[row],
        unit_labels=timing.unit_labels if named or table.index is None else table.index,
        rows=rows,
        outcomes=outcomes.take(order, axis=0),
        spells=None if spells is None else spells[order],
        cohorts=cohorts[row],
        seen_in=None if design.panel else np.searchsorted(periods, timing.times[row]),
        eligible=None if eligible is None else eligible[row] == 1,
        groups=None if groups is None else pd.factorize(groups[row])[0],
        cohorts_from_status=timing.cohorts_from_status,
        blank_cohorts=timing.blank[row],
        clusters=unit_clusters,
        status=timing.status,
        covariates=covariates,
        points=number_points(covariates, rows),
        weights=weights,
        exposure=exposure,
        scores=known_scores,
        folds=known_folds,
        variation=variation,
        absorbed=absorbed,
        over_time=over_time,
        paths=None if paths is None else paths[timing.units[row]],
        treatment_map=treatment_map,
        resolution=resolution,
        last_cohort_is_control=bool(np.any(np.isinf(cohorts[row]) & treated_later)),
        outcome_name=formula.outcome.name.strip("`"),
        column_names=names,
        column_terms=terms,
        account=account,
    )


def _treatment_map(
    timing: Timing, spec: Spec, dose: Variation | None, eligible: Floats | None
) -> TreatmentMap | None:
    if timing.clock is None:
        return None
    kept, values = timing.account.kept, timing.status if timing.amounts is None else timing.amounts
    values = values * (1 if dose is None else np.nan_to_num(dose.values, nan=1.0))
    units, labels, noun = timing.units, timing.owners, "unit"
    if spec.panel:
        values = values * (1 if eligible is None else eligible)
    elif timing.groups is not None:
        units, noun = timing.groups, "group"
    else:
        units, cohorts = pd.factorize(timing.cohorts, sort=True)
        labels, noun = (
            [period_name(timing.labels[g]) if g < np.inf else "Never" for g in cohorts],
            "cohort",
        )
    name = spec.dose or spec.treat or "Treatment"
    rows = units[kept].astype(np.int32), timing.times[kept], values[kept].astype(np.float32)
    return TreatmentMap(*rows, labels, noun, str(name))


def _gaps_in_differences(timing: Timing, periods: Floats, notices: list[str]) -> Flags:
    assert timing.clock is not None
    after_gap = timing.clock.follows_a_gap(periods)
    if after_gap.any():
        first = period_name(timing.labels[periods[after_gap][0]])
        notices.append(
            f"A period is absent before {first}, so its difference is unknown, and cells that span "
            "it are skipped. If each value is the change since the last period in the data, sum "
            "them within units and leave differenced= out."
        )
        timing.account.hint += f" {notices[-1]}"
    return after_gap


def _check_roles(formula: ParsedFormula, spec: Spec, by: list[Any]) -> None:
    used = {name for term in formula.covariates for name in term.columns}
    shifted = [own for term in formula.covariates for own in term.shifted]
    used |= {*by, *(name for own in shifted if own.lag is None for name in own.term.columns)}
    lagged = {name for own in shifted for name in own.term.columns}
    roles = {
        "treatment": spec.treat,
        "cohort": spec.cohort,
        "eligibility": spec.eligible,
        "dose": spec.dose,
    }
    for role, name in roles.items():
        if isinstance(name, str) and name in used | lagged:
            raise DataError(
                f"The {role} {name!r} is among the covariates, where it would explain the effect "
                "away. Take it out of the formula, or of by=."
            )
    # With I(y2 - y1) on the left, y1 alone is a fair covariate.
    if used.issuperset(formula.outcome.columns):
        raise DataError(
            f"The outcome ({examples(formula.outcome.columns)}) is among the covariates. To adjust "
            "for an earlier outcome, put it in a column of its own, or in a long panel use lag()."
        )


def _check_values(
    outcome: Floats, covariates: Floats, names: list[str], timing: Timing, spec: Spec
) -> None:
    kept = timing.account.kept
    for number, (name, values) in enumerate(zip(names, (outcome, *covariates.T), strict=True)):
        if len(huge := values[kept & (np.abs(values) > limits.MAGNITUDE)]):
            raise DataError(
                f"{name!r} has values past the limit of {limits.MAGNITUDE:g}, such as {huge[0]:g}. "
                "Rescale it, or set them to missing if they are a code."
            )
        # In a long panel a copy is fair: it is read in the base period only.
        read_at_once = timing.clock is None or not spec.panel
        if number and read_at_once and np.array_equal(values[kept], outcome[kept]):
            raise DataError(f"The covariate {name!r} is a copy of the outcome; take it out.")


def _read_clusters(table: Table, spec: Spec, timing: Timing, notices: list[str]) -> Ints:
    if spec.cluster is None:
        return timing.units if timing.groups is None else timing.groups
    clusters, _ = read_ids(table.column(spec.cluster, "cluster"), notices)
    timing.account.drop(clusters < 0, f"missing {spec.cluster!r}")
    kept, what = timing.account.kept, f"The cluster {spec.cluster!r}"
    per_unit(clusters[kept].astype(float), timing.units[kept], timing.unit_labels, what)
    return clusters


def _read_eligible(table: Table, spec: Spec, timing: Timing) -> Floats | None:
    if spec.eligible is None:
        return None
    eligible = read_treatment(table.column(spec.eligible, "eligible"), "eligible")
    timing.account.drop(np.isnan(eligible), f"missing {spec.eligible!r}")
    kept, what = timing.account.kept, f"The eligibility {spec.eligible!r}"
    per_unit(eligible[kept], timing.units[kept], timing.unit_labels, what)
    if not (eligible[kept & np.isfinite(timing.cohorts)] == 0).any():
        raise DataError(
            f"No ineligible unit ({spec.eligible!r} of 0) belongs to a treated group. In triple "
            "differences, cohort= or treat= says when the unit's group enables the policy, for its "
            "ineligible members too."
        )
    return eligible


def _read_weights(table: Table, spec: Spec, notices: list[str]) -> Floats:
    if spec.weights is None:
        return np.broadcast_to(1.0, table.rows)
    weights = read_numbers(table.column(spec.weights, "weights"), notices)
    if len(negative := weights[weights < 0]):
        raise DataError(
            f"The weights {spec.weights!r} are negative in {count(len(negative), 'row')} "
            f"({examples(negative)}). Correct them, or set them to missing."
        )
    return weights


def _read_scores(table: Table, scores: Any, notices: list[str]) -> Floats:
    values = read_numbers(table.along_rows(scores, "propensity"), notices)
    outside = (values < 0) | (values > 1)
    if outside.any():
        raise DataError(f"Known propensity scores must lie in [0, 1]: {examples(values[outside])}.")
    return values


def _read_folds(
    table: Table, folds: Any, timing: Timing, clusters: Ints, notices: list[str]
) -> Ints:
    codes, _ = read_ids(table.along_rows(folds, "folds"), notices)
    kept = timing.account.kept
    if (codes[kept] < 0).any():
        raise DataError("folds= has missing labels; every row needs one.")
    of_cluster = np.zeros(clusters.max() + 1, dtype=int)
    of_cluster[clusters[kept]] = codes[kept]
    if (of_cluster[clusters[kept]] != codes[kept]).any():
        raise DataError("folds= splits a unit or a cluster; all its rows must share one label.")
    return codes


def _drop_missing_outcomes(
    outcome: Floats, name: str, timing: Timing, spec: Spec, notices: list[str], needs_levels: bool
) -> None:
    account = timing.account
    missing = np.isnan(outcome) & account.kept
    if missing.sum() == account.kept.sum():
        account.drop(missing, f"missing or infinite {name!r}")
        raise DataError(f"No row is left.{account.blame(np.ones_like(missing))}")
    first = account.kept & (timing.times == timing.times[account.kept].min())
    if spec.differenced:
        # The row stays: it can still be a base period. The first period has no difference anyway.
        if later := int((missing & ~first).sum()):
            notices.append(
                f"{name!r} is missing or infinite in {count(later, 'row')} after the first period; "
                "a unit is left out of the cells whose sum needs such a row."
            )
        return
    advice = ""
    if spec.time is not None and spec.panel and missing[first].all():
        advice = "It is missing in all of the first period: if it is a change, " + (
            "give the levels." if needs_levels else "pass differenced=True."
        )
        if timing.shape is Shape.TWO_PERIODS:
            raise DataError(f"The outcome {name!r} cannot be differenced. {advice}")
    account.drop(missing, f"missing or infinite {name!r}", advice)
