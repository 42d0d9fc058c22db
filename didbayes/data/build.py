"""The one stage that turns a data frame into arrays."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from didbayes import limits
from didbayes.arrays import Floats, Ints, ratio
from didbayes.data.cohorts import per_unit
from didbayes.data.dataset import Dataset
from didbayes.data.design import Design, Shape
from didbayes.data.formula import ParsedFormula, parse_formula
from didbayes.data.matrices import Evaluator
from didbayes.data.ordering import canonical_order, number_points
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.timing import (
    Timing,
    read_long,
    read_wide,
    settle_periods,
    whole_sample,
)
from didbayes.data.values import read_ids, read_numbers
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
) -> Dataset:
    """Validate the table and arrange it by unit and period.

    `scores` and `folds` are optional values per row. `every_row` keeps the rows that no cell could
    use. What the user must be told is appended to `notices`.
    """
    formula = parse_formula(spec.formula, table.names, table.rows, context)
    _check_roles(formula, spec, notices)
    if spec.time is None:
        timing = read_wide(table, spec, notices)
    else:
        timing = read_long(table, spec, notices, absorbing=not every_row)
    account = timing.account
    clusters = _read_clusters(table, spec, timing, notices)
    weights = _read_weights(table, spec, notices)
    evaluator = Evaluator(table, context, notices)
    outcome = evaluator.outcome(formula.outcome, account.kept)
    _drop_missing_outcomes(outcome, formula.outcome.name, timing, spec, notices)
    periods, cohorts = whole_sample(timing) if every_row else settle_periods(timing, spec, notices)
    covariates, names, terms = evaluator.covariates(formula.covariates, account.kept)

    _check_values(outcome, covariates, [formula.outcome.name, *names], timing)

    rows = _arrange(timing, periods)
    outcomes, spells = np.where(rows >= 0, outcome[rows], np.nan), None
    if timing.shape is Shape.WIDE:
        outcomes[:, 0] = 0.0
    elif spec.differenced:
        outcomes[:, 0] = 0.0
        spells = np.cumsum(np.isnan(outcomes), axis=1)
        outcomes = np.where(rows >= 0, np.nancumsum(outcomes, axis=1), np.nan)
    resolution = float(_ROUNDING * np.nanmax(np.abs(outcomes)))
    any_row = rows.max(axis=1)
    known_scores = None if scores is None else _read_scores(table, scores, notices)
    known_folds = None if folds is None else _read_folds(table, folds, timing, clusters, notices)
    by_row = [weights, *([] if known_scores is None else [known_scores]), *_label_free(covariates)]
    keys = _sort_keys(cohorts[any_row], outcomes, resolution, rows, by_row)
    order, unit_clusters = canonical_order(keys, clusters[any_row])
    return Dataset(
        design=Design(timing.shape),
        periods=periods,
        labels=timing.labels,
        rows=rows[order],
        outcomes=outcomes[order],
        spells=None if spells is None else spells[order],
        cohorts=cohorts[any_row][order],
        blank_cohorts=timing.blank[any_row][order],
        clusters=unit_clusters,
        status=timing.status,
        covariates=covariates,
        points=number_points(covariates, rows[order]),
        weights=weights,
        scores=known_scores,
        folds=known_folds,
        resolution=resolution,
        last_cohort_is_control=bool(
            np.any(
                np.isinf(cohorts[any_row]) & (timing.cohorts[any_row] <= np.nanmax(timing.times))
            )
        ),
        outcome_name=formula.outcome.name.strip("`"),
        column_names=names,
        column_terms=terms,
        account=account,
    )


def _check_roles(formula: ParsedFormula, spec: Spec, notices: list[str]) -> None:
    used = {name for term in formula.covariates for name in term.columns}
    for role, name in (("treatment", spec.treat), ("cohort", spec.cohort)):
        if isinstance(name, str) and name in used:
            raise DataError(
                f"The {role} {name!r} is among the covariates, where it would explain the effect "
                "away. Take it out of the formula."
            )
    # With I(y2 - y1) on the left, y1 alone is a fair covariate.
    if used.issuperset(formula.outcome.columns):
        raise DataError(
            f"The outcome ({examples(formula.outcome.columns)}) is among the covariates. To adjust "
            "for an earlier outcome, put it in a column of its own."
        )
    if not formula.has_intercept:
        notices.append("The formula removes the intercept, but the model always has a level.")


def _check_values(outcome: Floats, covariates: Floats, names: list[str], timing: Timing) -> None:
    kept = timing.account.kept
    for number, (name, values) in enumerate(zip(names, (outcome, *covariates.T), strict=True)):
        if len(huge := values[kept & (np.abs(values) > limits.MAGNITUDE)]):
            raise DataError(
                f"{name!r} has values past the limit of {limits.MAGNITUDE:g}, such as {huge[0]:g}. "
                "Rescale it, or set them to missing if they are a code."
            )
        # In a long panel a copy is fair: it is read in the base period only.
        if number and timing.clock is None and np.array_equal(values[kept], outcome[kept]):
            raise DataError(f"The covariate {name!r} is a copy of the outcome; take it out.")


def _read_clusters(table: Table, spec: Spec, timing: Timing, notices: list[str]) -> Ints:
    if spec.cluster is None:
        return timing.units
    clusters, _ = read_ids(table.column(spec.cluster, "cluster"), notices)
    timing.account.drop(clusters < 0, f"missing {spec.cluster!r}")
    kept, what = timing.account.kept, f"The cluster {spec.cluster!r}"
    per_unit(clusters[kept].astype(float), timing.units[kept], timing.unit_labels, what)
    return clusters


def _read_weights(table: Table, spec: Spec, notices: list[str]) -> Floats:
    if spec.weights is None:
        return np.ones(table.rows)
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
    outcome: Floats, name: str, timing: Timing, spec: Spec, notices: list[str]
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
    if spec.time is not None and missing[first].all():
        advice = (
            "It is missing in all of the first period: if it is a change, pass differenced=True."
        )
        if timing.shape is Shape.TWO_PERIODS:
            raise DataError(f"The outcome {name!r} cannot be differenced. {advice}")
    account.drop(missing, f"missing or infinite {name!r}", advice)


def _arrange(timing: Timing, periods: Floats) -> Ints:
    """Units × periods: the kept row, or -1."""
    kept = np.flatnonzero(timing.account.kept)
    if timing.shape is Shape.WIDE:
        return np.column_stack([kept, kept])
    distinct, unit = np.unique(timing.units[kept], return_inverse=True)
    if len(distinct) * len(periods) > limits.UNITS_TIMES_PERIODS:
        raise DataError(
            f"{count(len(distinct), 'unit')} by {count(len(periods), 'period')} is past the limit "
            f"of {limits.UNITS_TIMES_PERIODS:,} unit-periods. Use coarser periods."
        )
    rows = np.full((len(distinct), len(periods)), -1)
    rows[unit, np.searchsorted(periods, timing.times[kept])] = kept
    return rows


def _label_free(covariates: Floats) -> list[Floats]:
    """The columns in an order that renaming a factor's levels seldom changes."""
    return sorted(covariates.T, key=lambda c: np.count_nonzero(c == 1) * np.isin(c, (0, 1)).any())


def _sort_keys(
    cohorts: Floats, outcomes: Floats, resolution: float, rows: Ints, by_row: list[Floats]
) -> Iterator[tuple[Floats, float]]:
    """Keys that no fixed effect, treatment effect, or change of units or sign can reorder."""
    alike, observed = np.unique(cohorts, return_inverse=True)[1], rows >= 0
    for period in observed.T[~observed.all(axis=0)]:
        alike = np.unique(2 * alike + period, return_inverse=True)[1]
    yield alike.astype(float), 0.0
    first = outcomes[np.arange(len(rows)), observed.argmax(axis=1)]
    changes = [np.nan_to_num(period - first) for period in outcomes.T[1:]]
    for change in changes:
        means = ratio(np.bincount(alike, change), np.bincount(alike))
        yield np.abs(change - means[alike]), 4 * resolution
    for values in by_row:
        for period in rows.T:
            present = (period >= 0) & ~np.isnan(values[period])
            yield np.where(present, values[period], -1e300), 0.0
    for change in changes:  # Only mirror images still tie.
        yield change, resolution
