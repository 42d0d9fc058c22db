"""Read the column along which the effect may vary: `by`, or each treated unit's dose."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import Floats
from didbayes.data.formula import ParsedFormula, Term, parse_formula
from didbayes.data.periods.clock import plain_number
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.timing import Timing
from didbayes.data.values import read_numbers, read_variable
from didbayes.errors import DataError, count, examples

# A number with no more distinct values than this is treated as levels.
MOST_NUMERIC_LEVELS = 6
MOST_LEVELS = 50


@dataclass(frozen=True)
class Variation:
    """`values` has a number per row of the user's frame: with `levels`, a position in them."""

    name: str
    is_dose: bool
    values: Floats
    levels: list[Any] | None


def read_by(table: Table, spec: Spec, timing: Timing, notices: list[str]) -> Variation:
    column = table.column(spec.by, "by")
    values = read_variable(column, notices, factor=False).where(timing.account.kept)
    if values.dtype.kind != "f" or values.nunique() <= MOST_NUMERIC_LEVELS:
        return _as_levels(str(spec.by), values, is_dose=False)
    return Variation(str(spec.by), False, values.to_numpy(), None)


def adjusted_for(formula: ParsedFormula, by: Variation, table: Table) -> list[Term]:
    """The formula's covariates, with `by` among them."""
    for term in formula.covariates:
        plain = all(expression.is_plain_factor for expression in term.expressions)
        if plain and term.columns == [by.name]:
            return formula.covariates
    name = by.name if by.name.isidentifier() else f"`{by.name}`"
    text = f"{name} ~ {name if by.levels is None else f'C({name})'}"
    return [*formula.covariates, *parse_formula(text, table.names, table.rows, {}).covariates]


def read_dose(table: Table, spec: Spec, timing: Timing, notices: list[str]) -> Variation:
    """A unit's dose goes into all its rows; a control's is missing."""
    given, name = read_numbers(table.column(spec.dose, "dose"), notices), f"The dose {spec.dose!r}"
    kept, units, treated = timing.account.kept, timing.units, np.isfinite(timing.cohorts)

    def refuse(rows: Any, problem: str, advice: str) -> None:
        if len(offenders := np.unique(units[rows & kept])):
            who = examples(timing.unit_labels[unit] for unit in offenders)
            raise DataError(
                f"{name} {problem} for {count(len(offenders), 'unit')} ({who}). {advice}"
            )

    refuse(given < 0, "is negative", "A dose is an amount of treatment, and zero means none.")
    refuse(
        (given > 0) & ~treated, "is positive", "They are controls: correct the dose or the cohort."
    )
    adopted, dose = kept & (timing.times >= timing.cohorts), np.full(units.max() + 1, np.nan)
    for rows in (kept & (given > 0), adopted & ~np.isnan(given)):
        dose[units[rows]] = given[rows]
    differs = ~np.isnan(given) & (given != dose[units])
    refuse(adopted & differs, "changes after adoption", "Each unit must keep one dose.")
    refuse((given > 0) & differs, "takes another value before adoption", "It may only be 0 there.")
    refuse(adopted & (given == 0), "is zero after adoption", "If they are controls, say so.")
    under_treatment = np.bincount(units[adopted], minlength=len(dose)) > 0
    timing.account.drop((under_treatment & np.isnan(dose))[units], f"missing {spec.dose!r}")
    values = pd.Series(np.where(timing.account.kept & treated, dose[units], np.nan))
    if values.nunique() <= MOST_NUMERIC_LEVELS:
        return _as_levels(str(spec.dose), values, is_dose=True)
    return Variation(str(spec.dose), True, values.to_numpy(), None)


def _as_levels(name: str, values: pd.Series, *, is_dose: bool) -> Variation:
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} levels, past the limit of {MOST_LEVELS} for by=. Merge "
            "them, or convert the column to numbers for a curve."
        )
    labels = [
        plain_number(level) if isinstance(level, float) else level for level in levels.tolist()
    ]
    return Variation(name, is_dose, np.where(codes < 0, np.nan, codes), labels)
