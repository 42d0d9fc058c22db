"""Read the column along which the effect may vary: `by`, or each treated unit's dose."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from didbayes.arrays import Flags, Floats, Ints, count_distinct
from didbayes.data.formula import ParsedFormula, Term, column_term
from didbayes.data.row_index import RowIndex
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.units import nests
from didbayes.data.values import (
    distinct_values,
    has_code_na,
    holds_text,
    parse_number,
    quoted,
    read_ids,
    read_numbers,
    read_variable,
    spread_over_rows,
)
from didbayes.errors import DataError, count, examples

# A number with no more distinct values than this is treated as levels.
MOST_NUMERIC_LEVELS = 6
MOST_LEVELS = 50
MOST_TREATED_IDS = 200
_PADDED = re.compile(r"0\d+")


@dataclass(frozen=True)
class Variation:
    """`values` has a number per row of the user's frame: for a factor, a position in `labels`.

    With `is_id`, the levels name the treated units or clusters themselves. They are then no
    covariate, since no control has the level of a treated unit.
    """

    name: str
    is_dose: bool
    values: Floats
    labels: list[Any] | None
    is_id: bool = False

    @property
    def treated_only(self) -> bool:
        """Whether all the controls serve each value, because they have none of their own."""
        return self.is_dose or self.is_id


class By(NamedTuple):
    """The column that `by=` names, and whether it was written as C(name)."""

    column: Any
    declared: bool


def find_by(table: Table, by: Any) -> By:
    match = re.fullmatch(r"C\(`?(.*?)`?\)", by) if isinstance(by, str) else None
    found = By(match[1], True) if match and by not in table.names else By(by, False)
    if has_code_na(table.column(found.column, "by")):
        table.declare_factor(found.column)
    return found


def read_by_as_ids(
    table: Table, by: By, spec: Spec, index: RowIndex, clusters: Ints, notices: list[str]
) -> Variation | None:
    """`by`, if it names the units or the clusters, or other groups that each lie in one cohort.

    Numbers count as names only if the call says so, since a covariate too may differ for each unit.
    """
    column = table.column(by.column, "by")
    kept = index.account.kept
    is_named = by.column in (spec.unit, spec.cluster) or by.column in table.index_names
    if not (is_named or by.declared or holds_text(column)):
        return None
    codes, labels = read_ids(column, [])
    numbers = [parse_number(label) for label in labels]
    is_numeric = None not in numbers and not by.declared and not _is_padded(labels)
    if is_numeric and not (is_named and all(number % 1 == 0 for number in numbers if number)):
        return None
    levels = np.where(kept, codes, -1)
    cohorts = pd.factorize(index.cohorts, use_na_sentinel=False)[0]
    are_clusters = nests(levels, clusters) and nests(clusters, levels)
    if len(labels) < 2 or not (are_clusters or nests(levels, cohorts)):
        return None
    treated = count_distinct(levels[(levels >= 0) & np.isfinite(index.cohorts)])
    if is_numeric and treated > MOST_TREATED_IDS:
        notices.append(
            f"{by.column!r} names {treated:,} treated units or clusters, past the limit of "
            f"{MOST_TREATED_IDS} for an effect on each. So the effect is a curve along its numbers."
        )
        return None
    read_ids(column, notices)
    keys: list[Any] = list(map(str, labels)) if None in numbers else numbers
    order = sorted(range(len(labels)), key=keys.__getitem__)
    positions = spread_over_rows(codes, np.argsort(order))
    return Variation(str(by.column), False, positions, [labels[k] for k in order], is_id=True)


def read_by(table: Table, by: By, formula: ParsedFormula, notices: list[str]) -> Variation:
    """Numbers are codes if the call treats them as a factor, or if they are padded with zeros."""
    column = table.column(by.column, "by")
    name = str(by.column)
    labels = distinct_values(column)[1]
    in_formula = any(term.expressions for term in _terms_of(formula, by.column))
    padded = holds_text(column) and _is_padded(labels)
    factor = by.declared or ((in_formula or padded) and len(labels) <= MOST_LEVELS)
    try:
        values = read_variable(column, notices, factor=factor)
    except DataError:  # Labels such as 0, 1, 2 and 3+, or dates.
        if len(labels) > MOST_LEVELS:
            raise
        values = read_variable(column, notices, factor=True)
    if values.dtype.kind != "f" or factor:
        codes, levels = pd.factorize(values, sort=True)
        return Variation(name, False, np.where(codes < 0, np.nan, codes), levels.tolist())
    whole = bool(np.all(values.dropna() % 1 == 0))
    if holds_text(column) and whole and MOST_NUMERIC_LEVELS < len(labels) <= MOST_LEVELS:
        notices.append(
            f"The text in {name!r} spells numbers, so the effect is a curve along them. If they "
            f"are codes, write by='C({quoted(name)})'."
        )
    return Variation(name, False, values.to_numpy(), None)


def missing_term(
    formula: ParsedFormula, by: By, variation: Variation, table: Table, rows: Flags
) -> list[Term]:
    """The term that adjusts for `by`, unless the formula does. Only `rows` decide its form."""
    terms = _terms_of(formula, by.column)
    is_factor = variation.labels is not None
    if terms and not (
        is_factor
        and (by.declared or _is_padded(variation.labels))
        and _numbers_only(terms, variation)
    ):
        return []
    few = pd.Series(variation.values[rows]).nunique() <= MOST_NUMERIC_LEVELS
    return [column_term(by.column, table.names, table.rows, factor=is_factor or few)]


def _is_padded(labels: list[Any] | None) -> bool:
    return any(_PADDED.fullmatch(str(label)) for label in labels or [])


def _terms_of(formula: ParsedFormula, column: Any) -> list[Term]:
    """The terms that are this column alone, bare or in C()."""
    plain = (t for t in formula.covariates if all(e.is_plain_factor for e in t.expressions))
    return [term for term in plain if term.columns == [column] and not term.shifted]


def _numbers_only(terms: list[Term], variation: Variation) -> bool:
    """Whether the formula has these codes, but only as the numbers that they spell."""
    spelt = all(parse_number(label) is not None for label in variation.labels or [])
    return spelt and not any(term.expressions for term in terms)


def read_dose(table: Table, spec: Spec, index: RowIndex, notices: list[str]) -> Variation:
    """A unit's dose goes into all its rows; a control's is missing."""
    given = read_numbers(table.column(spec.dose, "dose"), notices)
    name = f"The dose {spec.dose!r}"
    kept = index.account.kept
    units = index.units
    treated = np.isfinite(index.cohorts)

    def refuse(rows: Any, problem: str, advice: str) -> None:
        if len(offenders := np.unique(units[rows & kept])):
            who = examples(index.unit_labels[unit] for unit in offenders)
            raise DataError(
                f"{name} {problem} for {count(len(offenders), 'unit')} ({who}). {advice}"
            )

    refuse(given < 0, "is negative", "A dose is an amount of treatment, and zero means none.")
    refuse(
        (given > 0) & ~treated, "is positive", "They are controls: correct the dose or the cohort."
    )
    adopted = kept & (index.times >= index.cohorts)
    dose = np.full(units.max() + 1, np.nan)
    for rows in (kept & (given > 0), adopted & ~np.isnan(given)):
        dose[units[rows]] = given[rows]
    differs = ~np.isnan(given) & (given != dose[units])
    refuse(adopted & differs, "changes after adoption", "Each unit must keep one dose.")
    refuse((given > 0) & differs, "takes another value before adoption", "It may only be 0 there.")
    refuse(
        adopted & (given == 0),
        "is zero after adoption",
        "If they are controls, mark them as never treated.",
    )
    under_treatment = np.bincount(units[adopted], minlength=len(dose)) > 0
    index.account.drop((under_treatment & np.isnan(dose))[units], f"missing {spec.dose!r}")
    values = np.where(index.account.kept & treated, dose[units], np.nan)
    return Variation(str(spec.dose), True, values, None)
