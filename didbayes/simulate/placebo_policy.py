"""A placebo policy on a real panel or survey: only who adopts, and when, is simulated."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from didbayes.arrays import Flags, Floats, Grouping, Ints, ratio, standardise
from didbayes.data.formula import parse_formula, visible_names
from didbayes.data.matrices import Evaluator
from didbayes.data.periods.clock import read_clock
from didbayes.data.table import Table
from didbayes.data.units import NOT_A_PANEL
from didbayes.data.values import read_ids, read_numbers, read_treatment
from didbayes.errors import DataError, count, is_number
from didbayes.simulate.frames import as_frame

_COEFFICIENTS = [1.0, -0.6, 0.5, 0.4, -0.3]
_STARTS = 4
_LEAST_UNITS = 8


class _Sample(NamedTuple):
    """The `rows` that are kept, with their period from 1. Covariates are read from `sources`."""

    rows: Ints
    sources: Ints
    units: Ints
    times: Ints
    outcomes: Floats
    covariates: Floats
    units_left_out: int


def placebo(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    exclude: Any = None,
    adoption: str = "covariates",
    effect: float = 0.0,
    seed: int = 0,
    panel: bool = True,
) -> pd.DataFrame:
    """Put a placebo policy on a real panel or survey, to check an interval on your own data.

    The units that are seen in every period are kept, with the covariates and weights of the first.
    A survey keeps all its complete rows, and its groups (`unit`, or else `cluster`) are the units.
    Each adopts with probability logit⁻¹(-0.3 + 0.8 s), in one of the first four periods of the
    second half. With `cluster`, whole clusters adopt.

    Parameters
    ----------
    formula, data, time, unit, cluster, weights, panel
        As in `did_bayes`. A panel's outcome may be among the covariates, as its first value.
    exclude : str or array, optional
        A 0/1 column, or a flag per row, that marks rows to leave out, such as those under a real
        treatment. A unit that loses a period goes too, unless every unit loses it.
    adoption : {"covariates", "random", "trend"} or a column name
        What the index s is. Under "covariates" it sums their normal scores, with coefficients 1,
        -0.6, 0.5, 0.4, -0.3 in turn, and clusters or a survey's groups adopt at random; trends are
        then parallel given the covariates. They are not under "trend", the unit's own slope over
        all the periods, nor need they be under a column that the formula omits.
    effect : float
        Added to the outcome from adoption on.
    seed : int

    Returns
    -------
    DataFrame
        A design for `monte_carlo`, with columns ``unit``, ``time``, ``cohort``, ``y`` and ``x1``,
        ``x2``, ... Its ``attrs["units_left_out"]`` counts the units, or a survey's rows, that were
        not kept.

    Examples
    --------
    >>> from didbayes import simulate
    >>> real = simulate.staggered(effect=1.0).eval("on = (cohort > 0) & (time >= cohort)")
    >>> policy = simulate.placebo("y ~ x1", real, time="time", unit="unit", exclude="on")
    >>> sorted(policy["cohort"].unique().tolist())
    [0, 4, 5, 6]
    """
    if not is_number(effect):
        raise ValueError(f"effect={effect!r} must be a finite number.")
    table = Table(data)
    names = visible_names(sys._getframe(1))
    if (unit := cluster if unit is None else unit) is None:
        raise DataError(
            "A placebo policy needs unit= or cluster=, the column of those who adopt it."
        )
    mass = (
        np.ones(table.rows)
        if weights is None
        else read_numbers(table.column(weights, "weights"), [])
    )
    groups, _ = read_ids(table.column(unit if cluster is None else cluster, "cluster"), [])
    kept = ~_excluded(table, exclude) & (groups >= 0)
    sample = _read_sample(table, formula, names, time, unit, kept, mass, panel=panel)
    groups = pd.factorize(groups[sample.sources])[0]
    times = sample.times
    periods = int(sample.times.max())
    at_random = adoption == "covariates" and (cluster is not None or not panel)
    index = _adoption_index(table, sample, "random" if at_random else adoption)
    index = standardise(np.bincount(groups, index) / np.bincount(groups))
    rng = np.random.default_rng(seed)
    earliest = periods // 2 + 1
    adopts = rng.random(len(index)) < expit(-0.3 + 0.8 * index)
    starts = rng.integers(earliest, min(earliest + _STARTS - 1, periods) + 1, len(index))
    cohorts = (adopts * starts)[groups]
    columns = {"unit": sample.units, "time": times, "cohort": cohorts}
    for role, given, values in (
        ("cluster", cluster, groups),
        ("weights", weights, mass[sample.sources]),
    ):
        columns |= {} if given is None else {role: values}
    outcome = sample.outcomes + effect * ((cohorts > 0) & (times >= cohorts))
    roles: dict[str, Any] = {name: name for name in columns} | ({} if panel else {"panel": False})
    frame = as_frame(sample.covariates, columns | {"y": outcome}, "y", effect, **roles)
    frame.attrs["true_event_study"] = {e: effect * (e >= 0) for e in range(-periods, periods)}
    frame.attrs["units_left_out"] = sample.units_left_out
    return frame


def _excluded(table: Table, exclude: Any) -> Flags:
    if exclude is None:
        return np.zeros(table.rows, dtype=bool)
    if isinstance(exclude, str):
        return read_treatment(table.column(exclude, "exclude"), "exclude") == 1
    return read_treatment(table.along_rows(exclude, "exclude"), "exclude") == 1


def _read_sample(
    table: Table,
    formula: str,
    names: Any,
    time: str,
    unit: str,
    kept: Flags,
    weights: Floats,
    *,
    panel: bool,
) -> _Sample:
    parsed = parse_formula(formula, table.names, table.rows, names)
    evaluator = Evaluator(table, [])
    if term := next((term.name for term in parsed.covariates if term.shifted), None):
        raise DataError(f"{term} cannot apply to a placebo policy, whose covariates stay fixed.")
    units = read_ids(table.column(unit, "unit"), [])[0]
    times = read_clock(table.column(time, "time")).positions
    outcome = evaluator.outcome(parsed.outcome, kept)
    kept = kept & (units >= 0) & ~np.isnan(times) & ~np.isnan(outcome)
    periods, position = np.unique(times[kept], return_inverse=True)
    if len(periods) < 2:
        raise DataError(
            f"A placebo policy needs two periods, but {count(len(periods), 'period')} is left."
        )
    covariates = evaluator.covariates(parsed.covariates, kept)[0]
    complete = ~np.isnan(covariates).any(axis=1) & (weights > 0)
    if panel:
        rows, left_out = _balanced_rows(units, kept, position, complete, f"{unit!r} and {time!r}")
        sources = np.repeat(rows[:, 0], len(periods))
        rows = rows.ravel()
    else:
        sources = rows = np.flatnonzero(kept & complete)
        left_out = table.rows - len(rows)
    numbers, counted = (np.unique(v[rows], return_inverse=True)[1] for v in (units, times))
    return _Sample(
        rows, sources, numbers, counted + 1, outcome[rows], covariates[sources], left_out
    )


def _balanced_rows(
    units: Ints, kept: Flags, position: Ints, complete: Flags, keys: str
) -> tuple[Ints, int]:
    """Units × periods for those that are seen in every period, and the number of the others."""
    rows = np.full((units.max() + 1, position.max() + 1), -1)
    rows[units[kept], position] = np.flatnonzero(kept)
    if (rows >= 0).sum() < kept.sum():
        raise DataError(f"There are duplicate rows for some pairs of {keys}. {NOT_A_PANEL}")
    whole = (rows >= 0).all(axis=1) & complete[rows[:, 0]]
    if whole.sum() < _LEAST_UNITS:
        raise DataError(
            f"Only {whole.sum()} of {len(whole):,} units are seen in every period with their first "
            f"period's covariates; a placebo policy needs {_LEAST_UNITS}. Use fewer periods."
        )
    return rows[whole], int((~whole).sum())


def _adoption_index(table: Table, sample: _Sample, adoption: str) -> Floats:
    """For each row, its unit's index."""
    if adoption == "random":
        return np.zeros(len(sample.rows))
    by_unit = Grouping(sample.units)

    def means(values: Floats) -> Floats:
        return by_unit.sum(values) / np.bincount(sample.units)[:, None]

    if adoption == "covariates":
        drivers = means(sample.covariates)
    elif adoption == "trend":
        times = sample.times[:, None] - means(1.0 * sample.times[:, None])[sample.units]
        drivers = ratio(means(times * sample.outcomes[:, None]), means(times**2))
    else:
        drivers = means(read_numbers(table.column(adoption, "adoption"), [])[sample.sources, None])
    ranks = pd.DataFrame(drivers).rank().to_numpy(dtype=float)
    scores = np.nan_to_num(ndtri((ranks - 0.5) / len(ranks)))
    return (scores @ np.resize(_COEFFICIENTS, drivers.shape[1]))[sample.units]
