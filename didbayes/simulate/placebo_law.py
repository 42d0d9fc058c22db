"""A made-up law on a real panel: only who adopts, and when, is simulated."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from didbayes.arrays import Flags, Floats, Ints, standardise
from didbayes.data.formula import parse_formula, visible_names
from didbayes.data.matrices import Evaluator
from didbayes.data.periods.clock import read_clock
from didbayes.data.table import Table
from didbayes.data.values import read_ids, read_numbers, read_treatment
from didbayes.errors import DataError, count, is_number
from didbayes.simulate.frames import as_frame

_COEFFICIENTS = [1.0, -0.6, 0.5, 0.4, -0.3]
_STARTS = 4


class _Panel(NamedTuple):
    """`rows` (units × periods) are those of the units that are seen in every period."""

    rows: Ints
    outcomes: Floats
    covariates: Floats
    units_left_out: int


def placebo(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str,
    cluster: str | None = None,
    weights: str | None = None,
    exclude: Any = None,
    adoption: str = "covariates",
    effect: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Put a made-up law on a real panel, to check an interval on your own data.

    The units that are seen in every period are kept, with the covariates and weights of the first.
    Each adopts with probability logit⁻¹(-0.3 + 0.8 s), in one of the first four periods of the
    panel's second half. With `cluster`, whole clusters adopt.

    Parameters
    ----------
    formula, data, time, unit, cluster, weights
        As in `did_bayes`. The outcome may be among the covariates, as its first value.
    exclude : str or array, optional
        A 0/1 column, or a flag per row, that marks rows to leave out, such as those under a real
        treatment. A unit that loses a period goes too, unless every unit loses it.
    adoption : {"covariates", "random", "trend"} or a column name
        What the index s is. Under "covariates" it sums their normal scores, with coefficients 1,
        -0.6, 0.5, 0.4, -0.3 in turn, and clusters adopt at random; trends are then parallel given
        the covariates. They are not under "trend", the unit's own slope over the whole panel, nor
        need they be under a column that the formula omits.
    effect : float
        Added to the outcome from adoption on.
    seed : int

    Returns
    -------
    DataFrame
        A design for `monte_carlo`, with columns ``unit``, ``time``, ``cohort``, ``y`` and ``x1``,
        ``x2``, ... Its ``attrs["units_left_out"]`` counts the units that were not kept.

    Examples
    --------
    >>> from didbayes import simulate
    >>> real = simulate.staggered(effect=1.0).eval("on = (cohort > 0) & (time >= cohort)")
    >>> law = simulate.placebo("y ~ x1", real, time="time", unit="unit", exclude="on")
    >>> sorted(law["cohort"].unique().tolist())
    [0, 4, 5, 6]
    """
    if not is_number(effect):
        raise ValueError(f"effect={effect!r} must be a finite number.")
    table = Table(data)
    mass = (
        np.ones(table.rows)
        if weights is None
        else read_numbers(table.column(weights, "weights"), [])
    )
    groups, _ = read_ids(table.column(unit if cluster is None else cluster, "cluster"), [])
    kept = ~_excluded(table, exclude) & (groups >= 0)
    panel = _balanced_panel(table, formula, visible_names(sys._getframe(1)), time, unit, kept, mass)
    first, (units, periods) = panel.rows[:, 0], panel.rows.shape
    groups = pd.factorize(groups[first])[0]
    index = _adoption_index(table, panel, adoption, by_cluster=cluster is not None)
    index = standardise(np.bincount(groups, index) / np.bincount(groups))
    rng, earliest = np.random.default_rng(seed), periods // 2 + 1
    adopts = rng.random(len(index)) < expit(-0.3 + 0.8 * index)
    starts = rng.integers(earliest, min(earliest + _STARTS - 1, periods) + 1, len(index))
    cohorts, times = (
        np.repeat((adopts * starts)[groups], periods),
        np.tile(np.arange(periods) + 1, units),
    )
    columns = {"unit": np.repeat(np.arange(units), periods), "time": times, "cohort": cohorts}
    for role, given, values in (("cluster", cluster, groups), ("weights", weights, mass[first])):
        columns |= {} if given is None else {role: np.repeat(values, periods)}
    outcome = panel.outcomes.ravel() + effect * ((cohorts > 0) & (times >= cohorts))
    covariates = np.repeat(panel.covariates, periods, axis=0)
    frame = as_frame(covariates, columns | {"y": outcome}, "y", effect, **{k: k for k in columns})
    frame.attrs["true_event_study"] = {e: effect * (e >= 0) for e in range(-periods, periods)}
    frame.attrs["units_left_out"] = panel.units_left_out
    return frame


def _excluded(table: Table, exclude: Any) -> Flags:
    if exclude is None:
        return np.zeros(table.rows, dtype=bool)
    if isinstance(exclude, str):
        return read_treatment(table.column(exclude, "exclude"), "exclude") == 1
    return read_treatment(table.along_rows(exclude, "exclude"), "exclude") == 1


def _balanced_panel(
    table: Table, formula: str, names: Any, time: str, unit: str, kept: Flags, weights: Floats
) -> _Panel:
    parsed, evaluator = (
        parse_formula(formula, table.names, table.rows, names),
        Evaluator(table, names, []),
    )
    units, times = (
        read_ids(table.column(unit, "unit"), [])[0],
        read_clock(table.column(time, "time")).positions,
    )
    outcome = evaluator.outcome(parsed.outcome, kept)
    kept = kept & (units >= 0) & ~np.isnan(times) & ~np.isnan(outcome)
    periods, position = np.unique(times[kept], return_inverse=True)
    if len(periods) < 2:
        raise DataError(
            f"A placebo law needs two periods, but {count(len(periods), 'period')} is left."
        )
    rows = np.full((units.max() + 1, len(periods)), -1)
    rows[units[kept], position] = np.flatnonzero(kept)
    if (rows >= 0).sum() < kept.sum():
        raise DataError(f"There are duplicate rows for some pairs of {unit!r} and {time!r}.")
    covariates = evaluator.covariates(parsed.covariates, kept)[0][rows[:, 0]]
    whole = (rows >= 0).all(axis=1) & ~np.isnan(covariates).any(axis=1) & (weights[rows[:, 0]] > 0)
    if whole.sum() < 10:
        raise DataError(
            f"Only {whole.sum()} of {len(whole):,} units are seen in every period with "
            "their first period's covariates; a placebo law needs ten. Use fewer periods."
        )
    return _Panel(rows[whole], outcome[rows[whole]], covariates[whole], int((~whole).sum()))


def _adoption_index(table: Table, panel: _Panel, adoption: str, *, by_cluster: bool) -> Floats:
    if adoption == "random" or (adoption == "covariates" and by_cluster):
        return np.zeros(len(panel.rows))
    if adoption == "covariates":
        drivers = panel.covariates
    elif adoption == "trend":
        drivers = panel.outcomes @ standardise(np.arange(float(panel.rows.shape[1])))[:, None]
    else:
        drivers = read_numbers(table.column(adoption, "adoption"), [])[panel.rows[:, :1]]
    ranks = pd.DataFrame(drivers).rank().to_numpy(dtype=float)
    scores = np.nan_to_num(ndtri((ranks - 0.5) / len(ranks)))
    return scores @ np.resize(_COEFFICIENTS, drivers.shape[1])
