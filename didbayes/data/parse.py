"""Read a data frame into arrays with a value for each of its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints, marked
from didbayes.data.cohorts import per_unit
from didbayes.data.counts import read_exposure
from didbayes.data.design import Shape
from didbayes.data.formula import ParsedFormula, parse_formula
from didbayes.data.identities import ROW_INDEX, Ids
from didbayes.data.matrices import Evaluator
from didbayes.data.over_time import OverTime, evaluate_terms, formula_features
from didbayes.data.periods.clock import spacing_notices
from didbayes.data.row_index import RowIndex, first_changes, read_long, read_wide
from didbayes.data.sample import Sample, select_sample
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.treatment_paths import lay_out
from didbayes.data.values import read_ids, read_numbers, read_treatment
from didbayes.data.variation import (
    Variation,
    find_by,
    missing_term,
    read_by,
    read_by_as_ids,
    read_dose,
)
from didbayes.errors import DataError, count, examples
from didbayes.support.checks import is_supported


@dataclass(frozen=True, kw_only=True)
class ParsedData:
    """All that a fit needs of the frame, by row. Nothing in it is changed afterwards.

    Attributes
    ----------
    with_treatment, with_outcome
        The rows that have a treatment, and an outcome too, whether or not the `sample` keeps them.
    paths
        Units × periods: the treatment, where it may rise and fall.
    never_absorbed
        The terms that stay covariates even if they look like fixed effects.
    unit_ids, cluster_ids
        What the codes in `index.units` and in `clusters` stand for.
    """

    spec: Spec
    index: RowIndex
    sample: Sample
    with_treatment: Flags
    with_outcome: Flags
    paths: Floats | None
    outcome: Floats
    outcome_name: str
    covariates: Floats
    column_names: list[str]
    column_terms: list[str]
    never_absorbed: list[str]
    over_time: OverTime
    clusters: Ints
    eligible: Floats | None
    weights: Floats
    exposure: Floats | None
    scores: Floats | None
    folds: Ints | None
    variation: Variation | None
    unit_ids: Ids
    cluster_ids: Ids
    notices: tuple[str, ...]

    def reassigned(
        self,
        cohorts: Floats | None = None,
        keep: Flags | None = None,
        *,
        amounts: Floats | None = None,
        reason: str = "left out of the refit",
    ) -> "ParsedData":
        """For a refit: with other `cohorts` for the rows, or with only those to `keep`.

        A treatment that rises and falls takes other `amounts` in place of cohorts. A row that the
        original sample dropped stays dropped, since the formula never saw it.
        """
        if cohorts is not None and self.paths is not None:
            raise ValueError("A treatment that rises and falls has no cohorts to reassign.")
        notices = list(self.notices)
        index = replace(self.index, account=self.index.account.copy(notices))
        if cohorts is not None:
            blank = index.blank & np.isinf(cohorts)
            index = replace(index, cohorts=cohorts, status=index.times >= cohorts, blank=blank)
        keep = np.ones_like(self.with_outcome) if keep is None else keep
        index.account.drop(~keep, reason, advice=None)
        if index.amounts is not None:
            amounts = index.amounts if amounts is None else amounts
            rows = self.with_treatment & keep
            cohorts = first_changes(amounts, index.units, index.times, rows, self.spec)
            index = replace(index, cohorts=cohorts, status=amounts > 0, amounts=amounts)
        sample, paths = _select_sample(index, self.with_treatment & keep, self.spec, notices)
        return replace(
            self,
            index=index,
            sample=sample,
            with_treatment=self.with_treatment & keep,
            with_outcome=self.with_outcome & keep,
            paths=paths,
            notices=tuple(notices),
        )


def parse(
    table: Table, spec: Spec, context: Mapping[str, Any], scores: Any = None, folds: Any = None
) -> ParsedData:
    """Validate the table, and evaluate the formula among the caller's names in `context`.

    `scores` and `folds` are optional values per row.
    """
    formula = parse_formula(spec.formula, table.names, table.rows, context)
    spec = spec.with_features(formula_features(formula))
    notices = list(formula.notices)
    by = None if spec.by is None else find_by(table, spec.by)
    _check_roles(formula, spec, [] if by is None else [by.column])
    notices += _time_among_covariates(formula, spec)
    read_index = read_wide if spec.time is None else read_long
    index = read_index(table, spec, notices)
    account = index.account
    with_treatment = account.kept
    unit_ids = _unit_ids(table, spec, index)
    clusters, cluster_ids = _read_clusters(table, spec, index, unit_ids, notices)
    eligible = _read_eligible(table, spec, index)
    weights = _read_weights(table, spec, notices)
    variation = None if spec.dose is None else read_dose(table, spec, index, notices)

    evaluator = Evaluator(table, notices)
    outcome = evaluator.outcome(formula.outcome, account.kept)
    _drop_missing_outcomes(outcome, formula.outcome.name, index, spec, notices)
    exposure = read_exposure(table, spec, outcome, formula.outcome.name, account, notices)
    with_outcome = account.kept
    sample, paths = _select_sample(index, with_treatment, spec, notices)

    covariates, names, terms, over_time = evaluate_terms(formula, evaluator, index)
    never_absorbed = [term.name for term in formula.covariates if term.shifted]
    if by is not None:
        variation = read_by_as_ids(table, by, spec, index, clusters, notices)
    if by is not None and variation is not None:
        account.drop(np.isnan(variation.values), f"missing {by.column!r}")
    elif by is not None:
        variation = read_by(table, by, formula, notices)
        usable = account.kept & ~np.isnan(covariates).any(axis=1) & (weights > 0)
        added = missing_term(formula, by, variation, table, usable)
        columns, more_names, more_terms = evaluator.covariates(added, account.kept, len(names))
        covariates = np.hstack([covariates, columns])
        names += more_names
        terms += more_terms
        never_absorbed += [
            t.name for t in (*formula.covariates, *added) if t.columns == [by.column]
        ]
    _check_values(outcome, covariates, [formula.outcome.name, *names], index, spec)
    known_scores = None if scores is None else _read_scores(table, scores, notices)
    known_folds = None if folds is None else _read_folds(table, folds, index, clusters, notices)
    return ParsedData(
        spec=spec,
        index=index,
        sample=sample,
        with_treatment=with_treatment,
        with_outcome=with_outcome,
        paths=paths,
        outcome=outcome,
        outcome_name=formula.outcome.name.strip("`"),
        covariates=covariates,
        column_names=names,
        column_terms=terms,
        never_absorbed=never_absorbed,
        over_time=over_time,
        clusters=clusters,
        eligible=eligible,
        weights=weights,
        exposure=exposure,
        scores=known_scores,
        folds=known_folds,
        variation=variation,
        unit_ids=unit_ids,
        cluster_ids=cluster_ids,
        notices=tuple(notices),
    )


def _select_sample(
    index: RowIndex, with_treatment: Flags, spec: Spec, notices: list[str]
) -> tuple[Sample, Floats | None]:
    """The sample, and the units' paths if the treatment rises and falls.

    A row without an outcome still tells of such a treatment, and no unit or period is dropped.
    """
    if index.amounts is None:
        return select_sample(index, spec, notices), None
    assert index.clock is not None
    paths, periods = lay_out(index.amounts, index.units, index.times, with_treatment)
    notices += spacing_notices(index.clock, periods, spec.time)
    return Sample(periods, index.cohorts), paths


def _check_roles(formula: ParsedFormula, spec: Spec, by: list[Any]) -> None:
    used = {name for term in formula.covariates for name in term.columns}
    shifted = [shift for term in formula.covariates for shift in term.shifted]
    used |= {*by, *(name for shift in shifted if shift.lag is None for name in shift.term.columns)}
    lagged = {name for shift in shifted for name in shift.term.columns}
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
        can_lag = is_supported(spec.features | {"lagged_outcome"})
        or_lag = ", or use lag()" if can_lag else ""
        raise DataError(
            f"The outcome ({examples(formula.outcome.columns)}) is among the covariates. To adjust "
            f"for an earlier outcome, put it in a column of its own{or_lag}."
        )


def _time_among_covariates(formula: ParsedFormula, spec: Spec) -> list[str]:
    """In a regression such a term is a trend, and users expect it to be one here."""
    terms = [
        term.name
        for term in formula.covariates
        if spec.time in term.bare or any(e.columns == [spec.time] for e in term.expressions)
    ]
    if not terms or spec.features & {"twfe", "imputation"}:
        return []
    return [
        f"No trend is fitted for {examples(terms)}: a covariate is read in one period, in which "
        f"{spec.time!r} is the same for all. Where an event study has leads, its "
        "relax_parallel_trends() lets trends differ."
    ]


def _check_values(
    outcome: Floats, covariates: Floats, names: list[str], index: RowIndex, spec: Spec
) -> None:
    kept = index.account.kept
    for number, (name, values) in enumerate(zip(names, (outcome, *covariates.T), strict=True)):
        if len(huge := values[kept & (np.abs(values) > limits.MAGNITUDE)]):
            raise DataError(
                f"{name!r} has values past the limit of {limits.MAGNITUDE:g}, such as {huge[0]:g}. "
                "Rescale it, or set them to missing if they are a code."
            )
        # In a long panel a copy is fair: it is read in the base period only.
        read_at_once = index.clock is None or not spec.panel
        if number and read_at_once and np.array_equal(values[kept], outcome[kept]):
            raise DataError(f"The covariate {name!r} is a copy of the outcome; take it out.")


def _unit_ids(table: Table, spec: Spec, index: RowIndex) -> Ids:
    if spec.panel and (spec.time, spec.unit) != (None, None):
        return Ids(str(spec.unit or index.owner_column), index.unit_labels)
    return Ids(ROW_INDEX, index.unit_labels if table.index is None else table.index)


def _read_clusters(
    table: Table, spec: Spec, index: RowIndex, unit_ids: Ids, notices: list[str]
) -> tuple[Ints, Ids]:
    if spec.cluster is None and index.groups is None:
        return index.units, unit_ids
    if spec.cluster is None and index.groups is not None:
        return index.groups, Ids(str(index.owner_column), index.owners)
    clusters, labels = read_ids(table.column(spec.cluster, "cluster"), notices)
    index.account.drop(clusters < 0, f"missing {spec.cluster!r}")
    kept = index.account.kept
    what = f"The cluster {spec.cluster!r}"
    per_unit(clusters[kept].astype(float), index.units[kept], index.unit_labels, what)
    return clusters, Ids(str(spec.cluster), labels)


def _read_eligible(table: Table, spec: Spec, index: RowIndex) -> Floats | None:
    if spec.eligible is None:
        return None
    eligible = read_treatment(table.column(spec.eligible, "eligible"), "eligible")
    index.account.drop(np.isnan(eligible), f"missing {spec.eligible!r}")
    kept = index.account.kept
    what = f"The eligibility {spec.eligible!r}"
    per_unit(eligible[kept], index.units[kept], index.unit_labels, what)
    if not (eligible[kept & np.isfinite(index.cohorts)] == 0).any():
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
    table: Table, folds: Any, index: RowIndex, clusters: Ints, notices: list[str]
) -> Ints:
    codes, _ = read_ids(table.along_rows(folds, "folds"), notices)
    kept = index.account.kept
    if (codes[kept] < 0).any():
        raise DataError("folds= has missing labels; every row needs one.")
    of_cluster = np.zeros(clusters.max() + 1, dtype=int)
    of_cluster[clusters[kept]] = codes[kept]
    if (of_cluster[clusters[kept]] != codes[kept]).any():
        raise DataError("folds= splits a unit or a cluster; all its rows must share one label.")
    return codes


def _lacks_first_period_only(missing: Flags, first: Flags, index: RowIndex) -> bool:
    """An outcome that later periods lack too is seen less often, and is no difference."""
    if not missing[first].all():
        return False
    kept = index.account.kept
    return bool(np.isin(index.times[kept & ~first], index.times[kept & ~missing]).all())


def _drop_missing_outcomes(
    outcome: Floats, name: str, index: RowIndex, spec: Spec, notices: list[str]
) -> None:
    account = index.account
    missing = np.isnan(outcome) & account.kept
    if missing.sum() == account.kept.sum():
        account.drop(missing, f"missing or infinite {name!r}")
        raise DataError(f"No row is left.{account.blame(np.ones_like(missing))}")
    first = account.kept & (index.times == marked(index.times, account.kept).min())
    if spec.differenced:
        # The row stays: it can still be a base period. The first period has no difference anyway.
        if later := int((missing & ~first).sum()):
            notices.append(
                f"{name!r} is missing or infinite in {count(later, 'row')} after the first period; "
                "a unit is left out of the cells whose sum needs such a row."
            )
        return
    advice = ""
    if spec.time is not None and spec.panel and _lacks_first_period_only(missing, first, index):
        can_sum = is_supported(spec.features | {"differenced"})
        remedy = "pass differenced=True" if can_sum else "give the levels"
        advice = f"It is missing in all of the first period: if it is a change, {remedy}."
        if index.shape is Shape.TWO_PERIODS:
            raise DataError(f"The outcome {name!r} cannot be differenced. {advice}")
    account.drop(missing, f"missing or infinite {name!r}", advice)
