"""The design columns of a formula whose terms may be read in other periods than the base."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from didbayes import limits
from didbayes.arrays import Flags, Floats, Ints, rounding_error
from didbayes.data.formula import ParsedFormula, Shifted, Term
from didbayes.data.matrices import Evaluator
from didbayes.data.row_index import RowIndex
from didbayes.errors import DataError


@dataclass
class OverTime:
    """What change() and lag() add to the covariates that are read in the base period.

    Attributes
    ----------
    levels, names
        By row of the user's frame, each variable inside change(); and its name.
    factors
        For each design column that has changes, the variables by whose changes it is multiplied.
    rounding
        For each of those variables, the error that rounding can leave in a change.
    longest_lag, outcome_lags
        The largest k in any lag(x, k), and each k in a lag of the outcome.
    periods
        Those in which the outcome's lags are counted, whether or not they have an outcome.
    """

    levels: Floats
    names: list[str] = field(default_factory=list)
    factors: dict[int, list[int]] = field(default_factory=dict)
    rounding: list[float] = field(default_factory=list)
    longest_lag: int = 0
    outcome_lags: set[int] = field(default_factory=set)
    periods: Floats = field(default_factory=lambda: np.empty(0))


class _Column(NamedTuple):
    """Its values in the base period's row, and the changes by which they are multiplied."""

    name: str
    values: Floats
    changes: list[int]


def formula_features(formula: ParsedFormula) -> set[str]:
    """The features of a call that its formula shows."""
    shifts = [shift for term in formula.covariates for shift in term.shifted]
    found = {
        "covariates": bool(formula.covariates),
        "shifted": any(not _lags_outcome(shift, formula.outcome) for shift in shifts),
        "lagged_outcome": any(_lags_outcome(shift, formula.outcome) for shift in shifts),
    }
    return {name for name, present in found.items() if present}


def _lags_outcome(shift: Shifted, outcome: Term) -> bool:
    return shift.lag is not None and set(shift.term.columns) == set(outcome.columns)


def evaluate_terms(
    formula: ParsedFormula, evaluator: Evaluator, index: RowIndex
) -> tuple[Floats, list[str], list[str], OverTime]:
    """The design matrix, the names of its columns, the term behind each, and their timing."""
    kept = index.account.kept
    over_time = OverTime(np.empty((len(kept), 0)))
    if not any(term.shifted for term in formula.covariates):
        return *evaluator.covariates(formula.covariates, kept), over_time
    columns = list[_Column]()
    terms = list[str]()
    for term in formula.covariates:
        factors = [
            _shifted(shift, formula.outcome, evaluator, index, over_time) for shift in term.shifted
        ]
        if term.bare or term.expressions:
            values, names, _ = evaluator.covariates([term], kept, len(columns))
            factors.append([_Column(*column, []) for column in zip(names, values.T, strict=True)])
        if len(columns) + np.prod([len(factor) for factor in factors]) > limits.DESIGN_COLUMNS:
            raise DataError(
                f"{term.name!r} takes the formula past {limits.DESIGN_COLUMNS} columns, the limit."
            )
        for parts in product(*factors):
            values = np.prod([part.values for part in parts], axis=0)
            values *= 1.0 if term.bare or term.expressions else term.scale
            name = (
                term.name
                if all(len(factor) == 1 for factor in factors)
                else ":".join(p.name for p in parts)
            )
            columns.append(
                _Column(name, values, [number for part in parts for number in part.changes])
            )
            terms.append(term.name)
    over_time.factors = {k: column.changes for k, column in enumerate(columns) if column.changes}
    return np.column_stack([c.values for c in columns]), [c.name for c in columns], terms, over_time


def _shifted(
    shifted: Shifted, outcome: Term, evaluator: Evaluator, index: RowIndex, over_time: OverTime
) -> list[_Column]:
    """A row that is no use to any cell can still give an earlier value."""
    placed = (index.units >= 0) & ~np.isnan(index.times)
    values, names, _ = evaluator.covariates([shifted.term], placed)
    labels = [
        shifted.name + name.removeprefix(shifted.term.name) * (len(names) > 1) for name in names
    ]
    if shifted.lag is None:
        first = len(over_time.names)
        over_time.levels = np.hstack([over_time.levels, values])
        over_time.names += names
        over_time.rounding += [
            rounding_error(column) * np.nanmax(np.abs(column), initial=0.0) for column in values.T
        ]
        ones = np.where(np.isnan(values), np.nan, 1.0)
        return [_Column(label, ones[:, k], [first + k]) for k, label in enumerate(labels)]
    over_time.longest_lag = max(over_time.longest_lag, shifted.lag)
    if _lags_outcome(shifted, outcome):
        over_time.outcome_lags.add(shifted.lag)
        over_time.periods = np.unique(index.times[placed])
    earlier = _earlier_rows(index, placed, shifted.lag - 1)
    values = np.where(earlier[:, None] >= 0, values[earlier], np.nan)
    return [_Column(label, values[:, k], []) for k, label in enumerate(labels)]


def period_steps(periods: Floats) -> Ints:
    """Each period's place on a regular grid if there is one, so that an absent period counts."""
    steps = (periods - periods[0]) / np.diff(periods).min()
    on_grid = np.allclose(steps, steps.round(), rtol=0, atol=1e-6)
    return steps.round().astype(int) if on_grid else np.arange(len(periods))


def _earlier_rows(index: RowIndex, placed: Flags, steps: int) -> Ints:
    """For each row, its unit's row so many periods before, or -1."""
    periods, position = np.unique(index.times[placed], return_inverse=True)
    place = period_steps(periods)[position]
    rows = np.flatnonzero(placed)
    steps = min(steps, int(place.max()) + 1)
    keys = index.units[placed].astype(np.int64) * (place.max() + 1) + place
    order = np.argsort(keys)
    found = order[np.searchsorted(keys, keys - steps, sorter=order)]
    earlier = np.full(len(placed), -1)
    earlier[rows] = np.where((keys[found] == keys - steps) & (place >= steps), rows[found], -1)
    return earlier
